//! A load of short data. It is open: messages fall due at a steady rate, however the server keeps up.

use std::{process::ExitCode, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use serde_json::json;
use tokio::{
    sync::{Notify, Semaphore},
    time::{Instant, sleep, timeout},
};

use super::{
    Outcome, Run,
    compose::Composer,
    ledger::{Class, Ledger, MIN_PAYLOAD_BYTES, Sending},
    line::{Exchange, Line},
    progress,
    watch::Usage,
};

const LOG_ONS_AT_ONCE: u32 = 128;
/// For a log-on, and for the next sign of life from what is still owed at the end of a round.
const PATIENCE: Duration = Duration::from_secs(15);
const TICK: Duration = Duration::from_millis(1);
/// Bounds the ledger.
const MAX_DELIVERIES_IN_A_ROUND: f64 = 50e6;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    run: Run,
    /// Ordinary messages in a second. With 0 the users only log on
    #[arg(long, default_value_t = 1000.0, value_parser = rate)]
    rate: f64,
    /// In place of a rate, keep this many messages on their way
    #[arg(long, value_name = "N", conflicts_with = "rate")]
    in_flight: Option<u16>,
    /// How many of the users send [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    senders: Option<u32>,
    /// Send to the sender's group, and not to one user
    #[arg(long, requires = "group_size")]
    to_groups: bool,
    /// Emergencies in a second, from a user who has the right, and as many from one who has not
    #[arg(long, value_name = "RATE", default_value_t = 0)]
    emergencies: u16,
    /// The size of a payload
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(MIN_PAYLOAD_BYTES as i64..=50_000))]
    bytes: u16,
    /// A pause between the log-ons and the load, for the server to finish what follows a log-on
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = super::round_time)]
    pause: Duration,
    /// Users on one connection
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    share: u32,
    /// The server is a plain registrar and proxy, which routes by the Request-URI. Its groups get bare text
    #[arg(long, conflicts_with = "emergencies")]
    plain: bool,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.0..=1e6).contains(rate)).ok_or("expected a number from 0 to 1000000")
}

struct Load<'a> {
    args: &'a Args,
    composer: Composer,
    exchange: Arc<Exchange>,
    /// By user.
    lines: Vec<Arc<Line>>,
    /// Messages of each class so far, over all rounds.
    counts: [u64; 3],
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Run { cast, watch, time, warm_up, .. } = &args.run;
    cast.check()?;
    ensure!(
        args.senders.is_none_or(|senders| senders <= cast.users),
        "there are more --senders than --users"
    );
    let each = f64::from(cast.group_size.filter(|_| args.to_groups).unwrap_or(1));
    let deliveries = args.rate * each * time.max(warm_up).as_secs_f64();
    ensure!(
        deliveries <= MAX_DELIVERIES_IN_A_ROUND,
        "a round may have 50 million deliveries; use more --rounds"
    );
    let exchange = Arc::new(Exchange {
        ledger: Ledger::new(args.bytes.into()).into(),
        progress: Notify::new(),
        log_ons: Semaphore::new(LOG_ONS_AT_ONCE as usize),
        failure: None.into(),
    });
    let composer = Composer::new(cast, args.plain)?;
    let mut load = Load { args: &args, composer, exchange, lines: Vec::new(), counts: [0; 3] };
    let memory_before = Usage::now(watch)?.memory();
    load.log_on().await?;
    sleep(args.pause).await;
    let round = async |time, bar: &ProgressBar| {
        let mut outcome = load.round(time, bar).await?;
        if !watch.is_empty() {
            outcome.figures["memory_kb_before_log_on"] = memory_before.clone();
        }
        Ok(outcome)
    };
    args.run.each_round(round).await
}

