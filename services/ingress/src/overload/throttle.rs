//! How many ordinary requests to take, once the system behind this process has fallen behind.
//!
//! It starts by the *least* delay seen in each period, as CoDel does: a burst delays some letters, and only a
//! standing queue delays them all. From then on it steers by the mean.
//!
//! There are two limits. One is on the requests in progress, which follows every change of speed at once, as TCP's
//! window does. The other is on the rate, since a letter that has been accepted is out of this process's sight.
//!
//! What is taken in one period starts together at its end. It then travels as one batch, which costs the least.

use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(100);
/// A stall that has drained within this many periods sheds nothing.
const PATIENT_PERIODS: u32 = 5;
/// While shedding, letters are kept waiting this much longer than the quickest ever took, in the slower stage.
/// With less, the system would at times have nothing to do. Urgent letters overtake this queue.
const TARGET: Duration = Duration::from_millis(200);
/// A queue is brought to the target in about this time.
const CATCH_UP: Duration = Duration::from_millis(400);
/// A queue that is longer than this was built before the limits were, and says little about them.
const INHERITED: Duration = Duration::from_millis(500);
/// The most that each limit changes in a period. More overshoots, and sooner for the rate, whose effect adds up.
const WINDOW_GAIN: f64 = 0.1;
const RATE_GAIN: f64 = 0.025;
const SEARCH_GAIN: f64 = 0.08;
/// Requests in a second that are always taken, so that a delay with another cause sheds little.
const FLOOR: f64 = 500.0;
const LEAST_WINDOW: f64 = 8.0;
/// The limits are lifted after this long without a refusal.
const CALM: Duration = Duration::from_secs(5);
/// How much of the best rate of answers is still believed a period later.
const FADING: f64 = 0.95;

/// Where a delay was seen.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    /// From a request's start to its answer.
    Acceptance,
    /// From there, through the bus and fanout, to the recipient's ingress.
    Transit,
}

/// The delays of one stage in one period.
#[derive(Clone, Copy)]
struct Delays {
    least: Duration,
    sum: Duration,
    count: u32,
}

/// Foresees the delay of a flood, which would otherwise show only once its first requests are through.
#[derive(Default)]
struct Backlog {
    in_progress: u32,
    /// Since the number in progress last stopped growing.
    growth: u32,
    /// The best of late, so that a short stall is not taken for a lack of capacity.
    answers_per_second: f64,
}

impl Backlog {
    /// Returns how long it would take to answer what has piled up.
    fn review(&mut self, in_progress: u32, taken: u32, elapsed: Duration) -> Duration {
        let added = in_progress.saturating_sub(std::mem::replace(&mut self.in_progress, in_progress));
        self.growth = if added == 0 { 0 } else { self.growth + added };
        let answered = f64::from(taken.saturating_sub(added)) / elapsed.as_secs_f64();
        self.answers_per_second = answered.max(self.answers_per_second * FADING).max(FLOOR);
        Duration::from_secs_f64(f64::from(self.growth) / self.answers_per_second)
    }
}

/// One limit, steered by the wait in one stage.
struct Limit {
    level: f64,
    least: f64,
    gain: f64,
    /// The part of the wait that shedding does not shorten.
    unavoidable: Duration,
    /// Whether it has refused a request in this period.
    was_reached: bool,
}

impl Limit {
    fn new(level: f64, least: f64, gain: f64) -> Self {
        Self { level: level.max(least), least, gain, unavoidable: Duration::ZERO, was_reached: false }
    }

    /// Returns the part of the wait that is due to a queue.
    fn steer(&mut self, waiting: Duration) -> Duration {
        // A wait that remains when all has been shed means that the path itself has become slower.
        self.unavoidable = if self.level == self.least { waiting } else { self.unavoidable.min(waiting) };
        let queued = waiting - self.unavoidable;
        let error = (queued.div_duration_f64(TARGET) - 1.0).min(1.0);
        // A limit that was not reached says nothing of the capacity.
        if std::mem::take(&mut self.was_reached) || error > 0.0 {
            let gain = match error {
                // With next to no queue there is nothing to overshoot.
                ..-0.6 => self.gain.max(SEARCH_GAIN),
                _ if waiting > INHERITED => self.gain / 5.0,
                _ => self.gain,
            };
            self.level = (self.level * (1.0 - gain * error)).max(self.least);
        }
        queued
    }
}

struct Limits {
    window: Limit,
    /// What the system is thought to manage in a second, and what is taken now.
    capacity: Limit,
    per_second: f64,
    last_refusal: Instant,
}

