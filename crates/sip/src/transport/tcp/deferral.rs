//! Has a connection that can bring nothing urgent wait its turn before it is read.
//!
//! Otherwise each step of an emergency would queue behind every connection that a flood has made readable.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Poll, Wake, Waker},
};

use super::Connection;
use crate::endpoint::Deferrer;

struct Deferral {
    task: Waker,
    connection: Arc<Connection>,
    deferrer: Option<Deferrer>,
}

impl Wake for Deferral {
    fn wake(self: Arc<Self>) {
        match &self.deferrer {
            Some(defer) if self.connection.can_wait() => defer(self.task.clone()),
            _ => self.task.wake_by_ref(),
        }
    }
}

/// What the socket is to wake in place of the current task.
pub(super) async fn waker(connection: Arc<Connection>, deferrer: Option<Deferrer>) -> Waker {
    let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    Arc::new(Deferral { task, connection, deferrer }).into()
}
