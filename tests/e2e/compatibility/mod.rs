//! What the last release wrote and offered, and that this build still honours. See `docs/upgrades.md`.

mod families;
mod formats;
mod interface;
mod record;
mod restored;
mod snapshot;
mod times;

use std::path::{Path, PathBuf};

use mcdata_client::{Handset, HandsetConfig, Message};
use uuid::Uuid;

use crate::lab::*;

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn fixture(name: &str) -> PathBuf {
    repository().join("tests/upgrade/fixtures").join(name)
}

/// Returns an ID that follows from `text`, so that the recording and the tests agree on it.
fn uuid_of(text: &str) -> Uuid {
    Uuid::from_u128(text.bytes().fold(0, |sum: u128, byte| sum.wrapping_mul(257).wrapping_add(byte.into())))
}

/// Logs on the one client that this user has in the fixtures.
async fn log_on(lab: &Lab, name: &str) -> Handset {
    let config = HandsetConfig::new(lab.sip(1), id("mcdata"), id(name));
    lab.log_on(HandsetConfig { client_id: uuid_of(name).into(), ..config }).await
}

/// Makes a message whose every byte follows from its text, so that it can be sent again in another run.
fn fixed(make: fn(&str, &str) -> Message, target: &str, text: &str) -> Message {
    let mut message = make(target, text);
    let signalling = &mut message.signalling;
    (signalling.time, signalling.conversation, signalling.message) =
        (1_700_000_000, uuid_of(target), uuid_of(text));
    message
}

/// Returns the next short data, passing over notices and reports.
async fn next_data(handset: &Handset) -> mcdata_client::Received {
    loop {
        let received = handset.next().await;
        if received.data().is_some() {
            return received;
        }
    }
}
