//! How many ordinary requests to take, once the system behind this process has fallen behind.
//!
//! It starts by the *least* delay seen in each period, as CoDel does: a burst delays some letters, and only a
//! standing queue delays them all. From then on it steers by the mean.
//!
//! There are two limits. One is on the requests in hand, which follows every change of speed at once, as TCP's
//! window does. The other is on the rate, since a letter that has been accepted is out of this process's sight.

use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(100);
/// A stall that has drained within this many periods sheds nothing.
const PATIENT_PERIODS: u32 = 5;
/// While shedding, letters are kept waiting this much longer than the quickest ever took, in the slower stage.
/// With less, batches are smaller and cost more. Urgent letters overtake this queue.
const TARGET: Duration = Duration::from_millis(200);
/// A queue beyond the target is worked off in about this time.
const CATCH_UP: Duration = Duration::from_millis(400);
/// The most that each limit changes in a period. More overshoots, and sooner for the rate, whose effect adds up.
const WINDOW_GAIN: f64 = 0.1;
const RATE_GAIN: f64 = 0.015;
const SEARCH_GAIN: f64 = 0.04;
/// Requests in a second that are always taken, so that a delay with another cause sheds little.
const FLOOR: f64 = 500.0;
const LEAST_WINDOW: f64 = 8.0;
/// The limits are lifted after this long without a refusal.
const CALM: Duration = Duration::from_secs(5);
/// What may be taken in this time is taken at its start. It then travels in large batches, which cost the least.
const ROUND: Duration = Duration::from_millis(25);

/// Where a delay was seen.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    /// From a request's arrival to its answer.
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

/// One limit, steered by the wait in one stage.
struct Dial {
    level: f64,
    least: f64,
    gain: f64,
    /// The part of the wait that shedding does not shorten.
    unavoidable: Duration,
    /// Whether it has refused a request in this period.
    was_reached: bool,
}

impl Dial {
    fn new(level: f64, least: f64, gain: f64) -> Self {
        Self { level, least, gain, unavoidable: Duration::ZERO, was_reached: false }
    }

    /// Returns the wait beyond the target.
    fn steer(&mut self, waiting: Duration) -> Duration {
        // A wait that remains when all has been shed means that the path itself has become slower.
        self.unavoidable = if self.level == self.least { waiting } else { self.unavoidable.min(waiting) };
        let queued = waiting - self.unavoidable;
        let (excess, was_reached) = (queued.saturating_sub(TARGET), std::mem::take(&mut self.was_reached));
        // A long queue is left to drain, and says nothing of the capacity. Nor does a limit that was not reached.
        if excess < 2 * CATCH_UP && (was_reached || !excess.is_zero()) {
            let error = (queued.div_duration_f64(TARGET) - 1.0).min(1.0);
            // With next to no queue there is nothing to overshoot.
            let gain = if error < -0.75 { self.gain.max(SEARCH_GAIN) } else { self.gain };
            self.level = (self.level * (1.0 - gain * error)).max(self.least);
        }
        excess
    }
}

struct Limits {
    window: Dial,
    /// A full window stays shut until it is half empty, so that requests go in crowds and not one by one.
    is_shut: bool,
    /// What the system is thought to manage in a second, and what is taken now.
    capacity: Dial,
    per_second: f64,
    round_end: Instant,
    taken_in_round: f64,
    last_refusal: Instant,
}

impl Limits {
    fn new(capacity: f64, now: Instant) -> Self {
        Self {
            window: Dial::new((capacity * TARGET.as_secs_f64()).max(LEAST_WINDOW), LEAST_WINDOW, WINDOW_GAIN),
            is_shut: false,
            capacity: Dial::new(capacity.max(FLOOR), FLOOR, RATE_GAIN),
            per_second: capacity,
            round_end: now,
            taken_in_round: 0.0,
            last_refusal: now,
        }
    }

    fn refuses(&mut self, now: Instant, in_hand: u32) -> bool {
        if now >= self.round_end {
            (self.round_end, self.taken_in_round) = (now + ROUND, 0.0);
        }
        self.is_shut = f64::from(in_hand) >= self.window.level * if self.is_shut { 0.5 } else { 1.0 };
        let reached = match self.taken_in_round / ROUND.as_secs_f64() {
            rate if rate < FLOOR => return false,
            rate if rate >= self.per_second => &mut self.capacity,
            _ if self.is_shut => &mut self.window,
            _ => return false,
        };
        (reached.was_reached, self.last_refusal) = (true, now);
        true
    }

    fn steer(&mut self, stage: Stage, waiting: Duration) {
        match stage {
            Stage::Acceptance => _ = self.window.steer(waiting),
            Stage::Transit => {
                let excess = self.capacity.steer(waiting);
                self.per_second = self.capacity.level / (1.0 + excess.div_duration_f64(CATCH_UP));
            }
        }
    }
}

pub(super) struct Throttle {
    intolerable: Duration,
    period_start: Instant,
    taken: u32,
    delays: [Option<Delays>; 2],
    /// What each stage takes with no queue.
    quickest: [Duration; 2],
    late_periods: u32,
    limits: Option<Limits>,
}

