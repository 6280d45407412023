//! A mobile network's NAT in front of one handset, for UDP and TCP.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpSocket, TcpStream, UdpSocket},
    sync::{mpsc, oneshot},
    task::JoinSet,
};
use tokio_util::sync::CancellationToken;

/// The address that the server sees, and the server's own.
#[derive(Clone, Copy)]
pub(super) struct Mapping {
    pub(super) outside: Ipv4Addr,
    pub(super) server: SocketAddr,
}

pub(super) struct Nat {
    /// Where the handset sends.
    pub(super) inside: SocketAddr,
    changes: mpsc::Sender<(Mapping, oneshot::Sender<()>)>,
}

impl Nat {
    pub(super) async fn start(inside: SocketAddr, mut mapping: Mapping) -> Self {
        let (listener, near) =
            (TcpListener::bind(inside).await.unwrap(), UdpSocket::bind(inside).await.unwrap());
        let (changes, mut asked) = mpsc::channel::<(Mapping, oneshot::Sender<()>)>(1);
        tokio::spawn(async move {
            // What is left of earlier mappings stays open and silent, so the server is never told of a move.
            let (mut connections, mut abandoned) = (JoinSet::new(), Vec::new());
            loop {
                let (far, lost) =
                    (UdpSocket::bind((mapping.outside, 0)).await.unwrap(), CancellationToken::new());
                let change = tokio::select! {
                    change = asked.recv() => change,
                    () = pass_datagrams(&near, &far, mapping.server) => None,
                    () = async {
                        while let Ok((stream, _)) = listener.accept().await {
                            connections.spawn(pass_stream(stream, mapping, lost.clone()));
                        }
                    } => None,
                };
                let Some((next, done)) = change else { return };
                lost.cancel();
                abandoned.push(far);
                mapping = next;
                done.send(()).unwrap();
            }
        });
        Self { inside, changes }
    }

    /// Drops every mapping. The handset's connections close, and nothing from the server reaches it.
    pub(super) async fn change_to(&self, mapping: Mapping) {
        let (done, changed) = oneshot::channel();
        self.changes.send((mapping, done)).await.unwrap();
        changed.await.unwrap();
    }
}

async fn pass_datagrams(near: &UdpSocket, far: &UdpSocket, server: SocketAddr) {
    let (mut up, mut down, mut handset) = (vec![0; 65_536], vec![0; 65_536], None);
    loop {
        tokio::select! {
            Ok((length, source)) = near.recv_from(&mut up) => {
                handset = Some(source);
                far.send_to(&up[..length], server).await.unwrap();
            }
            Ok((length, source)) = far.recv_from(&mut down) => {
                if let Some(handset) = handset.filter(|_| source == server) {
                    near.send_to(&down[..length], handset).await.unwrap();
                }
            }
        }
    }
}

/// Returns the server's end if the mapping is lost, for the caller to keep open.
async fn pass_stream(mut near: TcpStream, mapping: Mapping, lost: CancellationToken) -> Option<TcpStream> {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((mapping.outside, 0).into()).unwrap();
    let mut far = socket.connect(mapping.server).await.unwrap();
    lost.run_until_cancelled(copy_bidirectional(&mut near, &mut far)).await.is_none().then_some(far)
}
