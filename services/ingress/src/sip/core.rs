//! Requests from a SIP core (TS 24.229 5.7, TS 24.282 7.3.2): whom the core speaks for, and from which node.

use mcdata_proto::{api::Denial, internal::SipContact};
use mcdata_sip::{Dialog, Flow, FlowId, Hop, Method, Request};
use mcdata_wire::{Identity, media_type, multipart::Body};

use super::refusal::malformed;

const ASSERTED_IDENTITY: &str = "P-Asserted-Identity";

/// Whether the core speaks for a client. If not, the request is treated as a client's own, wherever it comes from.
pub(super) fn speaks_for_client(request: &Request, flow: &Flow) -> bool {
    flow.is_core() && (request.header(ASSERTED_IDENTITY).is_some() || is_third_party_register(request))
}

fn is_third_party_register(request: &Request) -> bool {
    request.method == Method::Register
        && (request.from.uri != request.to.uri || matches!(enclosed_register(request), Ok(Some(_))))
}

/// Returns the public identity that the core speaks for. Of a SIP and a tel URI that are both asserted, the
/// SIP URI counts.
pub(super) fn served_identity(request: &Request) -> Option<Identity> {
    if request.method == Method::Register {
        return request.to.uri.parse().ok();
    }
    let asserted = request.addresses(ASSERTED_IDENTITY);
    let is_sip = |uri: &str| uri.get(..3).is_some_and(|scheme| scheme.eq_ignore_ascii_case("sip"));
    asserted.iter().find(|address| is_sip(&address.uri)).or(asserted.first())?.uri.parse().ok()
}

/// Returns the client's own REGISTER, which the core may enclose alone, or beside its response.
pub(super) fn enclosed_register(request: &Request) -> Result<Option<Request>, Denial> {
    let body = Body::parse(request.header("Content-Type").as_deref(), &request.body).map_err(malformed)?;
    let Some(part) = body.all(media_type::SIP).find(|part| !part.starts_with(b"SIP/")) else {
        return Ok(None);
    };
    let enclosed = Request::enclosed(part.clone()).filter(|enclosed| enclosed.method == Method::Register);
    Ok(Some(enclosed.ok_or_else(|| malformed("the message/sip part is not a well-formed REGISTER"))?))
}

/// Returns where the node that sent this request takes requests itself.
pub(super) fn serving_node(request: &Request, flow: &Flow) -> Hop {
    let contact =
        request.addresses("Contact").into_iter().next().filter(|_| is_third_party_register(request));
    let stated = contact.and_then(|contact| Hop::from_uri(&contact.uri, flow.id().transport).ok());
    stated.or_else(|| request.last_hop()).unwrap_or_else(|| sending_node(flow))
}

/// Returns the address that a node has sent from.
pub(super) fn sending_node(flow: &Flow) -> Hop {
    let FlowId { transport, remote, .. } = flow.id();
    Hop { transport, host: remote.ip().to_string(), port: remote.port() }
}

/// Starts a dialog with a client. Behind the core, its Route names the node that it is sent to. Behind
/// other proxies, it goes along their Path to the Contact (RFC 3327 5.4).
pub(super) fn dialog_with(contact: &SipContact, psi: &str, flow: &Flow) -> Dialog {
    let mut dialog = Dialog::start(psi, &contact.public_identity);
    if contact.is_behind_core() {
        dialog.routes.push(flow.hop().map_or_else(|| format!("{};lr", contact.core), Hop::route));
    } else if !contact.path.is_empty() {
        dialog.routes.clone_from(&contact.path);
        // A client that shows a token need not give a Contact.
        if !contact.target.is_empty() {
            dialog.target.clone_from(&contact.target);
        }
    }
    dialog
}
