//! Takes connections, up to a limit.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use mcdata_tls::Credentials;
use socket2::Type;
use tokio::{
    net::{TcpListener, TcpStream},
    time::sleep,
};

use super::{Connection, Ends, open};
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
                if let Err(error) = start_accepted(stream, tls.as_ref(), &shared) {
                    tracing::debug!(%peer, %error, "refused a SIP connection");
                }
            }
            Err(error) => {
                // Most likely out of file descriptors, which an immediate retry does not cure.
                tracing::warn!(%error, "could not accept a SIP connection");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

fn start_accepted(stream: TcpStream, tls: Option<&Credentials>, shared: &Arc<Shared>) -> io::Result<()> {
    let permit = shared
        .connection_permits
        .clone()
        .try_acquire_owned()
        .map_err(|_| io::Error::other("the limit is reached"))?;
    let Some(credentials) = tls.cloned() else {
        let ends = Ends::prepare(&stream, Transport::Tcp)?;
        Connection::start(stream, ends, Some(permit), shared);
        return Ok(());
    };
    let (ends, shared) = (Ends::prepare(&stream, Transport::Tls)?, shared.clone());
    shared.tasks.clone().spawn(async move {
        match shared.stop_accepting.run_until_cancelled(credentials.accept_asking(stream)).await {
            Some(Ok(stream)) => drop(Connection::start_tls(stream, ends, Some(permit), &shared)),
            Some(Err(error)) => tracing::debug!(peer = %ends.remote, %error, "a TLS handshake failed"),
            None => {}
        }
    });
    Ok(())
}
