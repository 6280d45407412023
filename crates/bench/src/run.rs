//! What every load has in common: its settings, its rounds, and how it reports them.

use std::{net::SocketAddr, time::Duration};

use serde_json::Value;

use crate::{Population, Tokens, WatchedProcess};

/// The settings that every load takes.
pub struct Run {
    /// The server's SIP address.
    pub server: SocketAddr,
    pub population: Population,
    pub tokens: Tokens,
    /// The length of a measured round.
    pub time: Duration,
    /// The length of a round before the measured ones. With zero there is none.
    pub warm_up: Duration,
    pub rounds: u8,
    pub watch: Vec<WatchedProcess>,
}

/// The result of one round.
pub struct Round {
    pub figures: Value,
    /// Whether all that was accepted arrived once, whole and in order.
    pub is_correct: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    LogOn,
    WarmUp,
    /// A measured round. The first is number 1.
    Round(u8),
}

/// Is told how a load proceeds, so that the caller can show it.
pub trait Observer {
    /// A phase has begun, and any earlier one is over. `length` is in users for the log-on, and else in milliseconds.
    fn started(&self, phase: Phase, length: u64);
    /// The phase has got this far, in the unit of its length.
    fn advanced(&self, position: u64);
    /// The round has had this many deliveries, and this many messages are in flight.
    fn counted(&self, delivered: usize, in_flight: usize);
    /// A round has ended. An error stops the load.
    fn finished(&self, phase: Phase, round: &Round) -> anyhow::Result<()>;
}

impl Run {
    /// Runs the warm-up and each round. Returns whether all of them were correct.
    pub(crate) async fn each_round(
        &self,
        observer: &dyn Observer,
        mut run_round: impl AsyncFnMut(Duration) -> anyhow::Result<Round>,
    ) -> anyhow::Result<bool> {
        let warm_up = (!self.warm_up.is_zero()).then_some((Phase::WarmUp, self.warm_up));
        let measured = (1..=self.rounds).map(|number| (Phase::Round(number), self.time));
        let mut is_correct = true;
        for (phase, time) in warm_up.into_iter().chain(measured) {
            observer.started(phase, time.as_millis() as u64);
            let round = run_round(time).await?;
            observer.finished(phase, &round)?;
            is_correct &= round.is_correct;
        }
        Ok(is_correct)
    }
}
