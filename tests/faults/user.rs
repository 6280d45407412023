//! One user. It sends steadily, takes what comes, and does what a real one would about an outage:
//! it sends the same message again, and moves to the other ingress if its own has gone.

use std::{
    collections::VecDeque,
    mem::replace,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use mcdata_client::{HandsetConfig, Issuer, Message, Target};
use mcdata_sip::Transport;
use mcdata_wire::{Identity, binary::ReportRequest};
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
    rig::Weather,
    terminal::{Console, Failure, Move, Seat, SipHandset, Terminal},
};

pub(crate) const USERS: usize = 24;
const GROUP_SIZE: usize = 4;
/// Longer than the server takes to say that Kafka or Redis is away.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(6);
const RETRY_DELAY: Duration = Duration::from_millis(300);
pub(crate) const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);
const LONGEST_STAY_MS: usize = 1000;
/// How long a user that moves hears nothing. In the longest, its letters reach its mailbox.
const ABSENCES_MS: [u64; 4] = [0, 400, 1500, 4000];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Behaviour {
    Normal,
    /// It has no connection.
    Away,
    /// It answers nothing until it is normal again.
    Stalled,
    /// What comes now is never answered, and does not count as having arrived.
    Deaf,
    /// Again and again it drops out of coverage, and turns up with another port, transport or ingress.
    Moving {
        shows_token: bool,
    },
}

/// What all users share.
pub(crate) struct World {
    pub(crate) ledger: Mutex<Ledger>,
    pub(crate) weather: Arc<Weather>,
    pub(crate) issuer: Issuer,
    pub(crate) sip: [SocketAddr; 2],
    pub(crate) api: [SocketAddr; 2],
    /// From one message of a user to its next.
    pub(crate) interval: Duration,
    pub(crate) started: CancellationToken,
    /// No new message is begun after this.
    pub(crate) enough: CancellationToken,
}

