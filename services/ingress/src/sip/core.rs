//! Clients behind a SIP core (TS 24.229 5.7, TS 24.282 7.3.2): whom the core speaks for, and how they are reached.

use std::{convert::Infallible, sync::Arc};

use mcdata_proto::{
    api::Denial,
    internal::{Binding, Caller, SipContact},
};
use mcdata_sip::{Dialog, Endpoint, Flow, Hop, Method, Request, Trunk};
use mcdata_wire::{Identity, media_type, multipart::Body};
use quick_cache::sync::Cache;

use super::malformed;
use crate::Ingress;

const ASSERTED_IDENTITY: &str = "P-Asserted-Identity";
/// Trunks to more nodes than this are closed, and opened again as needed.
const MAX_NODES: usize = 256;

pub(super) struct Core {
    /// To the addresses that the operator has given, if any.
    configured: Option<Trunk>,
    /// Otherwise, to each node whose own connection is gone or is another process's.
    nodes: Cache<Hop, Trunk>,
}

impl Core {
    pub(super) fn new(endpoint: &Endpoint, hops: Vec<Hop>) -> Self {
        Self {
            configured: (!hops.is_empty()).then(|| endpoint.trunk_to_core(hops)),
            nodes: Cache::new(MAX_NODES),
        }
    }
}

/// Otherwise the request is treated as a client's own, wherever it comes from.
pub(super) fn speaks_for_client(request: &Request, flow: &Flow) -> bool {
    flow.is_core() && (request.header(ASSERTED_IDENTITY).is_some() || is_third_party_register(request))
}

fn is_third_party_register(request: &Request) -> bool {
    request.method == Method::Register
        && (request.from.uri != request.to.uri || matches!(enclosed_register(request), Ok(Some(_))))
}

/// Of a SIP and a tel URI that are both asserted, the SIP URI counts.
pub(super) fn served_identity(request: &Request) -> Option<Identity> {
    if request.method == Method::Register {
        return request.to.uri.parse().ok();
    }
    let asserted = request.addresses(ASSERTED_IDENTITY);
    let is_sip = |uri: &str| uri.get(..3).is_some_and(|scheme| scheme.eq_ignore_ascii_case("sip"));
    asserted.iter().find(|address| is_sip(&address.uri)).or(asserted.first())?.uri.parse().ok()
}

/// The client's own REGISTER, which the core may enclose alone, or beside its response.
pub(super) fn enclosed_register(request: &Request) -> Result<Option<Request>, Denial> {
    let body = Body::parse(request.header("Content-Type").as_deref(), &request.body).map_err(malformed)?;
    let Some(part) = body.all(media_type::SIP).find(|part| !part.starts_with(b"SIP/")) else {
        return Ok(None);
    };
    let enclosed = Request::enclosed(part.clone()).filter(|enclosed| enclosed.method == Method::Register);
    Ok(Some(enclosed.ok_or_else(|| malformed("the message/sip part is not a well-formed REGISTER"))?))
}

/// Where the node that sent this request takes requests itself.
pub(super) fn serving_node(request: &Request, flow: &Flow) -> Hop {
    let flow = flow.id();
    let contact =
        request.addresses("Contact").into_iter().next().filter(|_| is_third_party_register(request));
    let stated = contact.and_then(|contact| Hop::from_uri(&contact.uri, flow.transport).ok());
    stated.or_else(|| request.last_hop()).unwrap_or_else(|| Hop {
        transport: flow.transport,
        host: flow.remote.ip().to_string(),
        port: flow.remote.port(),
    })
}

/// For a request to a client, outside any dialog. Behind the core, its Route names the node that it is sent to.
pub(super) fn dialog_with(contact: &SipContact, psi: &str, flow: &Flow) -> Dialog {
    let mut dialog = Dialog::start(psi, &contact.public_identity);
    if contact.is_behind_core() {
        dialog.routes.push(flow.hop().map_or_else(|| format!("{};lr", contact.core), Hop::route));
    }
    dialog
}

impl Ingress {
    pub(super) fn flow_through_core(&self, contact: &SipContact) -> Option<Flow> {
        let node = contact.core.parse().ok()?;
        self.registering_flow(contact).or_else(|| self.trunk_for(&node).current(Some(&node)))
    }

    /// Waits briefly, if a client behind the core needs a connection that is still being made.
    pub(crate) async fn await_route(&self, binding: &Binding) {
        if let Some(contact) = binding.sip().filter(|_| self.lacks_route(binding))
            && let Ok(node) = contact.core.parse()
        {
            self.trunk_for(&node).flow().await;
        }
    }

    pub(crate) fn lacks_route(&self, binding: &Binding) -> bool {
        binding
            .sip()
            .is_some_and(|contact| contact.is_behind_core() && self.flow_through_core(contact).is_none())
    }

    /// The core's networks may have changed since the client logged on.
    fn registering_flow(&self, contact: &SipContact) -> Option<Flow> {
        self.sip.core.configured.is_none().then(|| self.last_flow(contact))?.filter(Flow::is_core)
    }

    fn trunk_for(&self, node: &Hop) -> Trunk {
        let open = || Ok::<_, Infallible>(self.sip.endpoint.trunk_to_core(vec![node.clone()]));
        self.sip.core.configured.clone().unwrap_or_else(|| {
            let Ok(trunk) = self.sip.core.nodes.get_or_insert_with(node, open);
            trunk
        })
    }

    /// A letter for a client behind the core comes here when its own process is gone. Taking the client over
    /// spares later letters the attempt to reach that process.
    pub(crate) fn adopt(self: &Arc<Self>, user: &str, binding: &Binding) {
        if binding.ingress == self.address || !binding.sip().is_some_and(SipContact::is_behind_core) {
            return;
        }
        let caller =
            Caller { user: user.into(), client: binding.client.clone(), attachment: binding.attachment };
        let ingress = self.clone();
        self.sip.track(async move {
            // If it fails, the next letter tries again.
            let _ =
                ingress.edit_binding(&caller, |binding| binding.ingress.clone_from(&ingress.address)).await;
        });
    }
}
