//! Someone who knows all that is no proof: each handset's address, From, Contact and client ID. He may have a token of his
//! own, and can forge a UDP source, though he does not then hear the answer.

use std::time::Duration;

use mcdata_model::{Timestamp, UserId};
use mcdata_proto::internal::SipFlow;

use super::{
    dice::Dice,
    handset::Handset,
    server::{DATA, Request, contact, tcp, udp},
};
use crate::registration::machine::*;

pub(super) const STRANGER: &str = "sip:stranger";

#[derive(Default)]
pub(super) struct Stranger {
    cseq: u32,
    /// With one, he does not guess Call-IDs. By logging on with a handset's he could have its next refresh taken for a
    /// first REGISTER, which only a Call-ID that cannot be guessed prevents.
    has_token: bool,
    /// The Service-Routes that he has been given.
    pub(super) routes: Vec<String>,
    /// The UDP addresses that he has come by after their handsets had left them.
    pub(super) inherited: Vec<SipFlow>,
    /// One that he gets once the server knows that its handset has left it.
    pub(super) may_inherit: Option<SipFlow>,
    /// What he is not meant to know.
    pub(super) stolen_call_id: Option<String>,
}

impl Stranger {
    pub(super) fn new(has_token: bool) -> Self {
        Self { has_token, ..Self::default() }
    }

    pub(super) fn owns(&self, flow: &SipFlow) -> bool {
        flow.remote_address.starts_with("stranger")
            || self.inherited.iter().any(|own| own.name() == flow.name())
    }

    /// Returns a request in the victim's name.
    pub(super) fn attempt(&mut self, victim: &Handset, now: Timestamp, dice: &mut Dice) -> Request {
        let mut flows = vec![udp("stranger:1"), tcp("stranger:2", 2)];
        flows.extend(self.inherited.last().cloned());
        flows.extend(Some(victim.flow.clone()).filter(SipFlow::is_datagram));
        let flow = dice.pick(&flows);
        let is_forged = !self.owns(&flow);

        self.cseq += 1;
        let mut call_ids = vec!["0123456789abcdef-stranger".to_owned(), format!("{:016x}", dice.next())];
        call_ids.extend(
            (victim.habits.counts_call_ids && !is_forged && !self.has_token).then(|| victim.call_id.clone()),
        );
        call_ids.extend(self.stolen_call_id.clone());
        let uri = dice.pick(&[&victim.contact, "sip:stranger"]).to_owned();
        let wish = match dice.below(8) {
            0 => Wish::Query,
            1 => Wish::RemoveAll,
            2 => Wish::Contacts(vec![contact(&uri, DATA, 0)]),
            _ => Wish::Contacts(vec![contact(&uri, DATA, 600)]),
        };
        let event = match dice.below(6) {
            0 => Event::Request,
            1 if !is_forged => Event::LogOff,
            2 if !is_forged && self.has_token => {
                Event::LogOn { lifetime: Duration::from_secs(600), settings_tag: "tag".into() }
            }
            _ => Event::Register(Register::new(&dice.pick(&call_ids), victim.cseq + self.cseq, wish)),
        };
        let shows_token =
            matches!(event, Event::LogOn { .. }) || (!is_forged && self.has_token && dice.one_in(6));
        let token = Token {
            client: victim.client.clone(),
            expires_at: now + Duration::from_secs(600),
            max_clients: 64,
        };
        let route = (!self.routes.is_empty() && dice.one_in(2)).then(|| dice.pick(&self.routes));
        Request {
            arrival: Arrival { identity: victim.user.as_str().into(), flow, route },
            token: (shows_token && !matches!(event, Event::Request)).then(|| (UserId::new(STRANGER), token)),
            event,
        }
    }
}
