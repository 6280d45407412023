//! One user's handset. It sends steadily, takes what comes, and does what a real one would about an outage:
//! it sends the same message again, and moves to the other ingress if its own has gone.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use mcdata_client::{Error, Handset, HandsetConfig, Issuer, Message, Received, Target};
use mcdata_sip::{Status, Transport};
use mcdata_wire::{
    Identity,
    binary::{Disposition, ReportRequest},
};
use parking_lot::Mutex;
use serde_json::json;
use tokio::{
    sync::watch,
    time::{sleep, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{
    dice::Dice,
    ledger::{Class, Item, Ledger},
    rig::{Radio, Weather},
};

pub(crate) const USERS: usize = 24;
const GROUP_SIZE: usize = 4;
/// Longer than the server takes to say that Kafka or Redis is away.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(6);
const RETRY_DELAY: Duration = Duration::from_millis(300);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Behaviour {
    Normal,
    /// It has no connection.
    Away,
    /// It answers nothing until it is normal again.
    Stalled,
    /// What comes now is never answered, and does not count as having arrived.
    Deaf,
}

/// What all users share.
pub(crate) struct World {
    pub(crate) ledger: Mutex<Ledger>,
    pub(crate) weather: Arc<Weather>,
    pub(crate) issuer: Issuer,
    pub(crate) sip: [SocketAddr; 2],
    /// From one message of a user to its next.
    pub(crate) interval: Duration,
    pub(crate) started: CancellationToken,
    /// No new message is begun after this.
    pub(crate) enough: CancellationToken,
}

fn id(name: &str) -> Identity {
    Identity::in_domain(name, "rail.example").unwrap()
}

fn user_id(user: usize) -> Identity {
    id(&format!("user-{user}"))
}

fn number_of(user: &str) -> Option<usize> {
    user.strip_prefix("sip:user-")?.strip_suffix("@rail.example")?.parse().ok()
}

fn group_id(member: usize) -> Identity {
    id(&format!("group-{}", member / GROUP_SIZE))
}

fn group_of(member: usize) -> impl Iterator<Item = usize> {
    (member - member % GROUP_SIZE..).take(GROUP_SIZE)
}

pub(crate) fn resources() -> String {
    let document = |kind: &str, name: &str, spec| {
        format!("---\napiVersion: mcdata.dev/v1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {spec}\n")
    };
    let service = json!({"domain": "rail.example", "psi": id("mcdata"), "aggregationDelay": "1s"});
    let profile = json!({"users": ["sip:*@rail.example"], "rights": ["Transmit", "Emergency"]});
    let mut text = document("ServiceConfig", "default", service) + &document("UserProfile", "staff", profile);
    for first in (0..USERS).step_by(GROUP_SIZE) {
        let members: Vec<_> = group_of(first).map(|member| json!({"id": user_id(member)})).collect();
        let spec = json!({"id": group_id(first), "members": members, "aggregateDispositions": true});
        text += &document("Group", group_id(first).short_name(), spec);
    }
    text
}

enum Outgoing {
    Message(Box<Message>),
    Report(Box<Received>),
}

pub(crate) struct User {
    number: usize,
    world: Arc<World>,
    behaviour: watch::Receiver<Behaviour>,
    dice: Mutex<Dice>,
    /// Messages that asked for a report.
    to_report: Mutex<VecDeque<Received>>,
    /// Whether it has anything left to send.
    is_busy: watch::Sender<bool>,
}

impl User {
    pub(crate) fn new(
        number: usize,
        world: Arc<World>,
        dice: Dice,
        behaviour: watch::Receiver<Behaviour>,
        is_busy: watch::Sender<bool>,
    ) -> Self {
        Self { number, world, behaviour, dice: dice.into(), to_report: Mutex::default(), is_busy }
    }

    pub(crate) async fn run(self) {
        // Each group has a member on UDP, and members on both ingress processes.
        let transport = if self.number % GROUP_SIZE == self.number / GROUP_SIZE % 2 {
            Transport::Udp
        } else {
            Transport::Tcp
        };
        let config = HandsetConfig::new(self.world.sip[0], id("mcdata"), user_id(self.number));
        let (mut behaviour, mut unaccepted, mut is_affiliated) = (self.behaviour.clone(), None, false);
        let mut side = self.number % 2;
        while behaviour.wait_for(|now| *now != Behaviour::Away).await.is_ok() {
            let (mut server, mut _radio) = (self.world.sip[side], None);
            if transport == Transport::Udp {
                let dice = Dice(self.roll(usize::MAX) as u64);
                server = _radio.insert(Radio::start(server, self.world.weather.clone(), dice).await).address;
            }
            if let Ok(handset) = Handset::connect(HandsetConfig { server, transport, ..config.clone() }).await
            {
                handset.answer_by_itself(false);
                let talk = async {
                    self.log_on(&handset, &mut is_affiliated).await?;
                    self.keep_sending(&handset, &mut unaccepted).await
                };
                tokio::select! {
                    _ = talk => {}
                    () = self.keep_taking(&handset) => {}
                    _ = behaviour.wait_for(|now| *now == Behaviour::Away) => {}
                }
            }
            side = 1 - side;
            sleep(RETRY_DELAY).await;
        }
    }

    fn roll(&self, limit: usize) -> usize {
        self.dice.lock().below(limit)
    }

    async fn log_on(&self, handset: &Handset, is_affiliated: &mut bool) -> Option<()> {
        let token = self.world.issuer.token(&user_id(self.number), Duration::from_secs(86_400)).unwrap();
        timeout(ANSWER_TIMEOUT, handset.register(Some(&token), 86_400)).await.ok()?.ok()?;
        // Only once: it has to outlast every fault.
        if !*is_affiliated {
            let group = [group_id(self.number)];
            *is_affiliated = handset.affiliate(&group).await.ok()? == group;
            self.is_busy.send_replace(!*is_affiliated);
        }
        is_affiliated.then_some(())
    }

    /// Returns when this connection is of no more use.
    async fn keep_sending(&self, handset: &Handset, unaccepted: &mut Option<(Item, Outgoing)>) -> Option<()> {
        self.world.started.cancelled().await;
        let mut next_at = Instant::now();
        loop {
            if unaccepted.is_none() {
                *unaccepted = self.next_report();
            }
            if unaccepted.is_none() {
                sleep_until(next_at.into()).await;
                next_at = Instant::now() + self.world.interval;
                *unaccepted = (!self.world.enough.is_cancelled()).then(|| self.next_message());
            }
            self.is_busy.send_replace(unaccepted.is_some());
            let Some((item, outgoing)) = unaccepted else { continue };
            let attempt = async {
                match outgoing {
                    Outgoing::Message(message) => handset.send(message).await.map(drop),
                    Outgoing::Report(received) => {
                        handset.report(received, Disposition::Delivered, None).await
                    }
                }
            };
            match timeout(ANSWER_TIMEOUT, attempt).await.ok()? {
                Ok(()) => {
                    self.world.ledger.lock().accepted(*item);
                    *unaccepted = None;
                }
                Err(Error::Refused(refused)) if refused.status == Status::SERVICE_UNAVAILABLE => {
                    sleep(RETRY_DELAY).await
                }
                Err(Error::Refused(refused)) => {
                    println!("user {} was refused with {refused}", self.number);
                    // A report that cannot be matched never will be, and is owed to no one.
                    unaccepted.take_if(|(item, _)| matches!(item, Item::Report(..)));
                    return None;
                }
                Err(_) => return None,
            }
        }
    }

    fn next_report(&self) -> Option<(Item, Outgoing)> {
        let received = self.to_report.lock().pop_front()?;
        let sender = number_of(received.info.calling_user.as_ref()?.as_str())?;
        let item = Item::Report(received.sds()?.message, self.number);
        self.world.ledger.lock().sending(item, self.number, Class::Report, vec![sender]);
        Some((item, Outgoing::Report(received.into())))
    }

    /// One in ten is for the group. Apart from that, one in twenty is an emergency, and as many ask for reports.
    fn next_message(&self) -> (Item, Outgoing) {
        let (kind, peer) = (self.roll(20), (self.number + 1 + self.roll(USERS - 1)) % USERS);
        let (target, recipients) = match kind {
            0 | 1 => {
                let others = group_of(self.number).filter(|member| *member != self.number);
                (Target::Group(group_id(self.number)), others.collect())
            }
            _ => (Target::User(user_id(peer)), vec![peer]),
        };
        let mut message =
            Message { emergency: kind == 2, ..Message::text(target, "proceed to the next signal") };
        if !message.emergency && self.roll(20) == 0 {
            message = message.with_report(ReportRequest::Delivery);
        }
        let class = if message.emergency { Class::Emergency } else { Class::Ordinary };
        let item = Item::Message(message.signalling.message);
        self.world.ledger.lock().sending(item, self.number, class, recipients);
        (item, Outgoing::Message(message.into()))
    }

    /// Returns when the connection has closed.
    async fn keep_taking(&self, handset: &Handset) {
        // Kept, because dropping one would answer it.
        let (mut behaviour, mut ignored) = (self.behaviour.clone(), Vec::new());
        while let Some(mut received) = handset.receive().await {
            match behaviour.wait_for(|now| *now != Behaviour::Stalled).await.map(|now| *now) {
                Ok(Behaviour::Normal) => {}
                Ok(Behaviour::Deaf) => {
                    ignored.push(received);
                    continue;
                }
                _ => return,
            }
            received.answer(Status::OK);
            let mut ledger = self.world.ledger.lock();
            for report in received.reports() {
                // The server's own UNDELIVERED is no one's report, and counts as a stray.
                let is_delivered = report.disposition == Disposition::Delivered;
                let reporter = report.sender.as_deref().and_then(number_of).filter(|_| is_delivered);
                ledger.arrived(Item::Report(report.message, reporter.unwrap_or(USERS)), self.number);
            }
            if let Some(sds) = received.sds()
                && ledger.arrived(Item::Message(sds.message), self.number)
                && sds.report.is_some()
            {
                self.to_report.lock().push_back(received);
            }
        }
    }
}
