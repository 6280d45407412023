//! A model handset: its habits, where it is, and the requests that it writes.

use std::time::Duration;

use mcdata_model::{Timestamp, UserId};
use mcdata_proto::internal::SipFlow;

use super::{
    dice::Dice,
    server::{Request, tcp, udp},
};
use crate::registration::machine::*;

pub(super) const MAX_CLIENTS: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Transports {
    Udp,
    Tcp,
    /// It is on UDP, and opens a connection for whatever has a token.
    Both,
}

#[derive(Debug)]
pub(super) struct Habits {
    pub(super) transports: Transports,
    pub(super) logs_on_by_publish: bool,
    pub(super) follows_route: bool,
    pub(super) keeps_client_id: bool,
    pub(super) counts_call_ids: bool,
    /// It gives its new address in Contact when it moves. Behind a NAT it would not know of one.
    pub(super) knows_address: bool,
}

pub(super) struct Handset {
    pub(super) name: String,
    pub(super) user: UserId,
    pub(super) habits: Habits,
    pub(super) client: String,
    pub(super) flow: SipFlow,
    /// The connection that a UDP client has open.
    pub(super) connection: Option<SipFlow>,
    pub(super) contact: String,
    pub(super) call_id: String,
    pub(super) cseq: u32,
    pub(super) route: Option<String>,
    /// It has logged on, and has not been told otherwise since.
    pub(super) believes_logged_on: bool,
    /// Numbers its addresses and its starts.
    count: u64,
}

impl Handset {
    pub(super) fn new(name: &str, user: &str, dice: &mut Dice) -> Self {
        let transports = dice.pick(&[Transports::Udp, Transports::Tcp, Transports::Both]);
        let habits = Habits {
            transports,
            logs_on_by_publish: dice.one_in(3),
            follows_route: transports == Transports::Both || dice.one_in(2),
            keeps_client_id: !dice.one_in(3),
            counts_call_ids: dice.one_in(5),
            knows_address: dice.one_in(2),
        };
        let mut handset = Self {
            name: name.into(),
            user: UserId::new(user),
            habits,
            client: format!("urn:{name}"),
            flow: SipFlow::default(),
            connection: None,
            contact: String::new(),
            call_id: String::new(),
            cseq: 0,
            route: None,
            believes_logged_on: false,
            count: 0,
        };
        handset.relocate(dice);
        handset.restart(dice);
        handset
    }

    /// Forgets all but its address, and perhaps its client ID.
    pub(super) fn restart(&mut self, dice: &mut Dice) {
        self.count += 1;
        self.call_id = match self.habits.counts_call_ids {
            true => format!("{}@{}", self.count, self.name),
            false => format!("{:016x}", dice.next()),
        };
        if !self.habits.keeps_client_id {
            self.client = format!("urn:{}-{}", self.name, self.count);
        }
        self.contact = format!("sip:{}", self.flow.remote_address);
        (self.cseq, self.route, self.believes_logged_on) = (0, None, false);
    }

    /// Takes a new port, and perhaps another host and another ingress process.
    pub(super) fn relocate(&mut self, dice: &mut Dice) {
        self.count += 1;
        let address = format!("{}-{}:{}", self.name, dice.below(2), self.count);
        let flow = if self.habits.transports == Transports::Tcp {
            tcp(&address, dice.next())
        } else {
            udp(&address)
        };
        (self.flow, self.connection) = (SipFlow { ingress: dice.pick(&["one", "two"]).into(), ..flow }, None);
        if self.habits.knows_address {
            self.contact = format!("sip:{address}");
        }
    }

    /// Whether it would answer a request on the flow with this name.
    pub(super) fn listens_on(&self, name: &str) -> bool {
        self.connection.iter().chain([&self.flow]).any(|flow| flow.name() == name)
    }

    pub(super) fn register(&mut self, wish: Wish, token: Option<Timestamp>, dice: &mut Dice) -> Request {
        self.cseq += 1;
        let mut request =
            self.request(Event::Register(Register::new(&self.call_id, self.cseq, wish)), token, dice);
        request.arrival.route = None;
        request
    }

    pub(super) fn publish(&mut self, token: Timestamp, dice: &mut Dice) -> Request {
        self.request(
            Event::LogOn { lifetime: Duration::from_secs(86_400), settings_tag: "tag".into() },
            Some(token),
            dice,
        )
    }

    /// `token` is when the token that it shows expires.
    pub(super) fn request(&mut self, event: Event, token: Option<Timestamp>, dice: &mut Dice) -> Request {
        let mut flow = self.flow.clone();
        if self.habits.transports == Transports::Both && token.is_some() {
            let ingress = dice.pick(&["one", "two"]).into();
            let open = || SipFlow { ingress, ..tcp(&flow.remote_address, dice.next()) };
            flow = self.connection.get_or_insert_with(open).clone();
        }
        let route = self.route.clone().filter(|_| self.habits.follows_route);
        let token = token.map(|expires_at| {
            (self.user.clone(), Token { client: self.client.clone(), expires_at, max_clients: MAX_CLIENTS })
        });
        Request { arrival: Arrival { identity: self.user.as_str().into(), flow, route }, event, token }
    }
}
