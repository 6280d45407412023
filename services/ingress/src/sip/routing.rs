//! The flow on which a request reaches a client: its own, or one to the SIP core.

use std::{convert::Infallible, sync::Arc};

use mcdata_model::Binding;
use mcdata_proto::internal::SipContact;
use mcdata_sip::{Endpoint, Flow, FlowId, Hop, Trunk};
use quick_cache::sync::Cache;

/// Trunks to more nodes than this are closed, and opened again as needed.
const MAX_NODES: usize = 256;

/// Finds the flow for a client's contact, and keeps the trunks to the core.
pub(crate) struct Router {
    endpoint: Arc<Endpoint>,
    /// The trunk to the addresses of the core that the operator has given, if any.
    configured: Option<Trunk>,
    /// Otherwise, a trunk to each node whose own connection is gone or is another process's.
    nodes: Cache<Hop, Trunk>,
}

impl Router {
    pub(crate) fn new(endpoint: &Arc<Endpoint>, cores: Vec<Hop>) -> Self {
        Self {
            endpoint: endpoint.clone(),
            configured: (!cores.is_empty()).then(|| endpoint.trunk_to_core(cores)),
            nodes: Cache::new(MAX_NODES),
        }
    }

    /// Returns `None` once the connection has gone.
    pub(super) fn flow_to(&self, contact: &SipContact) -> Option<Flow> {
        if contact.is_behind_core() { self.flow_through_core(contact) } else { self.last_flow(contact) }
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

    /// Returns the flow on which the client, or its node of the core, was last heard.
    fn last_flow(&self, contact: &SipContact) -> Option<Flow> {
        let (transport, remote) = (contact.transport.parse().ok()?, contact.remote_address.parse().ok()?);
        self.endpoint.flow(
            FlowId { transport, remote, connection: contact.connection },
            contact.local_address.parse().ok(),
        )
    }

    fn flow_through_core(&self, contact: &SipContact) -> Option<Flow> {
        let node = contact.core.parse().ok()?;
        self.registering_flow(contact).or_else(|| self.trunk_for(&node).current(Some(&node)))
    }

    /// Returns the flow on which the core registered the client, unless the core's networks have changed since.
    fn registering_flow(&self, contact: &SipContact) -> Option<Flow> {
        self.configured.is_none().then(|| self.last_flow(contact))?.filter(Flow::is_core)
    }

    fn trunk_for(&self, node: &Hop) -> Trunk {
        let open = || Ok::<_, Infallible>(self.endpoint.trunk_to_core(vec![node.clone()]));
        self.configured.clone().unwrap_or_else(|| {
            let Ok(trunk) = self.nodes.get_or_insert_with(node, open);
            trunk
        })
    }
}
