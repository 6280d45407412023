//! One run of the simulation: handsets, a stranger and a network that delays and repeats, and what must hold between them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use mcdata_model::{Binding, Timestamp};
use mcdata_proto::internal::SipFlow;

use super::{
    dice::Dice,
    handset::Handset,
    invariants::{Checked, check, check_bindings},
    server::{DATA, Request, Server, contact},
    stranger::{STRANGER, Stranger},
};
use crate::registration::machine::{registration::Registration, *};

/// A SIP transaction lasts no longer.
const MAX_DELAY: Duration = Duration::from_secs(32);

/// A fault that is put in on purpose, to show that the checks can fail.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Sabotage {
    LeakCallIds,
    LoseLeads,
    ForgetSequenceNumbers,
}

fn describe(event: &Event) -> String {
    let Some(Register { call, cseq, wish, .. }) = event.register() else { return format!("{event:?}") };
    let wish = match wish {
        Wish::Contacts(asked) => {
            asked.iter().map(|one| format!("<{}> {:?} ", one.uri, one.lifetime)).collect()
        }
        other => format!("{other:?} "),
    };
    format!("REGISTER {wish}({} {cseq})", &call[..4])
}

pub(super) struct World {
    dice: Dice,
    server: Server,
    handsets: Vec<Handset>,
    stranger: Stranger,
    sabotage: Option<Sabotage>,
    /// Requests that are on their way, each with its handset and the time at which it was sent.
    delayed: Vec<(usize, Request, Timestamp)>,
    /// For each Call-ID, the highest CSeq that has got 200 as a logged-on client's.
    accepted: BTreeMap<String, u32>,
    pub(super) history: Vec<String>,
    /// What has happened at least once.
    pub(super) seen: BTreeSet<&'static str>,
}