impl Limits {
    fn new(capacity: f64, now: Instant) -> Self {
        Self {
            window: Limit::new(capacity * (PERIOD + TARGET).as_secs_f64(), LEAST_WINDOW, WINDOW_GAIN),
            capacity: Limit::new(capacity, FLOOR, RATE_GAIN),
            per_second: capacity,
            last_refusal: now,
        }
    }

    /// `taken` counts this period's requests so far.
    fn refuses(&mut self, now: Instant, in_progress: u32, taken: u32) -> bool {
        let reached = match f64::from(taken) / PERIOD.as_secs_f64() {
            ..FLOOR => return false,
            rate if rate >= self.per_second => &mut self.capacity,
            _ if f64::from(in_progress) >= self.window.level => &mut self.window,
            _ => return false,
        };
        (reached.was_reached, self.last_refusal) = (true, now);
        true
    }

    fn steer(&mut self, stage: Stage, waiting: Duration) {
        match stage {
            Stage::Acceptance => _ = self.window.steer(waiting),
            Stage::Transit => {
                let excess = self.capacity.steer(waiting).as_secs_f64() - TARGET.as_secs_f64();
                self.per_second = self.capacity.level / (1.0 + excess / CATCH_UP.as_secs_f64());
            }
        }
    }
}

/// Decides from the observed delays whether an ordinary request is shed.
pub(crate) struct Throttle {
    intolerable: Duration,
    period_start: Instant,
    taken: u32,
    backlog: Backlog,
    delays: [Option<Delays>; 2],
    /// What each stage takes with no queue.
    quickest: [Duration; 2],
    late_periods: u32,
    limits: Option<Limits>,
}

impl Throttle {
    /// Nothing is shed until the least delay stays above `intolerable`, or is bound to.
    pub(super) fn new(intolerable: Duration, now: Instant) -> Self {
        Self {
            intolerable,
            period_start: now,
            taken: 0,
            backlog: Backlog::default(),
            delays: [None; 2],
            quickest: [Duration::MAX; 2],
            late_periods: 0,
            limits: None,
        }
    }

    pub(super) fn observe(&mut self, stage: Stage, delay: Duration) {
        let none = Delays { least: delay, sum: Duration::ZERO, count: 0 };
        let Delays { least, sum, count } = self.delays[stage as usize].unwrap_or(none);
        self.delays[stage as usize] = Some(Delays {
            least: least.min(delay),
            sum: sum.saturating_add(delay),
            count: count.saturating_add(1),
        });
        self.quickest[stage as usize] = self.quickest[stage as usize].min(delay);
    }

    /// When the request is to start, if it is taken. `in_progress` counts the ordinary ones that are not yet answered.
    pub(super) fn try_take(&mut self, now: Instant, in_progress: u32) -> Option<Instant> {
        if self.refuses(now, in_progress) {
            return None;
        }
        self.taken += 1;
        Some(if self.limits.is_some() { self.period_start + PERIOD } else { now })
    }

    /// For a request that will be shed if so, and otherwise goes on to [`Self::try_take`].
    pub(super) fn refuses(&mut self, now: Instant, in_progress: u32) -> bool {
        if now >= self.period_start + PERIOD {
            self.review(now, in_progress);
        }
        self.limits.as_mut().is_some_and(|limits| limits.refuses(now, in_progress, self.taken))
    }

    fn review(&mut self, now: Instant, in_progress: u32) {
        let elapsed = now - std::mem::replace(&mut self.period_start, now);
        let (taken, delays) = (std::mem::take(&mut self.taken), std::mem::take(&mut self.delays));
        self.limits.take_if(|limits| now >= limits.last_refusal + CALM);
        let foreseen = self.backlog.review(in_progress, taken, elapsed);
        let seen = delays.iter().flatten().map(|delays| delays.least).reduce(Duration::saturating_add);
        if foreseen.max(seen.unwrap_or_default()) > self.intolerable {
            self.late_periods = self.late_periods.saturating_add(1);
        } else if seen.is_some() {
            self.late_periods = 0;
        }
        let offered = f64::from(taken) / elapsed.as_secs_f64();
        if self.late_periods >= PATIENT_PERIODS && offered > FLOOR {
            // A flood's first answers are slowed by the work of taking it in.
            let capacity = (offered / 2.0).min(3.0 * self.backlog.answers_per_second);
            self.limits.get_or_insert_with(|| Limits::new(capacity, now));
        }
        for stage in [Stage::Acceptance, Stage::Transit] {
            if let (Some(limits), Some(Delays { sum, count, .. })) =
                (&mut self.limits, delays[stage as usize])
            {
                limits.steer(stage, (sum / count).saturating_sub(self.quickest[stage as usize]));
            }
        }
    }
}

#[cfg(test)]
mod tests;
