//! What a user talks to the system with. Nothing here retries, or drops a repeat.

mod console;
mod handset;

pub(crate) use console::Console;
pub(crate) use handset::SipHandset;
use mcdata_client::{HandsetConfig, Message};
use mcdata_sip::Transport;
use mcdata_wire::Identity;
use uuid::Uuid;

use crate::{dice::Dice, user::World};

/// What stays the same from one connection of a user to the next.
pub(crate) struct Seat {
    pub(crate) config: HandsetConfig,
    pub(crate) token: String,
}

/// Where a terminal turns up, and how. A console always uses TCP and shows its token.
#[derive(Clone, Copy)]
pub(crate) struct Move {
    pub(crate) side: usize,
    pub(crate) transport: Transport,
    pub(crate) shows_token: bool,
}

pub(crate) enum Failure {
    /// The same connection may be tried again.
    NotNow,
    Refused(String),
    ConnectionLost,
}

pub(crate) struct Contents {
    pub(crate) sender: Option<String>,
    pub(crate) message: Option<Uuid>,
    pub(crate) wants_report: bool,
    /// Each message reported on, and who says that it was delivered. The server's own UNDELIVERED names no one.
    pub(crate) reports: Vec<(Uuid, Option<String>)>,
}

pub(crate) trait Terminal: Sized {
    /// Dropping one that has not been acknowledged may answer it.
    type Letter;

    /// `side` is the ingress process.
    async fn log_on(seat: &Seat, world: &World, side: usize, dice: Dice) -> Option<Self>;
    /// The same client on a new flow. This one stays open until it is dropped.
    async fn move_to(&self, seat: &Seat, world: &World, to: Move, dice: Dice) -> Result<Self, Failure>;
    async fn affiliate(&self, group: Identity) -> Option<bool>;
    async fn send(&self, message: &Message, on_media_plane: bool) -> Result<(), Failure>;
    async fn report(&self, letter: &Self::Letter) -> Result<(), Failure>;
    /// `None` when the connection has ended.
    async fn next(&self) -> Option<Self::Letter>;
    fn acknowledge(&self, letter: &mut Self::Letter);
    fn contents(letter: &Self::Letter) -> Contents;
}
