//! What must hold of every user's bindings after every step of the simulation.

use std::collections::BTreeSet;

use mcdata_model::{Bindings, Timestamp, UserId};
use mcdata_proto::internal::FlowHealth;

use super::{
    handset::MAX_CLIENTS,
    stranger::{STRANGER, Stranger},
};
use crate::registration::machine::{
    MAX_CONTACTS, contacts::MAX_SEQUENCES, flows::MAX_FLOWS, registration::Registration,
};

pub(super) type Checked<T = ()> = Result<T, String>;

pub(super) fn check(holds: bool, complaint: &str) -> Checked {
    if holds { Ok(()) } else { Err(complaint.into()) }
}

pub(super) fn check_bindings(
    user: &UserId,
    before: Option<&Bindings>,
    after: &Bindings,
    stranger: &Stranger,
    time: Timestamp,
) -> Checked {
    let is_stranger = user.as_str() == STRANGER;
    check(is_stranger || after.clients.len() <= MAX_CLIENTS as usize, "a user has too many clients")?;
    let attachments: BTreeSet<_> = after.clients.iter().map(|binding| binding.attachment).collect();
    check(attachments.len() == after.clients.len(), "two clients share an attachment")?;
    for binding in &after.clients {
        let now = Registration::of(binding);
        check(binding.expires_at <= binding.token_expires_at, "a binding outlasts its token")?;
        check((1..=MAX_FLOWS).contains(&now.flows.len()), "a client has no flow, or too many")?;
        check(
            now.contacts.len() <= MAX_CONTACTS && now.sequences.len() <= MAX_SEQUENCES,
            "a list is too long",
        )?;
        let has_closed = now.flows.iter().any(|flow| flow.health() == FlowHealth::Closed);
        check(!has_closed || now.flows.len() == 1, "a closed connection is kept beside another flow")?;
        check(
            now.flows.iter().filter(|flow| flow.is_datagram()).count() <= 1,
            "a UDP address is kept after a move",
        )?;
        let shown = Registration::of(&binding.route_hint()).flows[0].name();
        check(shown == now.flows[0].name(), "the binding does not name the first flow")?;
        if !is_stranger {
            check(!now.flows.iter().any(|flow| stranger.owns(flow)), "letters can go to a stranger")?;
            check(!stranger.routes.contains(&now.route), "a stranger knows a Service-Route")?;
        }
        let Some(earlier) = before.and_then(|before| before.of_client(&binding.client, time)) else {
            continue;
        };
        check(earlier.log_on == binding.log_on, "a move has ended a log-on")?;
        let has_moved = Registration::of(earlier).flows[0].name() != shown;
        check(!has_moved || earlier.attachment != binding.attachment, "a move has kept its attachment")?;
    }
    Ok(())
}