pub(crate) fn id(name: &str) -> Identity {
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

enum Outgoing<T: Terminal> {
    Message { message: Box<Message>, on_media_plane: bool },
    Report(Box<T::Letter>),
}

pub(crate) struct User {
    pub(crate) number: usize,
    pub(crate) world: Arc<World>,
    pub(crate) behaviour: watch::Receiver<Behaviour>,
    pub(crate) dice: Mutex<Dice>,
    /// Whether it has anything left to send.
    pub(crate) is_busy: watch::Sender<bool>,
}

/// Letters that asked for a report.
type ToReport<T> = Mutex<VecDeque<<T as Terminal>::Letter>>;

impl User {
    /// Each group has a member on UDP and one on gRPC, and members on both ingress processes.
    pub(crate) async fn run(self) {
        match (self.number + self.number / GROUP_SIZE) % GROUP_SIZE {
            0 => self.run_on::<SipHandset>(Transport::Udp).await,
            1 => self.run_on::<Console>(Transport::Tcp).await,
            _ => self.run_on::<SipHandset>(Transport::Tcp).await,
        }
    }

    async fn run_on<T: Terminal>(self, transport: Transport) {
        let config = HandsetConfig::new(self.world.sip[0], id("mcdata"), user_id(self.number));
        let token = self.world.issuer.token(&user_id(self.number), Duration::from_secs(86_400)).unwrap();
        let (seat, to_report) =
            (Seat { config: HandsetConfig { transport, ..config }, token }, Mutex::default());
        let (mut behaviour, mut unaccepted, mut is_affiliated) = (self.behaviour.clone(), None, false);
        let mut side = self.number % 2;
        while behaviour.wait_for(|now| *now != Behaviour::Away).await.is_ok() {
            let connection = async {
                let log_on = T::log_on(&seat, &self.world, side, Dice(self.roll(usize::MAX) as u64));
                let mut terminal = timeout(ANSWER_TIMEOUT, log_on).await.ok()??;
                // Only once: it has to outlast every fault.
                if !is_affiliated {
                    is_affiliated = terminal.affiliate(group_id(self.number)).await?;
                    self.is_busy.send_replace(!is_affiliated);
                }
                is_affiliated.then_some(())?;
                let (mut _left_open, mut has_moved) = (None, false);
                loop {
                    let shows_token = tokio::select! {
                        ended = self.keep_sending(&terminal, &mut unaccepted, &to_report) => return ended,
                        () = self.keep_taking(&terminal, &to_report) => return None,
                        shows_token = self.next_move(has_moved) => shows_token?,
                    };
                    let moved = self.make_move(&seat, &terminal, shows_token).await?;
                    // Half of the old flows are closed, and the rest stay open and silent.
                    _left_open = Some(replace(&mut terminal, moved)).filter(|_| self.roll(2) == 0);
                    has_moved = true;
                }
            };
            tokio::select! {
                _ = connection => {}
                _ = behaviour.wait_for(|now| *now == Behaviour::Away) => {}
            }
            side = 1 - side;
            sleep(RETRY_DELAY).await;
        }
    }

    /// Resolves when it is time to move, with whether to show the token. First it times the catching up after a move.
    async fn next_move(&self, has_moved: bool) -> Option<bool> {
        let (back_at, ledger) = (Instant::now(), &self.world.ledger);
        if has_moved {
            let waiting = ledger.lock().waiting_for(self.number);
            while !ledger.lock().has_taken(self.number, &waiting) {
                sleep(Duration::from_millis(5)).await;
            }
            if back_at.elapsed() > CATCH_UP_LIMIT {
                println!(
                    "user {} got its {} messages {:.1?} after a move",
                    self.number,
                    waiting.len(),
                    back_at.elapsed()
                );
            }
            ledger.lock().caught_up(waiting.len(), back_at.elapsed());
        }
        let mut behaviour = self.behaviour.clone();
        loop {
            behaviour.wait_for(|now| matches!(now, Behaviour::Moving { .. })).await.ok()?;
            sleep(Duration::from_millis(self.roll(LONGEST_STAY_MS) as u64)).await;
            if let Behaviour::Moving { shows_token } = *behaviour.borrow() {
                return Some(shows_token);
            }
        }
    }

    async fn make_move<T: Terminal>(&self, seat: &Seat, from: &T, shows_token: bool) -> Option<T> {
        sleep(Duration::from_millis(ABSENCES_MS[self.roll(ABSENCES_MS.len())])).await;
        let to = Move {
            side: self.roll(2),
            transport: [Transport::Udp, Transport::Tcp][self.roll(2)],
            shows_token,
        };
        let arrival = from.move_to(seat, &self.world, to, Dice(self.roll(usize::MAX) as u64));
        let arrival = timeout(ANSWER_TIMEOUT, arrival).await.ok()?;
        if let Err(Failure::Refused(why)) = &arrival {
            println!("the move of user {} was refused with {why}", self.number);
            self.world.ledger.lock().tally.refused_moves += 1;
        }
        arrival.ok()
    }

    fn roll(&self, limit: usize) -> usize {
        self.dice.lock().below(limit)
    }

    /// Returns when this connection is of no more use.
    async fn keep_sending<T: Terminal>(
        &self,
        terminal: &T,
        unaccepted: &mut Option<(Item, Outgoing<T>)>,
        to_report: &ToReport<T>,
    ) -> Option<()> {
        self.world.started.cancelled().await;
        let mut next_at = Instant::now();
        loop {
            if unaccepted.is_none() {
                *unaccepted = to_report.lock().pop_front().and_then(|letter| self.report_on(letter));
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
                    Outgoing::Message { message, on_media_plane } => {
                        terminal.send(message, *on_media_plane).await
                    }
                    Outgoing::Report(letter) => terminal.report(letter).await,
                }
            };
            match timeout(ANSWER_TIMEOUT, attempt).await.ok()? {
                Ok(()) => {
                    self.world.ledger.lock().accepted(*item);
                    *unaccepted = None;
                }
                Err(Failure::NotNow) => sleep(RETRY_DELAY).await,
                Err(Failure::Refused(why)) => {
                    println!("user {} was refused with {why}", self.number);
                    // A report that cannot be matched never will be, and is owed to no one.
                    unaccepted.take_if(|(item, _)| matches!(item, Item::Report(..)));
                    return None;
                }
                Err(Failure::ConnectionLost) => return None,
            }
        }
    }

    fn report_on<T: Terminal>(&self, letter: T::Letter) -> Option<(Item, Outgoing<T>)> {
        let contents = T::contents(&letter);
        let (sender, item) = (number_of(&contents.sender?)?, Item::Report(contents.message?, self.number));
        self.world.ledger.lock().sending(item, self.number, Class::Report, vec![sender]);
        Some((item, Outgoing::Report(letter.into())))
    }

    /// One in ten is for the group. Apart from that, one in twenty is an emergency, and as many ask for reports.
    /// Of all kinds, one in fifty goes on the media plane.
    fn next_message<T: Terminal>(&self) -> (Item, Outgoing<T>) {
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
        (item, Outgoing::Message { message: message.into(), on_media_plane: self.roll(50) == 0 })
    }

    /// Returns when the connection has closed.
    async fn keep_taking<T: Terminal>(&self, terminal: &T, to_report: &ToReport<T>) {
        // Kept, because dropping one would answer it.
        let (mut behaviour, mut ignored) = (self.behaviour.clone(), Vec::new());
        while let Some(mut letter) = terminal.next().await {
            match behaviour.wait_for(|now| *now != Behaviour::Stalled).await.map(|now| *now) {
                Ok(Behaviour::Normal | Behaviour::Moving { .. }) => {}
                Ok(Behaviour::Deaf) => {
                    ignored.push(letter);
                    continue;
                }
                _ => return,
            }
            terminal.acknowledge(&mut letter);
            let (contents, mut ledger) = (T::contents(&letter), self.world.ledger.lock());
            for (message, reporter) in contents.reports {
                // One that is no user's counts as a stray.
                let reporter = reporter.as_deref().and_then(number_of).unwrap_or(USERS);
                ledger.arrived(Item::Report(message, reporter), self.number);
            }
            if let Some(message) = contents.message
                && ledger.arrived(Item::Message(message), self.number)
                && contents.wants_report
            {
                to_report.lock().push_back(letter);
            }
        }
    }
}