impl World {
    pub(super) fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        let mut dice = Dice::new(seed);
        let handsets = [("a1", "sip:ann"), ("a2", "sip:ann"), ("a3", "sip:ann"), ("b1", "sip:ben")]
            .map(|(name, user)| Handset::new(name, user, &mut dice));
        Self {
            history: handsets
                .iter()
                .map(|handset| format!("{}: {:?}", handset.name, handset.habits))
                .collect(),
            handsets: handsets.into(),
            stranger: Stranger::new(dice.one_in(2)),
            dice,
            server: Server::default(),
            sabotage,
            delayed: Vec::new(),
            accepted: BTreeMap::new(),
            seen: BTreeSet::new(),
        }
    }

    pub(super) fn step(&mut self) -> Checked {
        let (who, before) = (self.dice.below(self.handsets.len()), self.server.users.clone());
        self.commit_sabotage(who);
        match self.dice.below(20) {
            0 => self.restart(who)?,
            1..=3 => self.relocate(who),
            4..=8 if self.handsets[who].believes_logged_on => self.refresh(who)?,
            4..=8 => self.log_on(who)?,
            9 => self.send_other(who)?,
            10 => self.send_request(who)?,
            11 | 12 => self.deliver_delayed()?,
            13..=16 => self.intrude(who)?,
            17 => self.fail_flow(who),
            18 => self.disturb(who),
            _ => self.wait(),
        }
        self.server.wait(Duration::from_millis(1));
        self.server.users.iter().try_for_each(|(user, after)| {
            check_bindings(user, before.get(user), after, &self.stranger, self.server.now)
        })
    }

    fn commit_sabotage(&mut self, who: usize) {
        match self.sabotage {
            Some(Sabotage::LeakCallIds) => {
                self.stranger.stolen_call_id = Some(self.handsets[who].call_id.clone())
            }
            Some(Sabotage::LoseLeads) => self.server.leads.clear(),
            Some(Sabotage::ForgetSequenceNumbers) => {
                let bindings = self.server.users.values_mut().flat_map(|bindings| &mut bindings.clients);
                let registrations = bindings.filter_map(|binding| binding.sip_mut()?.registration.as_mut());
                registrations.flat_map(|known| &mut known.sequences).for_each(|sequence| sequence.cseq = 0);
            }
            None => {}
        }
    }

    fn note(&mut self, who: &str, what: impl AsRef<str>) {
        self.history.push(format!("{:>9} {who}: {}", self.server.now.0, what.as_ref()));
    }

    fn wait(&mut self) {
        let time = Duration::from_secs(self.dice.pick(&[1, 1, 6, 20, 100, 400]));
        self.server.wait(time);
        self.delayed.retain(|(.., sent_at)| sent_at.until(self.server.now) < MAX_DELAY);
    }

    /// The server hears of the end of a connection only half of the time.
    fn close_connections(&mut self, who: usize) {
        let handset = &self.handsets[who];
        let flows = handset.connection.iter().chain([&handset.flow]).filter(|flow| !flow.is_datagram());
        for flow in flows {
            if self.dice.one_in(2) {
                self.server.fail(&handset.user, flow, Failure::Closed);
                self.delayed.retain(|(_, request, _)| request.arrival.flow.name() != flow.name());
            }
        }
    }

    fn relocate(&mut self, who: usize) {
        self.close_connections(who);
        self.handsets[who].relocate(&mut self.dice);
        let Handset { name, flow, .. } = &self.handsets[who];
        self.note(&name.clone(), format!("moves to {}", flow.name()));
    }

    fn restart(&mut self, who: usize) -> Checked {
        if self.handsets[who].connection.is_some()
            || !self.handsets[who].flow.is_datagram()
            || self.dice.one_in(2)
        {
            self.relocate(who);
        }
        self.handsets[who].restart(&mut self.dice);
        self.note(&self.handsets[who].name.clone(), "restarts");
        self.log_on(who)
    }

    fn token(&mut self) -> Timestamp {
        self.server.now + Duration::from_secs(self.dice.pick(&[200, 3600]))
    }

    /// Returns a REGISTER of its Contact, perhaps beside one for voice.
    fn registration(&mut self, who: usize, token: Option<Timestamp>) -> Request {
        let mut asked = vec![contact(&self.handsets[who].contact, DATA, self.dice.pick(&[30, 600, 3600]))];
        if self.dice.one_in(4) {
            asked.insert(
                self.dice.below(2),
                contact("sip:voice", Purpose::Foreign, self.dice.pick(&[0, 60, 9000])),
            );
        }
        self.handsets[who].register(Wish::Contacts(asked), token, &mut self.dice)
    }

    fn log_on(&mut self, who: usize) -> Checked {
        let token = self.token();
        let request = if self.handsets[who].habits.logs_on_by_publish {
            let register = self.registration(who, None);
            if self.exchange(who, &register)?.is_err() {
                return Ok(());
            }
            self.handsets[who].publish(token, &mut self.dice)
        } else {
            self.registration(who, Some(token))
        };
        let mut answer = self.exchange(who, &request)?;
        if matches!(answer, Err(Fault::TooManyClients)) {
            self.make_room(who);
            answer = self.exchange(who, &request)?;
        }
        // Its user has no more handsets than it may have clients, so one of the others must be a handset's earlier self.
        check(answer.is_ok(), "a log-on with a good token is refused")?;
        self.handsets[who].believes_logged_on = true;
        self.check_reached(who, &request, answer.ok())
    }

    fn make_room(&mut self, who: usize) {
        let is_reachable = |binding: &Binding| {
            let owner = self.handsets.iter().find(|handset| handset.client == binding.client);
            on_each_flow(binding).iter().any(|on_flow| {
                owner.is_some_and(|owner| owner.listens_on(&Registration::of(on_flow).flows[0].name()))
            })
        };
        let (user, now) = (&self.handsets[who].user, self.server.now);
        let bindings = self.server.users[user].clone();
        let oldest = displaceable(&bindings, now).into_iter().find(|binding| !is_reachable(binding));
        for ended in displace(self.server.users.entry(user.clone()).or_default(), oldest.as_slice()) {
            self.seen.insert("displacement");
            self.note("server", format!("displaces {}", ended.client));
        }
    }

    fn refresh(&mut self, who: usize) -> Checked {
        let token =
            (!self.handsets[who].habits.logs_on_by_publish && self.dice.one_in(4)).then(|| self.token());
        let request = self.registration(who, token);
        if self.dice.one_in(5) {
            self.delayed.push((who, request, self.server.now));
            return Ok(());
        }
        let Handset { user, client, habits, .. } = &self.handsets[who];
        let before = self.server.binding(user, client).cloned();
        let registration = before.as_ref().map(Registration::of).unwrap_or_default();
        let is_new_flow = registration.flow(&request.arrival.flow.name()).is_none();
        let call = request.event.register().and_then(|register| registration.sequence(&register.call));
        let has_proof = !habits.counts_call_ids && call.is_some_and(|sequence| sequence.is_vouched);
        match self.exchange(who, &request)? {
            Ok(answer) => {
                self.seen.extend((is_new_flow && token.is_none()).then_some("move without a token"));
                self.check_reached(who, &request, Some(answer))
            }
            Err(_) => check(!has_proof || self.is_contested(&request), "a refresh with proof is refused"),
        }
    }

    /// A 200 means that the client is reached on that flow, for as long as it says.
    fn check_reached(&self, who: usize, request: &Request, answer: Option<Answer>) -> Checked {
        let (Handset { user, client, contact, .. }, flow) = (&self.handsets[who], &request.arrival.flow);
        let binding = self.server.binding(user, client).ok_or("a 200 has left the client logged off")?;
        let shown = binding.sip().map(|shown| (&binding.ingress, &shown.remote_address, shown.connection));
        check(
            shown == Some((&flow.ingress, &flow.remote_address, flow.connection)),
            "a 200 has left it deaf",
        )?;
        let listed =
            answer.into_iter().flat_map(|answer| answer.contacts).find(|listed| listed.uri == *contact);
        let is_honoured = listed.is_some_and(|listed| listed.expires_at <= binding.expires_at);
        check(is_honoured || request.event.register().is_none(), "a 200 grants more than the binding has")
    }

    /// Sends a query, a REGISTER for voice alone, or a log-off.
    fn send_other(&mut self, who: usize) -> Checked {
        let voice = contact("sip:voice", Purpose::Foreign, self.dice.pick(&[0, 600]));
        let wish = self.dice.pick(&[Wish::Query, Wish::Contacts(vec![voice]), Wish::RemoveAll]);
        let request = self.handsets[who].register(wish.clone(), None, &mut self.dice);
        if matches!(wish, Wish::RemoveAll) {
            self.handsets[who].believes_logged_on = false;
            if self.dice.one_in(2) {
                self.delayed.push((who, request, self.server.now));
                return Ok(());
            }
            return self.exchange(who, &request).map(drop);
        }
        let before = self.visible();
        self.exchange(who, &request)?.ok();
        check(self.visible() == before, "a query or a REGISTER for voice has changed a binding")
    }

    fn send_request(&mut self, who: usize) -> Checked {
        let request = self.handsets[who].request(Event::Request, None, &mut self.dice);
        let (user, client) = (self.handsets[who].user.clone(), self.handsets[who].client.clone());
        let known = self.server.binding(&user, &client).map(Registration::of).unwrap_or_default();
        let has_proof = known.flow(&request.arrival.flow.name()).is_some()
            || request.arrival.route.as_ref() == Some(&known.route);
        let standing = self.exchange(who, &request)?.unwrap_or_default().standing;
        self.seen.extend(matches!(standing, Standing::Reached(..)).then_some("move by Service-Route"));
        let is_served = standing.logged_on().is_some_and(|(caller, _)| caller.client.as_str() == client);
        check(is_served || !has_proof, "a request with proof is not served")
    }

    fn deliver_delayed(&mut self) -> Checked {
        if self.delayed.is_empty() {
            return Ok(());
        }
        let (who, request, _) = self.delayed.swap_remove(self.dice.below(self.delayed.len()));
        let before = self.visible();
        let is_overtaken = request.event.register().is_some_and(|register| {
            // A client whose last connection has closed may have restarted, and has nothing to lose if it has not.
            let is_known = |binding: &Binding| {
                Registration::of(binding).sequence(&register.call).is_some()
                    && !on_each_flow(binding).is_empty()
            };
            self.accepted.get(&register.call).is_some_and(|cseq| register.cseq < *cseq)
                && self
                    .server
                    .users
                    .get(&self.handsets[who].user)
                    .is_some_and(|own| own.clients.iter().any(is_known))
        });
        let answer = self.handle("(late)", &request);
        // A transaction is repeated until it has its answer, so the handset hears of a refusal.
        self.handsets[who].believes_logged_on &= !matches!(answer, Err(Fault::MustLogOn));
        // So it does of its own log-off.
        self.handsets[who].believes_logged_on &=
            !matches!(answer, Ok(Answer { standing: Standing::LoggedOff(..), .. }));
        self.seen.extend(is_overtaken.then_some("overtaken REGISTER"));
        check(!is_overtaken || self.visible() == before, "an overtaken REGISTER has changed a binding")
    }

    /// Has the server answer a handset's request. The network may bring a copy of it later.
    fn exchange(&mut self, who: usize, request: &Request) -> Checked<Result<Answer, Fault>> {
        let shows_secret = request.event.register().is_some() || request.arrival.route.is_some();
        let may_be_mistaken =
            self.is_contested(request) && !(shows_secret && self.handsets[who].believes_logged_on);
        let answer = self.handle(&self.handsets[who].name.clone(), request);
        if self.dice.one_in(6) {
            self.delayed.push((who, request.clone(), self.server.now));
        }
        let handset = &mut self.handsets[who];
        match &answer {
            Ok(Answer { route, standing, .. }) => {
                if request.event.register().is_some_and(|register| register.wish.adds_for_data()) {
                    handset.route.clone_from(route);
                }
                let is_own = standing.logged_on().is_none_or(|(caller, _)| caller.user == handset.user);
                check(is_own || may_be_mistaken, "a request counts as another user's")?;
            }
            Err(fault) => {
                self.seen.extend((*fault == Fault::MustLogOn).then_some("refused refresh"));
                handset.believes_logged_on = false;
            }
        }
        Ok(answer)
    }

    /// Whoever forges a source can log on there himself. Only a secret then tells the handset from him, and only a token
    /// wins the address back.
    fn is_contested(&self, request: &Request) -> bool {
        let name = Names::of(&request.arrival, &request.event).origin;
        self.server.origins.get(&name).is_some_and(|(caller, _)| caller.user.as_str() == STRANGER)
    }

    fn handle(&mut self, who: &str, request: &Request) -> Result<Answer, Fault> {
        let answer = self.server.handle(request);
        let said = match answer.as_ref().map(|answer| &answer.standing) {
            Ok(Standing::Reached(caller, _)) => format!("reached as {caller:?}"),
            Ok(Standing::OnOwnFlow(caller, _) | Standing::Elsewhere(caller, _)) => {
                format!("known as {caller:?}")
            }
            Ok(Standing::LoggedOff(..)) => "logged off".into(),
            Ok(Standing::Unauthorised) => "unauthorised".into(),
            Err(fault) => format!("{fault:?}"),
        };
        let Request { arrival: Arrival { flow, route, .. }, event, token } = request;
        let route = route
            .as_ref()
            .map_or(String::new(), |route| format!(" with route {}", route.trim_start_matches('0')));
        let token = if token.is_some() { " with a token" } else { "" };
        self.note(who, format!("{} on {}{route}{token} -> {said}", describe(event), flow.name()));
        if let (Some(register), Ok(answer)) = (event.register(), &answer)
            && answer.standing.logged_on().is_some_and(|(caller, _)| caller.user.as_str() != STRANGER)
            && !matches!(register.wish, Wish::Query)
        {
            self.accepted.insert(register.call.clone(), register.cseq);
        }
        answer
    }

    /// Whatever the stranger sends from a place of his own, he is no one else, learns no secret and changes nothing.
    fn intrude(&mut self, who: usize) -> Checked {
        let request = self.stranger.attempt(&self.handsets[who], self.server.now, &mut self.dice);
        let is_forged = !self.stranger.owns(&request.arrival.flow);
        let before = self.visible();
        let Answer { standing, route, .. } = self.handle("stranger", &request).unwrap_or_default();
        if is_forged {
            self.seen.insert("forged source");
            return Ok(());
        }
        self.stranger.routes.extend(route);
        check(
            standing.logged_on().is_none_or(|(caller, _)| caller.user.as_str() == STRANGER),
            "a stranger is served",
        )?;
        check(self.visible() == before, "a stranger has changed a binding")
    }

    fn fail_flow(&mut self, who: usize) {
        let Handset { user, client, name, .. } = &self.handsets[who];
        let Some(binding) = self.server.binding(user, client) else { return };
        let (flows, name) = (Registration::of(binding).flows.clone(), name.clone());
        let failure = self.dice.pick(&[Failure::Silent, Failure::TimedOut]);
        self.server.fail(user, &flows[0], failure);
        self.seen.extend((flows.len() > 1).then_some("turn to another flow"));
        self.note(&name, format!("{failure:?} on {}", flows[0].name()));
    }

    /// Has an operator or an older process change the bindings, or the stranger come by an address that is free.
    fn disturb(&mut self, who: usize) {
        let Handset { user, flow, .. } = &self.handsets[who];
        let (user, flow) = (user.clone(), flow.clone());
        match self.dice.below(4) {
            0 => {
                self.server.users.remove(&user);
                self.note("operator", format!("logs {user:?} off"));
            }
            1 => {
                self.server.rewrite_as_released(&user);
                self.note("older process", format!("rewrites {user:?}"));
            }
            _ if flow.is_datagram() => {
                self.relocate(who);
                self.delayed.retain(|(sender, ..)| *sender != who);
                self.stranger.may_inherit = Some(flow);
            }
            _ => {}
        }
        let is_listed = |flow: &SipFlow| {
            let mut bindings = self.server.users.values().flat_map(|bindings| &bindings.clients);
            bindings.any(|binding| Registration::of(binding).flow(&flow.name()).is_some())
        };
        if let Some(free) = self.stranger.may_inherit.take_if(|flow| !is_listed(flow)) {
            self.seen.insert("inherited address");
            self.note("stranger", format!("comes by {}", free.name()));
            self.stranger.inherited.push(free);
        }
    }

    /// Returns what the other services see of the handsets' bindings.
    fn visible(&self) -> Vec<Binding> {
        let users = self.server.users.iter().filter(|(user, _)| user.as_str() != STRANGER);
        users.flat_map(|(_, bindings)| &bindings.clients).map(Binding::route_hint).collect()
    }
}
