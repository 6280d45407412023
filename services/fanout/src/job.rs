//! One letter on its way to one client.

use std::sync::Arc;

use mcdata_platform::telemetry::Span;
use mcdata_proto::internal::Letter;
use tokio::{
    sync::{OnceCell, mpsc},
    time::Instant,
};

use crate::lanes::Place;

/// What the jobs of one letter share.
pub(crate) struct Parcel {
    pub(crate) letter: Arc<Letter>,
    pub(crate) span: Span,
    /// No mailbox but one client's can ever refer to it.
    pub(crate) is_for_one: bool,
    /// Set once the letter is in the store, for mailboxes to refer to.
    pub(crate) stored: OnceCell<()>,
}

pub(crate) struct Job {
    pub(crate) parcel: Arc<Parcel>,
    /// How many clients of this user the letter is for.
    pub(crate) client_count: u32,
    /// See `Recipient.holds`.
    pub(crate) holds: bool,
    pub(crate) queued_at: Instant,
    /// Only where the user holds letters, and so one sender's can take different lanes.
    pub(crate) place: Option<Place>,
    done: mpsc::UnboundedSender<()>,
}

impl Job {
    pub(crate) fn letter(&self) -> &Letter {
        &self.parcel.letter
    }

    /// The client has the letter, or its mailbox has, or the failure is on record.
    pub(crate) fn finish(self) {
        let _ = self.done.send(());
    }
}

/// Makes the jobs of one letter, and learns whether all of them finished.
pub(crate) struct Jobs {
    parcel: Arc<Parcel>,
    made: usize,
    sender: mpsc::UnboundedSender<()>,
    finished: mpsc::UnboundedReceiver<()>,
}

impl Jobs {
    pub(crate) fn new(parcel: Arc<Parcel>) -> Self {
        let (sender, finished) = mpsc::unbounded_channel();
        Self { parcel, made: 0, sender, finished }
    }

    pub(crate) fn make(&mut self, client_count: usize, holds: bool) -> Job {
        self.made += 1;
        let (parcel, done) = (self.parcel.clone(), self.sender.clone());
        Job { parcel, client_count: client_count as u32, holds, queued_at: Instant::now(), place: None, done }
    }

    /// False if a job was dropped unfinished, as happens when the process stops.
    pub(crate) async fn all_finished(mut self) -> bool {
        drop(self.sender);
        while self.finished.recv().await.is_some() {
            self.made -= 1;
        }
        self.made == 0
    }
}
