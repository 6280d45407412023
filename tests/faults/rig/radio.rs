//! The path between one UDP handset and the server, which loses datagrams when told to.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use tokio::net::UdpSocket;
use tokio_util::task::AbortOnDropHandle;

use crate::dice::Dice;

/// Shared by all radios.
#[derive(Default)]
pub(crate) struct Weather {
    pub(crate) loss_percent: AtomicUsize,
    pub(crate) lost: AtomicUsize,
}

pub(crate) struct Radio {
    pub(crate) address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl Radio {
    pub(crate) async fn start(server: SocketAddr, weather: Arc<Weather>, mut dice: Dice) -> Self {
        let socket = UdpSocket::bind((server.ip(), 0)).await.unwrap();
        let address = socket.local_addr().unwrap();
        let task = tokio::spawn(async move {
            let (mut buffer, mut handset) = (vec![0; 65_536], None);
            while let Ok((length, source)) = socket.recv_from(&mut buffer).await {
                // Like a NAT, it lets in only what comes from where the handset has sent to.
                let target = if source == server {
                    handset
                } else {
                    (*handset.get_or_insert(source) == source).then_some(server)
                };
                if dice.below(100) < weather.loss_percent.load(Relaxed) {
                    weather.lost.fetch_add(1, Relaxed);
                } else if let Some(target) = target {
                    let _ = socket.send_to(&buffer[..length], target).await;
                }
            }
        });
        Self { address, _task: AbortOnDropHandle::new(task) }
    }
}
