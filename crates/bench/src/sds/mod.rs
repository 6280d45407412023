//! A load of short data. It is an open loop: messages fall due at a steady rate, however the server keeps up.

mod connection;
mod ledger;
mod requests;

use std::{sync::Arc, time::Duration};

use anyhow::{Context, ensure};
pub use ledger::MIN_PAYLOAD_BYTES;
use serde_json::json;
use tokio::{
    sync::{Notify, Semaphore},
    time::{Instant, sleep, timeout},
};

use self::{
    connection::{Connection, Shared},
    ledger::{Class, Ledger, SentMessage},
    requests::RequestWriter,
};
use crate::{Observer, Phase, Round, Run, usage::Usage};

const LOG_ONS_AT_ONCE: u32 = 128;
/// How long to wait for a log-on, and for the next answer or delivery that is still owed at the end of a round.
const TIMEOUT: Duration = Duration::from_secs(15);
const TICK: Duration = Duration::from_millis(1);
/// This bounds the memory of the ledger.
const MAX_DELIVERIES_IN_A_ROUND: f64 = 50e6;

/// The shape of a load of short data.
pub struct Config {
    /// How many ordinary messages fall due in a second. With 0 the users only log on.
    pub rate: f64,
    /// If it is set, this many messages are kept in flight, and `rate` is ignored.
    pub in_flight: Option<u16>,
    /// How many of the users send. By default all do.
    pub senders: Option<u32>,
    /// Whether a message goes to the sender's group, and not to one user.
    pub to_groups: bool,
    /// How many emergencies the dispatcher sends in a second. The unauthorised user sends as many.
    pub emergencies: u16,
    /// The size of a payload, which is at least [`MIN_PAYLOAD_BYTES`].
    pub bytes: u16,
    /// The time between the last log-on and the first message.
    pub pause: Duration,
    /// How many users share one connection.
    pub share: u32,
    /// Whether the server is a plain registrar and proxy, which routes by the Request-URI.
    pub plain: bool,
}

/// A load in progress.
struct Load<'a> {
    run: &'a Run,
    config: &'a Config,
    observer: &'a dyn Observer,
    requests: RequestWriter,
    shared: Arc<Shared>,
    /// Each user's connection, by the user's number.
    connections: Vec<Arc<Connection>>,
    /// How many messages of each class have been made, over all rounds.
    counts: [u64; 3],
}

/// Logs the users on, and runs every round. Returns whether all the rounds were correct.
pub async fn run(run: &Run, config: &Config, observer: &dyn Observer) -> anyhow::Result<bool> {
    let Run { population, watch, time, warm_up, .. } = run;
    population.check()?;
    ensure!(
        config.senders.is_none_or(|senders| senders <= population.users),
        "there are more --senders than --users"
    );
    let each = f64::from(population.group_size.filter(|_| config.to_groups).unwrap_or(1));
    let deliveries = config.rate * each * time.max(warm_up).as_secs_f64();
    ensure!(
        deliveries <= MAX_DELIVERIES_IN_A_ROUND,
        "a round may have 50 million deliveries; use more --rounds"
    );
    let shared = Arc::new(Shared {
        ledger: Ledger::new(config.bytes.into()).into(),
        progress: Notify::new(),
        log_ons: Semaphore::new(LOG_ONS_AT_ONCE as usize),
        failure: None.into(),
    });
    let requests = RequestWriter::new(population, config.plain)?;
    let mut load = Load { run, config, observer, requests, shared, connections: Vec::new(), counts: [0; 3] };
    let memory_before = Usage::now(watch)?.memory();
    load.log_on().await?;
    sleep(config.pause).await;
    let round = async |time| {
        let mut outcome = load.round(time).await?;
        if !watch.is_empty() {
            outcome.figures["memory_kb_before_log_on"] = memory_before.clone();
        }
        Ok(outcome)
    };
    run.each_round(observer, round).await
}

