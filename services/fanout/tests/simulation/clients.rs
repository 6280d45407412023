//! Handsets that come and go, and the ingress that offers them letters.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use mcdata_fanout::engine::{Class, Input, Mailbox, Offer, Reply};
use mcdata_model::{
    Binding, Client, ClientId, DeliveryResult, GroupId, Letter, LetterId, Timestamp, Urgency, UserId,
};

use crate::world::{World, note, told};

pub(crate) const GROUPS: [&str; 2] = ["yard", "depot"];
/// Users, each with how many clients it has.
const USERS: [(&str, usize); 5] = [("alice", 2), ("bob", 1), ("carol", 1), ("dave", 1), (HOLDER, 2)];
/// The user whose profile has messages held.
pub(crate) const HOLDER: &str = "erin";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coverage {
    Online,
    /// Its flow seems alive, and nothing arrives.
    Silent,
    /// Its flow is closed.
    Gone,
}

/// What a handset shows of one group.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Display {
    pub(crate) urgency: Urgency,
    pub(crate) alerts: BTreeSet<UserId>,
}

impl Display {
    /// TS 24.282: an emergency replaces an imminent peril, and a cancellation ends only what it names.
    pub(crate) fn hear(&mut self, letter: &Letter) {
        let flags = letter.indicators;
        self.urgency = match (self.urgency, flags.emergency, flags.imminent_peril) {
            (_, Some(true), _) => Urgency::Emergency,
            (Urgency::Ordinary, _, Some(true)) => Urgency::ImminentPeril,
            (Urgency::Emergency, Some(false), _) | (Urgency::ImminentPeril, _, Some(false)) => {
                Urgency::Ordinary
            }
            (same, ..) => same,
        };
        if flags.alert() {
            self.alerts.insert(letter.sender.clone());
        } else if flags.cancels_alert() {
            self.alerts.remove(
                letter.notice().and_then(|notice| notice.originated_by.as_ref()).unwrap_or(&letter.sender),
            );
        }
    }
}

pub(crate) struct Handset {
    pub(crate) client: Client,
    pub(crate) coverage: Coverage,
    /// Since when it has been online.
    pub(crate) back_at: Timestamp,
    pub(crate) displays: BTreeMap<GroupId, Display>,
    flow: u64,
    /// It answers 500 to this sender's messages, as if their application were down.
    fails_sender: Option<UserId>,
    /// What ingress remembers of its final answers on this flow.
    answered: BTreeMap<(LetterId, Timestamp), DeliveryResult>,
}

/// An offer that ingress is working through.
struct Delivery {
    offer: Offer,
    handset: usize,
    results: Vec<DeliveryResult>,
    start_by: Timestamp,
    slot: (u64, usize),
}

impl World {
    pub(crate) fn start_handsets(&mut self) {
        for (user, number) in
            USERS.into_iter().flat_map(|(user, count)| (1..=count).map(move |number| (user, number)))
        {
            let index = self.handsets.len();
            self.handsets.push(Handset {
                client: Client { user: UserId::new(user), id: ClientId::new(format!("{user}/{number}")) },
                coverage: Coverage::Gone,
                back_at: self.now(),
                displays: BTreeMap::new(),
                flow: 0,
                fails_sender: None,
                answered: BTreeMap::new(),
            });
            self.log_on(index);
            self.wander(index);
        }
    }

    /// After a while the handset gets into some trouble, and later out of it.
    fn wander(&mut self, index: usize) {
        let (calm, longest) = (self.dice.within(500..=25_000), self.dice.pick(&[3000, 12_000, 40_000]));
        let trouble = self.dice.within(50..=longest);
        self.after(calm, move |world| {
            if !world.is_stormy {
                return;
            }
            let recover = world.get_into_trouble(index, trouble);
            world.after(trouble, move |world| {
                recover(world, index);
                world.wander(index);
            });
        });
    }

    fn get_into_trouble(&mut self, index: usize, length: u64) -> fn(&mut World, usize) {
        let (client, kind) = (self.handsets[index].client.clone(), self.dice.index(7));
        let name = client.id.clone();
        if kind == 0 {
            // Letters pile up first, so that others wait behind those that it then fails.
            let absence = self.dice.pick(&[0, length / 3]);
            if absence > 0 {
                note!(self, "{name} is Gone");
                self.handsets[index].coverage = Coverage::Gone;
            }
            self.after(absence, move |world| {
                world.fail_a_sender(index);
                if absence > 0 {
                    world.log_on(index);
                }
            });
            return |world, index| world.handsets[index].fails_sender = None;
        }
        if kind == 1 {
            note!(self, "{name} leaves the yard");
            self.store.affiliated.remove(&(GroupId::new(GROUPS[0]), client));
            return World::affiliate;
        }
        let coverage =
            if kind == 2 { Coverage::Silent } else { self.dice.pick(&[Coverage::Silent, Coverage::Gone]) };
        note!(self, "{name} is {coverage:?}");
        self.handsets[index].coverage = coverage;
        if kind == 2 {
            return World::come_back;
        }
        if kind >= 5 {
            self.after(length / 2, move |world| {
                note!(world, "{name} loses its binding");
                world.store.bindings.remove(&client);
                world.store.affiliated.retain(|(_, member)| *member != client);
            });
        }
        World::log_on
    }

    /// It picks the sender whose letter has waited longest for it, if any has.
    fn fail_a_sender(&mut self, index: usize) {
        let Client { user, id } = self.handsets[index].client.clone();
        let oldest = self.store.oldest_sender(&Mailbox { user, client: Some(id.clone()) });
        let sender = oldest.unwrap_or_else(|| UserId::new(self.dice.pick(&USERS).0));
        note!(self, "{id} fails the messages of {sender}");
        self.handsets[index].fails_sender = Some(sender);
    }

