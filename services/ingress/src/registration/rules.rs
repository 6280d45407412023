//! How a log-on changes a user's bindings.

use std::time::Duration;

use mcdata_model::{Binding, Bindings, Timestamp};
use mcdata_proto::internal::{ApiContact, SipContact, binding::Door};

/// Gives a binding a new lifetime, which never outlasts its token.
pub(crate) fn extend(binding: &mut Binding, lifetime: Duration, now: Timestamp) {
    binding.expires_at = (now + lifetime).0.min(binding.token_expires_at);
}

/// Adds the client, or renews it if it is logged on already. Returns `None` if the user may have no more.
pub(super) fn bind(bindings: &mut Bindings, mut offer: Binding, max_clients: u32) -> Option<Binding> {
    if let Some(known) = bindings.clients.iter_mut().find(|known| known.client == offer.client) {
        // A gRPC call that only needs some log-on has raced with one that opened a stream.
        if offer.door == Some(Door::Api(ApiContact::default())) {
            return Some(known.clone());
        }
        offer.log_on = known.log_on;
        offer.capabilities = offer.capabilities.or(known.capabilities);
        if flow(known) == flow(&offer) {
            offer.attachment = known.attachment;
        }
        if let (Some(new), Some(old)) = (offer.sip_mut(), known.sip()) {
            new.affiliation_tag.clone_from(&old.affiliation_tag);
            new.alias_tag.clone_from(&old.alias_tag);
            if new.settings_tag.is_empty() {
                new.settings_tag.clone_from(&old.settings_tag);
            }
        }
        known.clone_from(&offer);
    } else if bindings.clients.len() < max_clients as usize {
        bindings.clients.push(offer.clone());
    } else {
        return None;
    }
    Some(offer)
}

/// Returns what identifies the flow of a SIP client. The whole core counts as one flow.
fn flow(binding: &Binding) -> Option<(&String, Option<(&String, u64)>)> {
    binding.sip().map(|contact: &SipContact| {
        let own = (!contact.is_behind_core()).then_some((&contact.remote_address, contact.connection));
        (&contact.public_identity, own)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offer(client: &str, connection: u64, number: u64) -> Binding {
        let door = Some(Door::Sip(SipContact { connection, ..SipContact::default() }));
        Binding { client: client.into(), log_on: number, attachment: number, door, ..Binding::default() }
    }

    #[test]
    fn a_log_on_outlives_its_flows_and_counts_once_towards_the_cap() {
        let mut bindings = Bindings::default();
        let mut numbers =
            |offer| bind(&mut bindings, offer, 1).map(|binding| (binding.log_on, binding.attachment));
        assert_eq!(numbers(offer("a", 7, 1)), Some((1, 1)));
        assert_eq!(numbers(offer("a", 7, 2)), Some((1, 1)));
        assert_eq!(numbers(offer("a", 8, 3)), Some((1, 3)));
        assert_eq!(numbers(offer("b", 9, 4)), None);
    }

    #[test]
    fn a_call_without_a_stream_does_not_displace_one() {
        let by_api = |stream| Binding { door: Some(Door::Api(ApiContact { stream })), ..offer("a", 0, 1) };
        let mut bindings = Bindings::default();
        for (offered, kept) in [(0, 0), (7, 7), (0, 7), (8, 8)] {
            assert_eq!(bind(&mut bindings, by_api(offered), 1), Some(by_api(kept)));
        }
    }

    #[test]
    fn the_longest_expires_ends_with_the_token() {
        let mut binding = Binding { token_expires_at: 5000, ..Binding::default() };
        extend(&mut binding, Duration::from_secs(u32::MAX.into()), Timestamp(1000));
        assert_eq!(binding.expires_at, 5000);
    }
}