impl Throttle {
    /// Nothing is shed until the least delay stays above `intolerable`.
    pub(super) fn new(intolerable: Duration, now: Instant) -> Self {
        let (delays, quickest) = ([None; 2], [Duration::MAX; 2]);
        Self { intolerable, period_start: now, taken: 0, delays, quickest, late_periods: 0, limits: None }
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

    /// `in_hand` counts the ordinary requests that have been taken and not answered.
    pub(super) fn try_take(&mut self, now: Instant, in_hand: u32) -> bool {
        if self.refuses(now, in_hand) {
            return false;
        }
        if let Some(limits) = &mut self.limits {
            limits.taken_in_round += 1.0;
        }
        self.taken += 1;
        true
    }

    /// For a request that will be shed if so, and otherwise goes on to [`Self::try_take`].
    pub(super) fn refuses(&mut self, now: Instant, in_hand: u32) -> bool {
        if now >= self.period_start + PERIOD {
            self.review(now);
        }
        self.limits.as_mut().is_some_and(|limits| limits.refuses(now, in_hand))
    }

    fn review(&mut self, now: Instant) {
        let taken = f64::from(std::mem::take(&mut self.taken)) / (now - self.period_start).as_secs_f64();
        self.period_start = now;
        self.limits.take_if(|limits| now >= limits.last_refusal + CALM);
        let delays = std::mem::take(&mut self.delays);
        let Some(least) = delays.iter().flatten().map(|delays| delays.least).reduce(Duration::saturating_add)
        else {
            return;
        };
        self.late_periods = if least > self.intolerable { self.late_periods.saturating_add(1) } else { 0 };
        if self.late_periods >= PATIENT_PERIODS && taken > FLOOR {
            self.limits.get_or_insert_with(|| Limits::new(taken / 2.0, now));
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
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const STAGES: [Stage; 2] = [Stage::Acceptance, Stage::Transit];

    /// A queue in one stage. Its functions take the number of the millisecond.
    #[derive(Clone, Copy)]
    struct System {
        stage: Stage,
        serves: fn(usize) -> usize,
        /// What the stage takes besides the queue.
        path_ms: fn(usize) -> u64,
    }

    impl System {
        fn steady(stage: Stage) -> Self {
            Self { stage, serves: |_| 4, path_ms: |_| 0 }
        }

        /// For each second: served, refused, the longest wait in the queue.
        fn simulate(self, offered_per_ms: &[usize]) -> Vec<(usize, usize, Duration)> {
            let mut now = Instant::now();
            let mut throttle = Throttle::new(Duration::from_millis(500), now);
            let (mut queue, mut path) = (VecDeque::new(), VecDeque::new());
            let second = |(second, offered): (usize, &usize)| {
                let (mut served, mut refused, mut longest) = (0, 0, Duration::ZERO);
                for ms in (1000 * second..).take(1000) {
                    now += Duration::from_millis(1);
                    for _ in 0..*offered {
                        let in_hand = match self.stage {
                            Stage::Acceptance => (queue.len() + path.len()) as u32,
                            Stage::Transit => 0,
                        };
                        if throttle.try_take(now, in_hand) { queue.push_back(now) } else { refused += 1 }
                    }
                    for taken_at in queue.drain(..queue.len().min((self.serves)(ms))) {
                        path.push_back((taken_at, now + Duration::from_millis((self.path_ms)(ms))));
                        (served, longest) = (served + 1, longest.max(now - taken_at));
                    }
                    while let Some((taken_at, _)) = path.pop_front_if(|(_, done_at)| *done_at <= now) {
                        throttle.observe(self.stage, now - taken_at);
                    }
                }
                (served, refused, longest)
            };
            offered_per_ms.iter().enumerate().map(second).collect()
        }
    }

    #[test]
    fn five_times_the_capacity_keeps_it_busy_with_a_short_queue_and_then_nothing_is_shed() {
        for system in
            STAGES.map(System::steady).into_iter().flat_map(|s| [s, System { path_ms: |_| 80, ..s }])
        {
            let seconds = system.simulate(&[[20; 30], [3; 30]].concat());
            let settled = &seconds[20..30];
            assert!(
                settled.iter().all(|(served, _, delay)| *served > 3600 && *delay < 2 * TARGET),
                "{seconds:?}"
            );
            assert!(seconds[32..].iter().all(|(_, refused, _)| *refused == 0));
        }
    }

    #[test]
    fn a_capacity_that_keeps_halving_is_used_to_the_full_with_a_short_queue() {
        let system = System { serves: |ms| [4, 2][ms / 250 % 2], ..System::steady(Stage::Acceptance) };
        let seconds = system.simulate(&[20; 30]);
        let is_good = |(served, _, delay): &(_, _, Duration)| *served > 2900 && *delay < 2 * TARGET;
        assert!(seconds[15..].iter().all(is_good), "{seconds:?}");
    }

    #[test]
    fn shedding_ends_although_the_path_has_become_slower_for_good() {
        for stage in STAGES {
            let system = System { path_ms: |ms| if ms < 10_000 { 0 } else { 400 }, ..System::steady(stage) };
            let seconds = system.simulate(&[vec![20; 20], vec![3; 40]].concat());
            assert!(seconds[50..].iter().all(|(_, refused, _)| *refused == 0), "{seconds:?}");
        }
    }

    #[test]
    fn a_burst_that_soon_drains_is_not_shed() {
        for stage in STAGES {
            assert!(
                System::steady(stage).simulate(&[3, 5, 3, 5, 1]).iter().all(|(_, refused, _)| *refused == 0)
            );
        }
    }
}
