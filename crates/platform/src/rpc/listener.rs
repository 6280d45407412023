//! Who may connect to a gRPC server, how many may, and how long a stranger may stay.

use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};

use futures::{Stream, stream};
use mcdata_proxy::Balancers;
use mcdata_tls::{Credentials, Protocol, Trust};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
    time::{Sleep, sleep},
};
use tokio_util::sync::CancellationToken;
use tonic::transport::server::Connected;

/// Far more than the services of any system make to one process.
const DEFAULT_MAX_CONNECTIONS: usize = 16_384;

#[derive(Clone)]
pub enum Security {
    Plain,
    Tls(Credentials),
    /// Only callers that show this certificate.
    Mutual(Trust),
}

pub struct Listener {
    socket: TcpListener,
    security: Security,
    balancers: Balancers,
    room: Arc<Semaphore>,
    stranger_timeout: Option<Duration>,
}

impl Listener {
    pub fn new(socket: TcpListener, security: Security) -> Self {
        Self {
            socket,
            security,
            balancers: Balancers::default(),
            room: Semaphore::new(DEFAULT_MAX_CONNECTIONS).into(),
            stranger_timeout: None,
        }
    }

    /// Closes connections beyond `max_connections`, and any whose [`Peer`] is not vouched for in time.
    pub fn limited(self, max_connections: usize, stranger_timeout: Duration) -> Self {
        let room = Semaphore::new(max_connections.min(Semaphore::MAX_PERMITS)).into();
        Self { room, stranger_timeout: Some(stranger_timeout), ..self }
    }

    /// Takes the PROXY header off each connection from one of `balancers`.
    pub fn behind(self, balancers: Balancers) -> Self {
        Self { balancers, ..self }
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub fn is_plain(&self) -> bool {
        matches!(self.security, Security::Plain)
    }

    /// Handshakes run side by side, so a slow one holds up no other.
    pub(super) fn incoming(self) -> impl Stream<Item = io::Result<Accepted>> {
        stream::unfold((self, JoinSet::new()), async |(listener, mut handshakes)| {
            loop {
                tokio::select! {
                    Some(done) = handshakes.join_next() => match done {
                        Ok(Ok(accepted)) => return Some((Ok(accepted), (listener, handshakes))),
                        Ok(Err(error)) => tracing::debug!(%error, "refused a gRPC connection"),
                        Err(_) => {}
                    },
                    accepted = listener.socket.accept() => match accepted {
                        Ok((stream, _)) => drop(handshakes.spawn(listener.welcome(stream))),
                        Err(error) => {
                            // Most likely out of file descriptors, which an immediate retry does not cure.
                            tracing::warn!(%error, "could not accept a gRPC connection");
                            sleep(Duration::from_millis(250)).await;
                        }
                    },
                }
            }
        })
    }

    fn welcome(&self, mut stream: TcpStream) -> impl Future<Output = io::Result<Accepted>> + use<> {
        let (security, place) = (self.security.clone(), self.room.clone().try_acquire_owned());
        let deadline = self.stranger_timeout.map(|timeout| Box::pin(sleep(timeout)));
        let balancers = self.balancers.clone();
        async move {
            let _place = place.map_err(|_| io::Error::other("the limit on connections is reached"))?;
            stream.set_nodelay(true)?;
            balancers.source_of(&mut stream).await?;
            let stream: Pin<Box<dyn Duplex>> = match security {
                Security::Plain => Box::pin(stream),
                Security::Tls(credentials) => Box::pin(credentials.accept(stream, Protocol::Grpc).await?),
                Security::Mutual(trust) => Box::pin(trust.accept(stream).await?),
            };
            Ok(Accepted { stream, peer: Peer::default(), deadline, _place })
        }
    }
}

/// The other end of a connection. It is among the extensions of each request.
#[derive(Clone, Default)]
pub struct Peer {
    is_authenticated: Arc<AtomicBool>,
    pub(super) dismissal: CancellationToken,
}

impl Peer {
    /// It has shown who it is, so its connection may stay.
    pub fn mark_authenticated(&self) {
        self.is_authenticated.store(true, Ordering::Relaxed);
    }

    /// Resolves when it has been told to make its next calls elsewhere, or has gone.
    pub async fn dismissed(&self) {
        self.dismissal.cancelled().await;
    }

    pub fn is_dismissed(&self) -> bool {
        self.dismissal.is_cancelled()
    }
}

trait Duplex: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

pub(super) struct Accepted {
    stream: Pin<Box<dyn Duplex>>,
    peer: Peer,
    deadline: Option<Pin<Box<Sleep>>>,
    _place: OwnedSemaphorePermit,
}

impl Accepted {
    /// The stream, unless this is a stranger whose time is up.
    fn stream(&mut self, context: &mut Context<'_>) -> io::Result<Pin<&mut dyn Duplex>> {
        if self.deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(context).is_ready()) {
            if !self.peer.is_authenticated.load(Ordering::Relaxed) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            self.deadline = None;
        }
        Ok(self.stream.as_mut())
    }
}

impl Drop for Accepted {
    fn drop(&mut self) {
        self.peer.dismissal.cancel();
    }
}

impl Connected for Accepted {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream(context)?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream(context)?.poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_shutdown(context)
    }
}
