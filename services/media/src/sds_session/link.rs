//! One member's way for content: its connection, and those that replace it after a new offer (RFC 4975 5.4).

use std::time::Duration;

use futures::future::{BoxFuture, OptionFuture};
use mcdata_msrp::ConnectError;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use crate::{
    content::{ContentReader, ContentWriter},
    plane::MsrpPort,
};

pub(super) type Connection = (ContentWriter, ContentReader);
type Connecting = BoxFuture<'static, Result<Connection, ConnectError>>;

/// What a new offer has settled.
pub(super) struct Renewal {
    pub(super) port: MsrpPort,
    /// If not, the offer may be a mere refresh. Or the client has lost its connection, which the server need not
    /// have noticed.
    pub(super) has_moved: bool,
}

pub(super) struct Link {
    renewals: mpsc::Receiver<Renewal>,
    /// How long a new offer is waited for, once a connection has failed.
    patience: Duration,
    has_connected: bool,
    connecting: Option<Connecting>,
    /// The client needs `connecting`, so it is seen through. One that only follows a refresh is not.
    is_expected: bool,
    /// One that the client has made while the server still had the last.
    ready: Option<Connection>,
    /// Where the server is to connect if the present connection fails.
    spare: Option<MsrpPort>,
}

impl Link {
    pub(super) fn new(first: Connecting, renewals: mpsc::Receiver<Renewal>, patience: Duration) -> Self {
        Self {
            renewals,
            patience,
            has_connected: false,
            connecting: Some(first),
            is_expected: true,
            ready: None,
            spare: None,
        }
    }

    fn start(&mut self, port: MsrpPort) {
        self.connecting = Some(Box::pin(port.connect()));
        self.spare = None;
    }

    /// Returns the next connection, unless the client has not come back in time.
    pub(super) async fn connect(&mut self) -> Option<Connection> {
        if let Some(connection) = self.ready.take() {
            return Some(connection);
        }
        self.spare.take().into_iter().for_each(|port| self.start(port));
        let give_up_at = Instant::now() + self.patience;
        loop {
            tokio::select! {
                biased;
                Some(renewal) = self.renewals.recv(), if Instant::now() < give_up_at => {
                    self.start(renewal.port);
                    self.is_expected = true;
                }
                Some(outcome) = OptionFuture::from(self.connecting.as_mut()) => {
                    (self.connecting, self.is_expected) = (None, false);
                    if outcome.is_ok() || !self.has_connected {
                        self.has_connected = true;
                        return outcome.ok();
                    }
                }
                () = sleep_until(give_up_at), if !self.is_expected => return None,
            }
        }
    }

    /// Resolves when the present connection is no longer the one to use.
    pub(super) async fn replaced(&mut self) {
        loop {
            tokio::select! {
                Some(Renewal { port, has_moved }) = self.renewals.recv() => {
                    if !has_moved && port.agreement().connects {
                        self.spare = Some(port);
                        continue;
                    }
                    self.start(port);
                    if has_moved {
                        self.is_expected = true;
                        return;
                    }
                }
                Some(outcome) = OptionFuture::from(self.connecting.as_mut()) => {
                    (self.connecting, self.ready) = (None, outcome.ok());
                    if self.ready.is_some() {
                        return;
                    }
                }
                else => std::future::pending().await,
            }
        }
    }
}
