//! One client's registration, and how it is kept in the client's binding.

use std::ops::{Deref, DerefMut};

use mcdata_model::Binding;
use mcdata_proto::internal::{RegisterSequence, SipContact, SipFlow, SipRegistration, binding::Door};

/// A registration that is being changed. `flows` and `contacts` have its rules.
#[derive(Clone, Default)]
pub(super) struct Registration {
    stored: SipRegistration,
    /// A flow that could still bring requests is no longer the client's.
    pub(super) has_withdrawn_flow: bool,
}

impl Registration {
    /// A binding that the first release has written has one flow, and no Contacts or secrets.
    pub(super) fn of(binding: &Binding) -> Self {
        let Some(contact) = binding.sip() else { return Self::default() };
        let mut stored = contact.registration.as_deref().cloned().unwrap_or_else(|| SipRegistration {
            flows: vec![SipFlow {
                transport: contact.transport.clone(),
                remote_address: contact.remote_address.clone(),
                connection: contact.connection,
                core: contact.core.clone(),
                ..SipFlow::default()
            }],
            ..SipRegistration::default()
        });
        // Another process may have taken the client over.
        stored.flows.iter_mut().take(1).for_each(|flow| flow.ingress.clone_from(&binding.ingress));
        stored.into()
    }

    /// Writes it into a binding, which gets `attachment` if the client has moved. Whatever is remembered of a caller
    /// names the attachment, so a new one also stops requests from a flow that has been withdrawn.
    pub(super) fn store_in(self, binding: &mut Binding, identity: &str, attachment: u64) {
        let before = Self::of(binding);
        // A client that moves behind a proxy keeps the proxy's flow.
        let place = |flow: &SipFlow| (flow.name(), flow.path.clone(), flow.target.clone());
        let is_same_place = binding.sip().is_some_and(|contact| contact.public_identity == identity)
            && before.flows.first().map(place) == self.flows.first().map(place);
        if !is_same_place || self.has_withdrawn_flow {
            binding.attachment = attachment;
        }
        let has_other_flows = self.flows.len() > 1;
        show_flow(binding, self.flows.first().cloned().unwrap_or_default());
        if let Some(contact) = binding.sip_mut() {
            contact.public_identity = identity.into();
            contact.has_other_flows = has_other_flows;
            contact.registration = Some(self.stored.into());
        }
    }

    pub(super) fn flow(&self, name: &str) -> Option<&SipFlow> {
        self.flows.iter().find(|flow| flow.name() == name)
    }

    pub(super) fn sequence(&self, call: &str) -> Option<&RegisterSequence> {
        self.sequences.iter().find(|sequence| sequence.call == call)
    }
}

/// Makes the fields by which every service reaches a client name this flow.
pub(super) fn show_flow(binding: &mut Binding, flow: SipFlow) {
    let SipFlow { ingress, transport, remote_address, connection, core, local_address, path, target, .. } =
        flow;
    let rest = binding.sip_mut().map(std::mem::take).unwrap_or_default();
    let contact =
        SipContact { transport, remote_address, connection, core, local_address, path, target, ..rest };
    (binding.ingress, binding.door) = (ingress, Some(Door::Sip(contact)));
}

impl From<SipRegistration> for Registration {
    fn from(stored: SipRegistration) -> Self {
        Self { stored, has_withdrawn_flow: false }
    }
}

impl Deref for Registration {
    type Target = SipRegistration;

    fn deref(&self) -> &SipRegistration {
        &self.stored
    }
}

impl DerefMut for Registration {
    fn deref_mut(&mut self) -> &mut SipRegistration {
        &mut self.stored
    }
}
