//! What users send, and whom policy chooses for it.

use mcdata_model::{
    AliasId, Content, Envelope, GroupId, Indicators, Letter, LetterId, Notice, NoticeKind, Priority,
    Recipient, Sds, Urgency, UserId,
};

use crate::{
    clients::{Coverage, GROUPS, HOLDER},
    world::{World, note, told},
};

const NONE: Indicators = Indicators { emergency: None, imminent_peril: None, alert: None };
const EMERGENCY: Indicators = Indicators { emergency: Some(true), alert: Some(false), ..NONE };
static PAYLOAD: [u8; 9000] = [0; 9000];

#[derive(Default)]
pub(crate) struct Traffic {
    /// Messages that may be sent again, each with its handset and its one-to-one target.
    recent: Vec<(usize, Letter, Option<UserId>)>,
    count: u64,
}

impl World {
    /// Sends something, until this many letters have been accepted.
    pub(crate) fn send_traffic(&mut self, letters: u64) {
        if self.totals.letters >= letters {
            note!(self, "FAULTS and traffic end");
            self.is_stormy = false;
            return self.after(30_000, World::check_mailboxes);
        }
        let index = self.dice.index(self.handsets.len());
        if self.handsets[index].coverage == Coverage::Online {
            self.send_something(index, letters);
        }
        let longest = self.dice.pick(&[3, 300, 4000]);
        let pause = self.dice.within(1..=longest);
        self.after(pause, move |world| world.send_traffic(letters));
    }

    fn send_something(&mut self, index: usize, letters: u64) {
        let other = self.dice.index(self.handsets.len());
        let (target, group) = (
            self.handsets[other].client.user.clone(),
            GroupId::new(GROUPS[usize::from(self.dice.one_in(5))]),
        );
        let cancel = |indicators| (Some(NoticeKind::Request), indicators);
        let (kind, indicators) = match self.dice.index(24) {
            0..=4 => {
                let letter = self.message(index);
                return self.send_to_user(index, letter, target);
            }
            5 => {
                let first = self.message(index);
                for _ in 0..self.dice.within(5..=(letters / 4).clamp(5, 200)) {
                    let letter = Letter { priority: first.priority.clone(), ..self.message(index) };
                    self.send_to_user(index, letter, target.clone());
                }
                return;
            }
            6 => return self.hunt(index),
            7 | 8 => return self.repeat(),
            9..=11 => (None, NONE),
            12..=14 => (None, EMERGENCY),
            15 => (None, Indicators { imminent_peril: Some(true), ..NONE }),
            16 => (Some(NoticeKind::Session), EMERGENCY),
            17 => (Some(NoticeKind::Request), Indicators { alert: Some(true), ..NONE }),
            18 => cancel(Indicators { alert: Some(false), ..NONE }),
            19 => cancel(Indicators { imminent_peril: Some(false), ..NONE }),
            _ => cancel(Indicators { emergency: Some(false), ..NONE }),
        };
        let mut letter = Letter { group: Some(group), indicators, ..self.message(index) };
        if indicators != NONE {
            let is_peril = indicators.imminent_peril.is_some();
            letter.priority.urgency = if is_peril { Urgency::ImminentPeril } else { Urgency::Emergency };
        }
        if let Some(kind) = kind {
            let originated_by = indicators.cancels_alert().then_some(target);
            letter.content = Some(Content::Notice(Notice { kind, originated_by, as_of: None }));
        }
        self.send_to_group(index, letter);
    }

    fn message(&mut self, index: usize) -> Letter {
        self.traffic.count += 1;
        let client = self.handsets[index].client.clone();
        let payload = PAYLOAD[..if self.dice.one_in(12) { PAYLOAD.len() } else { 20 }].into();
        let urgency = if self.dice.one_in(12) { Urgency::Emergency } else { Urgency::Ordinary };
        Letter {
            sender_client: Some(client.id),
            priority: Priority { urgency, level: self.dice.pick(&[0, 0, 0, 200]), ..Priority::default() },
            terms: self.terms,
            content: Some(Content::Sds(Sds {
                payload: <&'static [u8]>::into(payload),
                wants_reports: self.dice.one_in(4),
                ..Sds::default()
            })),
            ..Letter::new(LetterId::new(format!("<{}>", self.traffic.count)), client.user)
        }
    }

