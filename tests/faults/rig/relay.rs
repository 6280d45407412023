//! A TCP load balancer that can be cut.

use std::net::SocketAddr;

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
};

/// It stops when it is dropped.
pub(crate) struct Relay {
    pub(crate) address: SocketAddr,
    is_cut: watch::Sender<bool>,
}

impl Relay {
    /// Each connection goes to the next of `targets` that takes it.
    pub(crate) async fn start(address: SocketAddr, mut targets: Vec<SocketAddr>) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let (address, (is_cut, watcher)) = (listener.local_addr().unwrap(), watch::channel(false));
        tokio::spawn(async move {
            while let (Ok((caller, _)), Ok(_)) = (listener.accept().await, watcher.has_changed()) {
                targets.rotate_left(1);
                let (targets, mut watcher) = (targets.clone(), watcher.clone());
                tokio::spawn(async move {
                    tokio::select! {
                        biased;
                        _ = watcher.wait_for(|is_cut| *is_cut) => {}
                        _ = carry(caller, &targets) => {}
                    }
                });
            }
        });
        Self { address, is_cut }
    }

    /// While it is cut, connections are closed, both old and new.
    pub(crate) fn cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}

async fn carry(mut caller: TcpStream, targets: &[SocketAddr]) -> std::io::Result<(u64, u64)> {
    let mut callee = TcpStream::connect(targets).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    copy_bidirectional(&mut caller, &mut callee).await
}
