//! One TCP connection of the load. It answers each request that arrives, and enters it in the ledger.

use std::{io, net::SocketAddr, sync::Arc};

use mcdata_sip::raw::{Message, Stream};
use parking_lot::Mutex;
use tokio::{
    io::Interest,
    net::TcpStream,
    sync::{Notify, Semaphore},
    time::Instant,
};

use super::ledger::Ledger;

/// With this much that the server has not read, further messages count as unsent.
const MAX_UNSENT_BYTES: usize = 256 * 1024;
const READ_BYTES: usize = 32 * 1024;

/// The state that all connections share.
pub(super) struct Shared {
    pub(super) ledger: Mutex<Ledger>,
    pub(super) progress: Notify,
    /// Each log-on in progress holds one permit.
    pub(super) log_ons: Semaphore,
    /// This is the first error that invalidated the run.
    pub(super) failure: Mutex<Option<String>>,
}

pub(super) struct Connection {
    socket: TcpStream,
    pub(super) local: SocketAddr,
    unsent: Mutex<Vec<u8>>,
    is_blocked: Notify,
}

impl Connection {
    pub(super) async fn open(server: SocketAddr, shared: Arc<Shared>) -> io::Result<Arc<Self>> {
        let socket = TcpStream::connect(server).await?;
        socket.set_nodelay(true)?;
        let local = socket.local_addr()?;
        let connection =
            Arc::new(Self { socket, local, unsent: Mutex::default(), is_blocked: Notify::new() });
        let served = connection.clone();
        tokio::spawn(async move {
            let Err(error) = served.serve(&shared).await;
            shared.fail(format!("a connection was lost: {error}"));
        });
        Ok(connection)
    }

    pub(super) fn has_capacity(&self) -> bool {
        self.unsent.lock().len() < MAX_UNSENT_BYTES
    }

    pub(super) fn queue<T>(&self, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        write(&mut self.unsent.lock())
    }

    /// Writes what the socket takes now, and leaves the rest to the connection's task, which also notices an error.
    pub(super) fn flush(&self) {
        let mut unsent = self.unsent.lock();
        if !unsent.is_empty() {
            let written = self.socket.try_write(&unsent).unwrap_or(0);
            unsent.drain(..written);
        }
        if !unsent.is_empty() {
            self.is_blocked.notify_one();
        }
    }

    async fn serve(&self, shared: &Shared) -> io::Result<std::convert::Infallible> {
        let mut stream = Stream::default();
        loop {
            let has_unsent = !self.unsent.lock().is_empty();
            let interest =
                if has_unsent { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
            tokio::select! {
                biased;
                ready = self.socket.ready(interest) => ready?,
                () = self.is_blocked.notified(), if !has_unsent => continue,
            };
            self.read(&mut stream, shared)?;
            self.flush();
            tokio::task::consume_budget().await;
        }
    }

    fn read(&self, stream: &mut Stream, shared: &Shared) -> io::Result<()> {
        let mut buffer = Vec::with_capacity(READ_BYTES);
        match self.socket.try_read_buf(&mut buffer) {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(_) => {
                stream.feed(&buffer).for_each(|message| self.take(&message, shared));
                shared.progress.notify_one();
                Ok(())
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn take(&self, message: &Message, shared: &Shared) {
        let Some(status) = message.status() else {
            let user = message.header("To", "t").and_then(|to| to.split_once("bench-")?.1.split_once('@'));
            let user = user.and_then(|(number, _)| number.parse().ok());
            shared.ledger.lock().arrived(&message.0, user, Instant::now());
            return self.queue(|out| message.write_ok(out));
        };
        let name = message.header("Call-ID", "i").and_then(|id| id.split('@').next()).unwrap_or_default();
        match (status, name.parse()) {
            (..200, _) => {}
            (_, Ok(number)) => {
                let says_when = status >= 300 && message.header("Retry-After", "Retry-After").is_some();
                shared.ledger.lock().answered(number, status, says_when);
            }
            (200, Err(_)) => shared.log_ons.add_permits(1),
            (_, Err(_)) => {
                let warning = message.header("Warning", "Warning").unwrap_or_default();
                shared.fail(format!("a log-on got {status} {}", warning.escape_debug()));
            }
        }
    }
}

impl Shared {
    fn fail(&self, why: String) {
        self.failure.lock().get_or_insert(why);
        self.log_ons.close();
    }

    pub(super) fn check(&self) -> anyhow::Result<()> {
        self.failure.lock().clone().map_or(Ok(()), |why| Err(anyhow::anyhow!(why)))
    }
}
