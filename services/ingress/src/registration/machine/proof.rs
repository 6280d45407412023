//! Whose a request without a token is, and whether a REGISTER is in time.
//!
//! A source address, a From and a client ID prove nothing. What does is a flow on which the client has proved itself
//! before, the Call-ID of its REGISTERs, or the secret in its Service-Route.

use std::time::Duration;

use mcdata_model::{Bindings, Timestamp};
use mcdata_proto::internal::{RegisterSequence, SipFlow};

use super::{
    input::{Arrival, Register, digest},
    registration::Registration,
};

/// No REGISTER is this late. A lower CSeq with a token is then from a client that keeps its Call-ID when it restarts.
const MAX_DELAY: Duration = Duration::from_secs(64);

/// From the weakest to the strongest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Proof {
    /// It came from the client's UDP address. That gives the client's rights there, and nothing that works elsewhere.
    Address,
    /// It came on the client's connection, or from the core.
    Connection,
    Secret,
}

/// Whether no one but the client can send on this flow under its identity, or hear the answer.
pub(super) fn is_private(flow: &SipFlow) -> bool {
    flow.is_core() || (!flow.is_datagram() && flow.path.is_empty())
}

/// Returns the position of the client that a request is from, and how that is known.
pub(super) fn identify(
    bindings: &Bindings,
    arrival: &Arrival,
    register: Option<&Register>,
) -> Option<(usize, Proof)> {
    let proofs = bindings.clients.iter().enumerate().filter_map(|(position, binding)| {
        binding.sip().filter(|contact| contact.public_identity == arrival.identity)?;
        Some((position, proof(&Registration::of(binding), arrival, register)?))
    });
    proofs.max_by_key(|(_, proof)| *proof)
}

fn proof(registration: &Registration, arrival: &Arrival, register: Option<&Register>) -> Option<Proof> {
    let flow = registration.flow(&arrival.flow.name());
    if arrival.flow.is_core() {
        return flow.map(|_| Proof::Connection);
    }
    // Digests are compared, so that the time taken tells nothing of the secret.
    let knows_route = !registration.route.is_empty()
        && arrival.route.as_ref().is_some_and(|shown| digest(shown) == digest(&registration.route));
    let knows_call = register.is_some_and(|register| {
        (register.is_call_secret || flow.is_some_and(|flow| flow.path.is_empty()))
            && registration.sequence(&register.call).is_some_and(|sequence| sequence.is_vouched)
    });
    match flow {
        _ if knows_route || knows_call => Some(Proof::Secret),
        Some(flow) if is_private(flow) => Some(Proof::Connection),
        // Others share a proxy's flow, and a REGISTER of theirs could lead the client's letters to them.
        Some(flow) if register.is_some() && !flow.path.is_empty() => None,
        Some(_) => Some(Proof::Address),
        None => None,
    }
}

/// What is known beside the CSeq of a REGISTER that is no higher than the last.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    /// It does not rest on its Call-ID as proof.
    pub(super) is_trusted: bool,
    pub(super) is_on_new_flow: bool,
    /// The client has no flow that it could be taken away from.
    pub(super) is_gone: bool,
}

/// Whether a REGISTER has been overtaken by `last`, which has the same Call-ID (RFC 3261 10.3 step 7). A copy of `last`
/// on a new flow has not, since the client has moved while it waited for the answer. Nor has one from a client that has
/// restarted and kept its Call-ID.
pub(super) fn is_overtaken(
    register: &Register,
    last: &RegisterSequence,
    known: Circumstances,
    now: Timestamp,
) -> bool {
    let is_copy = register.cseq == last.cseq && known.is_on_new_flow && register.wish.adds_any();
    let has_restarted = known.is_gone || Timestamp(last.at).until(now) >= MAX_DELAY;
    register.cseq <= last.cseq && !(known.is_trusted && (is_copy || has_restarted))
}
