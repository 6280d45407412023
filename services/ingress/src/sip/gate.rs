//! Sheds MESSAGEs before they are parsed, since in an overload most requests are refused.

use std::sync::{Arc, OnceLock};

use mcdata_sip::{Endpoint, is_encoded};

use super::{parse, responses::Responses};
use crate::overload::Admission;

/// Has the endpoint refuse what surely claims no urgency, whenever an ordinary request would be shed. A compressed
/// body could hide such a claim, so it is let through, and judged once it is inflated.
pub(crate) fn shed_unparsed(endpoint: &Endpoint, admission: &Arc<Admission>, responses: &Arc<Responses>) {
    let (admission, responses, prepared) = (admission.clone(), responses.clone(), OnceLock::new());
    endpoint.set_gate(Box::new(move |request| {
        if !admission.is_shedding() || parse::may_be_urgent(request) || is_encoded(request) {
            return None;
        }
        let (reply, counters) = match prepared.get() {
            Some(prepared) => prepared,
            None => {
                let refusal = responses.overload_refusal()?;
                prepared.get_or_init(|| refusal)
            }
        };
        counters.iter().for_each(|counter| _ = counter.inc());
        Some(reply.clone())
    }));
}