impl Load<'_> {
    async fn log_on(&mut self) -> anyhow::Result<()> {
        let Run { population, server, tokens, .. } = self.run;
        let count =
            if self.config.emergencies > 0 { population.unauthorised_user() + 1 } else { population.users };
        self.observer.started(Phase::LogOn, count.into());
        for (user, token) in (0..).zip(tokens.read(population, count)?) {
            self.await_log_ons(1).await?;
            let connection = match self.connections.last() {
                Some(connection) if user % self.config.share != 0 && user < population.users => {
                    connection.clone()
                }
                _ => Connection::open(*server, self.shared.clone())
                    .await
                    .with_context(|| format!("cannot connect to {server}"))?,
            };
            connection.queue(|out| self.requests.register(user, token, connection.local, out));
            connection.flush();
            self.connections.push(connection);
            self.observer.advanced((user + 1).into());
        }
        self.await_log_ons(LOG_ONS_AT_ONCE).await
    }

    async fn await_log_ons(&self, count: u32) -> anyhow::Result<()> {
        let permits = timeout(TIMEOUT, self.shared.log_ons.acquire_many(count)).await;
        self.shared.check()?;
        permits.context("a log-on got no answer")??.forget();
        Ok(())
    }

    async fn round(&mut self, time: Duration) -> anyhow::Result<Round> {
        let (config, shared) = (self.config, self.shared.clone());
        let before = Usage::now(&self.run.watch)?;
        let (start, mut made) = (Instant::now(), [0; 3]);
        let urgent = f64::from(config.emergencies);
        let ordinary = if config.in_flight.is_some() { 0.0 } else { config.rate };
        let mut elapsed = Duration::ZERO;
        while elapsed < time {
            elapsed = start.elapsed().min(time);
            let mut touched = Vec::new();
            for (class, rate) in
                [(Class::Emergency, urgent), (Class::Unauthorised, urgent), (Class::Ordinary, ordinary)]
            {
                let made = &mut made[class as usize];
                while f64::from(*made) < elapsed.as_secs_f64() * rate {
                    touched.push(self.send(class, start + Duration::from_secs_f64(f64::from(*made) / rate))?);
                    *made += 1;
                }
            }
            let open = shared.ledger.lock().open();
            for _ in open..config.in_flight.map_or(0, usize::from) {
                touched.push(self.send(Class::Ordinary, Instant::now())?);
            }
            touched.into_iter().for_each(|sender| self.connections[sender as usize].flush());
            self.observer.advanced(elapsed.as_millis() as u64);
            self.observer.counted(shared.ledger.lock().deliveries(), open);
            shared.check()?;
            sleep(TICK).await;
        }
        let in_time = shared.ledger.lock().deliveries();
        while shared.ledger.lock().open() > 0 && timeout(TIMEOUT, shared.progress.notified()).await.is_ok() {}
        shared.check()?;
        let after = Usage::now(&self.run.watch)?;
        let (mut figures, is_correct) = shared.ledger.lock().close(time);
        figures["deliveries_per_second"] = json!((in_time as f64 / time.as_secs_f64()).round());
        if !self.run.watch.is_empty() {
            (figures["cpu_ms"], figures["memory_kb"]) = (after.cpu_since(&before), after.memory());
        }
        Ok(Round { figures, is_correct })
    }

    /// Queues the next message of a class, and returns its sender.
    fn send(&mut self, class: Class, due: Instant) -> anyhow::Result<u32> {
        let (population, count) = (&self.run.population, self.counts[class as usize]);
        self.counts[class as usize] += 1;
        let (users, senders) =
            (u64::from(population.users), u64::from(self.config.senders.unwrap_or(population.users)));
        let sender = match class {
            Class::Ordinary => (count % senders * users / senders) as u32,
            Class::Emergency => population.dispatcher(),
            Class::Unauthorised => population.unauthorised_user(),
        };
        let recipients =
            match population.group_size.filter(|_| self.config.to_groups && class == Class::Ordinary) {
                Some(size) => sender / size * size..(sender / size + 1) * size,
                None => {
                    // A prime stride spreads the messages over everyone but the sender.
                    let user = ((u64::from(sender) + 1 + count * 7919 % (users - 1)) % users) as u32;
                    user..user + 1
                }
            };
        let (connection, mut ledger) = (&self.connections[sender as usize], self.shared.ledger.lock());
        if !connection.has_capacity() {
            ledger.unsent(class);
            return Ok(sender);
        }
        let sending = || SentMessage { due, class, sender, recipients: recipients.clone() };
        let number = ledger.sent(sending());
        connection.queue(|out| {
            self.requests.message(number, &sending(), ledger.payload(number), connection.local, out)
        })?;
        Ok(sender)
    }
}
