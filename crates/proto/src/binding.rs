use crate::{
    Timestamp,
    internal::{Binding, Bindings, Caller, SipContact, binding::Door},
};

impl Bindings {
    /// A binding ends at its time, whether or not it has been removed yet.
    pub fn live(&self, now: Timestamp) -> impl DoubleEndedIterator<Item = &Binding> {
        self.clients.iter().filter(move |binding| binding.expires_at > now.0)
    }

    pub fn of_client(&self, client: &str, now: Timestamp) -> Option<&Binding> {
        self.live(now).find(|binding| binding.client == client)
    }

    /// `None` when the client has logged off, run out, or moved to another flow.
    pub fn of_caller(&self, caller: &Caller, now: Timestamp) -> Option<&Binding> {
        self.live(now).find(|binding| binding.attachment == caller.attachment)
    }

    pub fn of_log_on(&self, log_on: u64, now: Timestamp) -> Option<&Binding> {
        self.live(now).find(|binding| binding.log_on == log_on)
    }
}

impl Binding {
    pub fn sip(&self) -> Option<&SipContact> {
        if let Some(Door::Sip(contact)) = &self.door { Some(contact) } else { None }
    }

    pub fn sip_mut(&mut self) -> Option<&mut SipContact> {
        if let Some(Door::Sip(contact)) = &mut self.door { Some(contact) } else { None }
    }

    pub fn takes_sds(&self) -> bool {
        self.capabilities.is_none_or(|declared| declared.sds)
    }

    pub fn takes_tunnels(&self) -> bool {
        self.capabilities.is_none_or(|declared| declared.ip_connectivity)
    }

    /// Whether any ingress process can reach the client, because no connection ties it to one.
    pub fn is_connectionless(&self) -> bool {
        self.sip().is_some_and(|contact| contact.connection == 0)
    }
}