    /// As policy does it, with route hints.
    fn recipient(&self, user: UserId) -> Recipient {
        let own = self.store.bindings.iter().filter(|(client, _)| client.user == user);
        let (clients, routes) = own.map(|(client, binding)| (client.id.clone(), binding.clone())).unzip();
        Recipient { holds: user.as_str() == HOLDER, user, clients, routes }
    }

    fn send_to_user(&mut self, index: usize, letter: Letter, user: UserId) {
        let recipient = self.recipient(user.clone());
        if recipient.holds || !recipient.clients.is_empty() {
            self.remember(index, &letter, Some(user));
            self.accept(index, Envelope::new(letter, vec![recipient]));
        }
    }

    fn hunt(&mut self, index: usize) {
        let letter = Letter { called_alias: Some(AliasId::new("signaller")), ..self.message(index) };
        let holders = ["bob", "carol", "dave"].map(|user| self.recipient(UserId::new(user)));
        let holders: Vec<_> = holders.into_iter().filter(|holder| !holder.clients.is_empty()).collect();
        if !holders.is_empty() {
            self.accept(index, Envelope { hunt: true, ..Envelope::new(letter, holders) });
        }
    }

    fn send_to_group(&mut self, index: usize, letter: Letter) {
        let (group, sender) = (letter.group.clone().unwrap(), self.handsets[index].client.clone());
        if !self.store.affiliated.contains(&(group.clone(), sender.clone())) {
            return;
        }
        let mut members = self.store.audience(&group);
        members.retain(|member| member.user != sender.user);
        if letter.sds().is_some() {
            // The sender may choose some of the members.
            members.retain(|_| !self.dice.one_in(8));
            self.remember(index, &letter, None);
        }
        if letter.notice().is_none_or(|notice| notice.kind != NoticeKind::Session) {
            return self.accept(index, Envelope::new(letter, members));
        }
        let letter = letter.dated(self.now());
        for client in members.iter().flat_map(Recipient::each_client) {
            let (letter, ringing) = (letter.clone(), self.dice.within(5..=5000));
            self.after(ringing, move |world| {
                let index = world.handsets.iter().position(|handset| handset.client == client).unwrap();
                if world.handsets[index].coverage == Coverage::Online {
                    note!(world, "{} hears {} in its session", client.id, letter.id);
                    world.hear(index, &letter);
                    let acceptance = world.serial();
                    world.publish(Envelope {
                        heard: vec![client.into()],
                        acceptance,
                        ..Envelope::new(letter, Vec::new())
                    });
                }
            });
        }
        self.accept(index, Envelope { invited: members, ..Envelope::new(letter, Vec::new()) });
    }

    fn remember(&mut self, index: usize, letter: &Letter, target: Option<UserId>) {
        if self.traffic.recent.len() == 8 {
            self.traffic.recent.remove(0);
        }
        self.traffic.recent.push((index, letter.clone(), target));
    }

    /// A sender that is unsure of an answer sends the same message again.
    fn repeat(&mut self) {
        if self.traffic.recent.is_empty() {
            return;
        }
        let (index, letter, target) = self.traffic.recent.remove(self.dice.index(self.traffic.recent.len()));
        match (self.handsets[index].coverage, target) {
            (Coverage::Online, Some(user)) => self.send_to_user(index, letter, user),
            (Coverage::Online, None) => self.send_to_group(index, letter),
            _ => {}
        }
    }

    fn accept(&mut self, index: usize, envelope: Envelope) {
        let envelope =
            Envelope { letter: envelope.letter.dated(self.now()), acceptance: self.serial(), ..envelope };
        let Envelope { letter, recipients, invited, .. } = &envelope;
        note!(
            self,
            "{} sends {} of {:?}{} to {:?}",
            self.handsets[index].client.id,
            letter.id,
            letter.rank(),
            told(letter),
            recipients.iter().chain(invited).map(|each| (&each.user, &each.clients)).collect::<Vec<_>>()
        );
        self.totals.letters += 1;
        self.hear(index, letter);
        self.checks.accepted(&envelope);
        self.publish(envelope);
    }
}