    fn come_back(&mut self, index: usize) {
        let now = self.now();
        let handset = &mut self.handsets[index];
        (handset.coverage, handset.back_at) = (Coverage::Online, now);
        note!(self, "{} is back", self.handsets[index].client.id);
    }

    /// On a new flow. If its binding has lapsed, it then affiliates again.
    fn log_on(&mut self, index: usize) {
        self.come_back(index);
        let flow = self.serial();
        let handset = &mut self.handsets[index];
        (handset.flow, handset.answered) = (flow, BTreeMap::new());
        let client = handset.client.clone();
        note!(self, "{} logs on", client.id);
        let binding = Binding {
            client: (&client.id).into(),
            attachment: flow,
            expires_at: u64::MAX,
            ..Binding::default()
        };
        if self.store.bindings.insert(client.clone(), binding).is_none() {
            let delay = self.dice.within(0..=40);
            self.after(delay, move |world| world.affiliate(index));
        }
        let own = self.store.bindings.keys().filter(|other| other.user == client.user);
        let clients: Vec<_> = own.map(|other| other.id.clone()).collect();
        let input = Rc::new(move |request| Input::LoggedOn {
            request,
            user: client.user.clone(),
            clients: clients.clone(),
        });
        for class in [Class::Urgent, Class::Ordinary] {
            self.request(class, input.clone(), Rc::new(|_| ()));
        }
    }

    fn affiliate(&mut self, index: usize) {
        for group in GROUPS.map(GroupId::new) {
            let client = self.handsets[index].client.clone();
            if self.store.affiliated.insert((group.clone(), client.clone())) {
                note!(self, "{} affiliates to {group}", client.id);
                let input = move |request| Input::Affiliated {
                    request,
                    client: client.clone(),
                    group: group.clone(),
                };
                self.request(Class::Urgent, Rc::new(input), Rc::new(|_| ()));
            }
        }
    }

    pub(crate) fn offer(&mut self, offer: Offer, slot: (u64, usize)) {
        let is_meant = |handset: &Handset| handset.client.id.as_str() == offer.binding.client;
        let (handset, start_by) =
            (self.handsets.iter().position(is_meant).unwrap(), self.now() + offer.patience);
        self.offer_next(Delivery { offer, handset, results: Vec::new(), start_by, slot });
    }

    /// Letters go one at a time. One that is not taken sends back the later ones of its own lane.
    fn offer_next(&mut self, mut delivery: Delivery) {
        let (offer, results) = (&delivery.offer, &mut delivery.results);
        let Some(letter) =
            offer.letters.get(results.len()).filter(|_| self.now() < delivery.start_by).cloned()
        else {
            results.resize(offer.letters.len(), DeliveryResult::Unanswered);
            if self.is_unlucky(60) {
                note!(self, "FAULT: fanout does not get the answers of {}", offer.binding.client);
                results.fill(DeliveryResult::Unreachable);
            }
            return self.answer(delivery.slot, Some(Reply::Results(delivery.results)));
        };
        let handset = &self.handsets[delivery.handset];
        let is_held_up = offer.letters.iter().zip(&*results).any(|(earlier, result)| {
            !result.is_final() && earlier.sender == letter.sender && earlier.rank() == letter.rank()
        });
        let known = handset.answered.get(&(letter.delivery_id().clone(), letter.accepted_at)).copied();
        // A flow that the handset has left may be closed, or may be a UDP address at which no one answers.
        let coverage = match (handset.flow == offer.binding.attachment, offer.binding.attachment % 2) {
            (true, _) => handset.coverage,
            (false, 0) => Coverage::Silent,
            (false, _) => Coverage::Gone,
        };
        let result = match (known.filter(|_| handset.flow == offer.binding.attachment), coverage) {
            _ if is_held_up => DeliveryResult::Unreachable,
            (Some(known), _) => known,
            (None, Coverage::Gone) => DeliveryResult::Unreachable,
            (None, Coverage::Silent) => DeliveryResult::Unanswered,
            (None, Coverage::Online) => self.arrive(delivery.handset, &letter),
        };
        results.push(result);
        let grace = if offer.abandon { 0 } else { 1000 };
        let at = if result == DeliveryResult::Unanswered {
            delivery.start_by.0 + grace
        } else {
            self.now().0 + self.dice.within(0..=2)
        };
        self.at(Timestamp(at), move |world| world.offer_next(delivery));
    }

    fn arrive(&mut self, index: usize, letter: &Letter) -> DeliveryResult {
        let (client, is_message) = (self.handsets[index].client.clone(), letter.sds().is_some());
        if is_message && self.handsets[index].fails_sender.as_ref() == Some(&letter.sender) {
            note!(self, "{} answers 500 to {}", client.id, letter.id);
            self.checks.lane_failed(letter, &client, self.now());
            return DeliveryResult::Unreachable;
        }
        let result = if is_message && self.dice.one_in(40) {
            DeliveryResult::Refused
        } else {
            DeliveryResult::Delivered
        };
        note!(self, "{} answers {result:?} to {}{}", client.id, letter.id, told(letter));
        if result == DeliveryResult::Delivered {
            self.hear(index, letter);
            self.arrived(index, letter);
        } else {
            self.checks.refused(letter, &client);
        }
        if self.is_unlucky(60) {
            note!(self, "FAULT: the answer of {} is lost", client.id);
            return DeliveryResult::Unanswered;
        }
        self.handsets[index].answered.insert((letter.delivery_id().clone(), letter.accepted_at), result);
        result
    }

    pub(crate) fn hear(&mut self, index: usize, letter: &Letter) {
        if let Some(group) = &letter.group {
            self.handsets[index].displays.entry(group.clone()).or_default().hear(letter);
        }
    }
}
