//! Which flows are a client's, and on which of them it is reached.
//!
//! The flow on which it last registered, or that it last added, comes first. A connection stays until it closes, since
//! no one else can come to use it. A UDP address can pass to another host, so it goes as soon as the client is seen to
//! have left it.

use std::time::Duration;

use mcdata_model::Timestamp;
use mcdata_proto::internal::{FlowHealth, SipFlow};

use super::registration::Registration;

/// The flow that was proved longest ago makes room for a new one.
pub(super) const MAX_FLOWS: usize = 4;
/// For this long, a request from the UDP address that a client has left is taken for one that was delayed.
const LATE_ARRIVAL: Duration = Duration::from_secs(5);

/// What has been seen of a flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The connection has ended, or the process that held it has.
    Closed,
    /// A request is overdue, so a flow that has not been silent is tried.
    Silent,
    /// A request has failed for good, so the next flow is tried even if it has been silent too.
    TimedOut,
}

/// Whether two flows, or two Call-IDs, are meant to be kept side by side (RFC 5626 4.2).
pub(super) fn are_parallel(reg_id: u32, other: u32) -> bool {
    reg_id != 0 && other != 0 && reg_id != other
}

impl Registration {
    /// Makes a flow the one on which the client is reached.
    pub(super) fn attach(&mut self, mut flow: SipFlow, now: Timestamp) {
        let name = flow.name();
        self.flows.retain(|known| known.name() != name);
        self.withdraw(now, |known| {
            let has_left_address = known.is_datagram()
                && (flow.is_datagram() || known.remote_host() != flow.remote_host())
                && !are_parallel(known.reg_id, flow.reg_id);
            has_left_address || known.is_core() != flow.is_core()
        });
        (flow.proved_at, flow.health) = (now.0, FlowHealth::Unspecified.into());
        self.flows.retain(|known| known.health() != FlowHealth::Closed);
        let oldest = self.flows.iter().rev().min_by_key(|known| known.proved_at).map(SipFlow::name);
        if self.flows.len() >= MAX_FLOWS {
            self.withdraw(now, |known| Some(known.name()) == oldest);
        }
        self.flows.insert(0, flow);
    }

    /// Attaches the flow of a request that names no Contact. What only a REGISTER says is kept from the same flow, or
    /// else from one of the same proxy.
    pub(super) fn attach_unregistered(&mut self, mut flow: SipFlow, now: Timestamp) {
        let known = self.flow(&flow.name());
        flow.reg_id = known.map_or(0, |known| known.reg_id);
        if let Some(like) =
            known.or(self.flows.iter().find(|known| known.remote_host() == flow.remote_host()))
        {
            flow.target.clone_from(&like.target);
            if flow.path.is_empty() {
                flow.path.clone_from(&like.path);
            }
        }
        if !flow.path.is_empty() && flow.target.is_empty() {
            flow.target = self.contacts.first().map(|known| known.uri.clone()).unwrap_or_default();
        }
        self.attach(flow, now);
    }

    /// Notes a request that is proved to be the client's, and returns whether its flow is new.
    pub(super) fn hear(&mut self, flow: &SipFlow, now: Timestamp) -> bool {
        let name = flow.name();
        let Some(position) = self.flows.iter().position(|known| known.name() == name) else {
            let is_late = self.left_flow == name && Timestamp(self.left_at).until(now) < LATE_ARRIVAL;
            if !is_late {
                self.attach_unregistered(flow.clone(), now);
            }
            return !is_late;
        };
        let known = &mut self.flows[position];
        // A UDP flow has come to this process, after a restart or by a load balancer's choice.
        if known.is_datagram() && known.ingress != flow.ingress {
            (known.ingress, known.local_address) = (flow.ingress.clone(), flow.local_address.clone());
        }
        if known.health() == FlowHealth::Silent {
            known.set_health(FlowHealth::Unspecified);
        }
        if self.flows[0].health() == FlowHealth::Silent {
            self.flows[..=position].rotate_right(1);
        }
        false
    }

    pub(super) fn fail(&mut self, name: &str, failure: Failure) {
        let Some(position) = self.flows.iter().position(|known| known.name() == name) else { return };
        match (failure, self.flows.len()) {
            // A binding outlives its last connection.
            (Failure::Closed, 1) => self.flows[0].set_health(FlowHealth::Closed),
            (Failure::Closed, _) => drop(self.flows.remove(position)),
            (Failure::Silent | Failure::TimedOut, 2..) if position == 0 => {
                self.flows[0].set_health(FlowHealth::Silent);
                let sound = self.flows.iter().position(|known| known.health() != FlowHealth::Silent);
                self.flows.rotate_left(sound.unwrap_or((failure == Failure::TimedOut).into()));
            }
            (Failure::Silent | Failure::TimedOut, _) => {}
        }
    }

    /// Takes flows from the client.
    pub(super) fn withdraw(&mut self, now: Timestamp, chosen: impl Fn(&SipFlow) -> bool) {
        let withdrawn: Vec<_> = self.flows.extract_if(.., |flow| chosen(flow)).collect();
        self.has_withdrawn_flow |= !withdrawn.is_empty();
        if let Some(left) = withdrawn.iter().find(|flow| flow.is_datagram()) {
            (self.left_flow, self.left_at) = (left.name(), now.0);
        }
    }
}
