use std::sync::LazyLock;

use crate::{
    Timestamp,
    internal::{Binding, Bindings, Caller, SipContact, SipFlow, binding::Door},
};

/// The one client of a peer's user or group. No real client has this ID, since it is not a URN.
pub const PEER: &str = "peer";
pub const PEER_LOG_ON: u64 = 1;

/// It is never stored, never runs out, and has no door of its own.
static PEER_BINDING: LazyLock<Binding> = LazyLock::new(|| Binding {
    client: PEER.into(),
    log_on: PEER_LOG_ON,
    attachment: PEER_LOG_ON,
    expires_at: u64::MAX,
    ..Binding::default()
});

impl Bindings {
    /// Those of a peer's user.
    pub fn remote() -> Self {
        Self { clients: vec![PEER_BINDING.clone()] }
    }

    /// A binding ends at its time, whether or not it has been removed yet.
    pub fn live(&self, now: Timestamp) -> impl DoubleEndedIterator<Item = &Binding> {
        self.clients.iter().filter(move |binding| binding.expires_at > now.0)
    }

    pub fn of_client(&self, client: &str, now: Timestamp) -> Option<&Binding> {
        if client == PEER {
            Some(&PEER_BINDING)
        } else {
            self.live(now).find(|binding| binding.client == client)
        }
    }

    /// `None` when the client has logged off, run out, or moved to another flow.
    pub fn of_caller(&self, caller: &Caller, now: Timestamp) -> Option<&Binding> {
        self.of_client(&caller.client, now).filter(|binding| binding.attachment == caller.attachment)
    }

    pub fn of_log_on(&self, log_on: u64, now: Timestamp) -> Option<&Binding> {
        self.live(now).find(|binding| binding.log_on == log_on)
    }
}

impl SipContact {
    pub fn is_behind_core(&self) -> bool {
        !self.core.is_empty()
    }
}

impl SipFlow {
    /// Tells it from the client's other flows. The whole core counts as one flow.
    pub fn name(&self) -> String {
        if self.is_core() { "core".into() } else { format!("{} {:x}", self.remote_address, self.connection) }
    }

    pub fn is_core(&self) -> bool {
        !self.core.is_empty()
    }

    /// Whether it is only a pair of UDP addresses, which another host can forge or inherit.
    pub fn is_datagram(&self) -> bool {
        self.connection == 0 && !self.is_core()
    }

    pub fn remote_host(&self) -> &str {
        self.remote_address.rsplit_once(':').map_or("", |(host, _)| host)
    }
}

impl Binding {
    /// Names the flow or the receive stream on which the client is reached. A gRPC client keeps its attachment.
    pub fn flow(&self) -> u64 {
        match self.door {
            Some(Door::Api(contact)) => contact.stream,
            _ => self.attachment,
        }
    }

    /// Returns all that is needed to reach the client, without what only the registrar may know.
    pub fn route_hint(&self) -> Self {
        let mut hint = self.clone();
        hint.sip_mut().into_iter().for_each(|contact| contact.registration = None);
        hint
    }

    pub fn sip(&self) -> Option<&SipContact> {
        if let Some(Door::Sip(contact)) = &self.door { Some(contact) } else { None }
    }

    pub fn sip_mut(&mut self) -> Option<&mut SipContact> {
        if let Some(Door::Sip(contact)) = &mut self.door { Some(contact) } else { None }
    }

    pub fn is_remote(&self) -> bool {
        self.client == PEER
    }

    /// As a handset does, and a peer.
    pub fn speaks_sip(&self) -> bool {
        self.sip().is_some() || self.is_remote()
    }

    pub fn takes_sds(&self) -> bool {
        self.capabilities.is_none_or(|declared| declared.sds)
    }

    pub fn takes_tunnels(&self) -> bool {
        self.capabilities.is_none_or(|declared| declared.ip_connectivity)
    }

    /// Whether another ingress process can do anything for the client when its own has gone: send to it, or have its
    /// binding name another of its flows.
    pub fn outlives_its_process(&self) -> bool {
        self.is_connectionless() || self.sip().is_some_and(|contact| contact.has_other_flows)
    }

    /// Whether any ingress process can reach the client, because no connection ties it to one.
    pub fn is_connectionless(&self) -> bool {
        self.sip().is_some_and(|contact| contact.connection == 0 || contact.is_behind_core())
    }
}
