//! Takes connections, up to a limit.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use mcdata_tls::Credentials;
use socket2::Type;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::OwnedSemaphorePermit,
    time::sleep,
};

use super::{Connection, Ends, canonical, open};
use crate::{Transport, endpoint::Shared};

pub(crate) fn bind_listener(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = open(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    TcpListener::from_std(socket.into())
}

pub(crate) async fn accept(listener: TcpListener, tls: Option<Credentials>, shared: Arc<Shared>) {
    while let Some(accepted) = shared.stop_accepting.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, peer)) => {
                let Ok(place) = shared.connection_permits.clone().try_acquire_owned() else {
                    tracing::debug!(%peer, "refused a SIP connection, as the limit is reached");
                    continue;
                };
                let (tls, shared) = (tls.clone(), shared.clone());
                shared.tasks.clone().spawn(async move {
                    let start = start_accepted(stream, tls, place, &shared);
                    if let Some(Err(error)) = shared.stop_accepting.run_until_cancelled(start).await {
                        tracing::debug!(%peer, %error, "refused a SIP connection");
                    }
                });
            }
            Err(error) => {
                // Most likely out of file descriptors, which an immediate retry does not cure.
                tracing::warn!(%error, "could not accept a SIP connection");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

/// The place is taken before any header or handshake, so that the limit bounds those that stall in one.
async fn start_accepted(
    mut stream: TcpStream,
    tls: Option<Credentials>,
    place: OwnedSemaphorePermit,
    shared: &Arc<Shared>,
) -> io::Result<()> {
    let mut ends = Ends::prepare(&stream, if tls.is_some() { Transport::Tls } else { Transport::Tcp })?;
    ends.remote = canonical(shared.config.balancers.source_of(&mut stream).await?);
    match tls {
        Some(tls) => Connection::start_tls(tls.accept_asking(stream).await?, ends, Some(place), shared),
        None => Connection::start(stream, ends, Some(place), shared),
    };
    Ok(())
}