impl Load<'_> {
    async fn log_on(&mut self) -> anyhow::Result<()> {
        let Run { cast, server, tokens, .. } = &self.args.run;
        let count = if self.args.emergencies > 0 { cast.pretender() + 1 } else { cast.users };
        let bar = progress("log-on", count.into());
        for (user, token) in (0..).zip(tokens.read(cast, count)?) {
            self.await_log_ons(1).await?;
            let line = match self.lines.last() {
                Some(line) if user % self.args.share != 0 && user < cast.users => line.clone(),
                _ => Line::open(*server, self.exchange.clone())
                    .await
                    .with_context(|| format!("cannot connect to {server}"))?,
            };
            line.queue(|out| self.composer.register(user, token, line.local, out));
            line.flush();
            self.lines.push(line);
            bar.inc(1);
        }
        self.await_log_ons(LOG_ONS_AT_ONCE).await.map(|()| bar.finish_and_clear())
    }

    async fn await_log_ons(&self, count: u32) -> anyhow::Result<()> {
        let places = timeout(PATIENCE, self.exchange.log_ons.acquire_many(count)).await;
        self.exchange.check()?;
        places.context("a log-on got no answer")??.forget();
        Ok(())
    }

    async fn round(&mut self, time: Duration, bar: &ProgressBar) -> anyhow::Result<Outcome> {
        let (args, exchange) = (self.args, self.exchange.clone());
        let before = Usage::now(&args.run.watch)?;
        let (start, mut made) = (Instant::now(), [0; 3]);
        let urgent = f64::from(args.emergencies);
        let ordinary = if args.in_flight.is_some() { 0.0 } else { args.rate };
        let mut elapsed = Duration::ZERO;
        while elapsed < time {
            elapsed = start.elapsed().min(time);
            let mut touched = Vec::new();
            for (class, rate) in
                [(Class::Emergency, urgent), (Class::Pretence, urgent), (Class::Ordinary, ordinary)]
            {
                let made = &mut made[class as usize];
                while f64::from(*made) < elapsed.as_secs_f64() * rate {
                    touched.push(self.send(class, start + Duration::from_secs_f64(f64::from(*made) / rate))?);
                    *made += 1;
                }
            }
            let open = exchange.ledger.lock().open();
            for _ in open..args.in_flight.map_or(0, usize::from) {
                touched.push(self.send(Class::Ordinary, Instant::now())?);
            }
            touched.into_iter().for_each(|sender| self.lines[sender as usize].flush());
            if !bar.is_hidden() {
                bar.set_position(elapsed.as_millis() as u64);
                bar.set_message(format!(
                    "{} delivered, {open} on their way",
                    exchange.ledger.lock().deliveries()
                ));
            }
            exchange.check()?;
            sleep(TICK).await;
        }
        let in_time = exchange.ledger.lock().deliveries();
        while exchange.ledger.lock().open() > 0
            && timeout(PATIENCE, exchange.progress.notified()).await.is_ok()
        {}
        exchange.check()?;
        let after = Usage::now(&args.run.watch)?;
        let (mut figures, is_sound) = exchange.ledger.lock().close(time);
        figures["deliveries_per_second"] = json!((in_time as f64 / time.as_secs_f64()).round());
        if !args.run.watch.is_empty() {
            (figures["cpu_ms"], figures["memory_kb"]) = (after.cpu_since(&before), after.memory());
        }
        Ok(Outcome { figures, is_sound })
    }

    /// Queues the next message of a class, and returns its sender.
    fn send(&mut self, class: Class, due: Instant) -> anyhow::Result<u32> {
        let (cast, count) = (&self.args.run.cast, self.counts[class as usize]);
        self.counts[class as usize] += 1;
        let (users, senders) = (u64::from(cast.users), u64::from(self.args.senders.unwrap_or(cast.users)));
        let sender = match class {
            Class::Ordinary => (count % senders * users / senders) as u32,
            Class::Emergency => cast.dispatcher(),
            Class::Pretence => cast.pretender(),
        };
        let recipients = match cast.group_size.filter(|_| self.args.to_groups && class == Class::Ordinary) {
            Some(size) => sender / size * size..(sender / size + 1) * size,
            None => {
                // A prime stride spreads the messages over everyone but the sender.
                let user = ((u64::from(sender) + 1 + count * 7919 % (users - 1)) % users) as u32;
                user..user + 1
            }
        };
        let (line, mut ledger) = (&self.lines[sender as usize], self.exchange.ledger.lock());
        if !line.has_room() {
            ledger.unsent(class);
            return Ok(sender);
        }
        let sending = || Sending { due, class, sender, recipients: recipients.clone() };
        let number = ledger.sent(sending());
        line.queue(|out| self.composer.message(number, &sending(), ledger.payload(number), line.local, out))?;
        Ok(sender)
    }
}
