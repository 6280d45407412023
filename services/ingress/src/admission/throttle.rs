//! How many ordinary requests to take in a second, once the system behind this process has fallen behind.
//!
//! It starts by the *least* delay seen in each period, as CoDel does: a burst delays some letters, and only a
//! standing queue delays them all. From then on it steers by the mean, which is what urgent letters feel too.

use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(100);
/// A stall that has drained within this many periods sheds nothing.
const PATIENT_PERIODS: u32 = 5;
/// While shedding, letters are kept waiting about this much longer than the quickest ever took.
const TARGET: Duration = Duration::from_millis(28);
/// A queue beyond the target is worked off in about this time.
const CATCH_UP: Duration = Duration::from_millis(200);
/// The most that the estimate of the capacity changes in a period. More overshoots, since the delay is seen late.
const GAIN: f64 = 0.015;
/// Requests in a second that are always taken, so that a delay with another cause sheds little.
const FLOOR: f64 = 500.0;
/// The limit is lifted after this long without a refusal.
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

struct Limit {
    /// What the system is thought to manage in a second, and what is taken now.
    capacity: f64,
    per_second: f64,
    /// The part of the wait that shedding does not shorten.
    unavoidable: Duration,
    round_end: Instant,
    left_in_round: u32,
    last_refusal: Instant,
}

impl Limit {
    fn new(capacity: f64, now: Instant) -> Self {
        Self {
            capacity,
            per_second: capacity,
            unavoidable: Duration::ZERO,
            round_end: now,
            left_in_round: 0,
            last_refusal: now,
        }
    }

    fn refuses(&mut self, now: Instant) -> bool {
        if now >= self.round_end {
            (self.round_end, self.left_in_round) =
                (now + ROUND, (self.per_second * ROUND.as_secs_f64()).ceil() as u32);
        }
        if self.left_in_round == 0 {
            self.last_refusal = now;
        }
        self.left_in_round == 0
    }

    fn steer(&mut self, waiting: Duration) {
        // A wait that remains when all has been shed means that the path itself has become slower.
        self.unavoidable = if self.capacity == FLOOR { waiting } else { self.unavoidable.min(waiting) };
        let queued = waiting - self.unavoidable;
        let excess = queued.saturating_sub(TARGET);
        // A long queue is left to drain, and says nothing of the capacity.
        if excess < 2 * CATCH_UP {
            let error = (queued.div_duration_f64(TARGET) - 1.0).min(1.0);
            self.capacity = (self.capacity * (1.0 - GAIN * error)).max(FLOOR);
        }
        self.per_second = (self.capacity / (1.0 + excess.div_duration_f64(CATCH_UP))).max(FLOOR);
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
    limit: Option<Limit>,
}

impl Throttle {
    /// Nothing is shed until the least delay stays above `intolerable`.
    pub(super) fn new(intolerable: Duration, now: Instant) -> Self {
        let (delays, quickest) = ([None; 2], [Duration::MAX; 2]);
        Self { intolerable, period_start: now, taken: 0, delays, quickest, late_periods: 0, limit: None }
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

    pub(super) fn try_take(&mut self, now: Instant) -> bool {
        if self.refuses(now) {
            return false;
        }
        if let Some(limit) = &mut self.limit {
            limit.left_in_round -= 1;
        }
        self.taken += 1;
        true
    }

    /// For a request that will be shed if so, and otherwise goes on to [`Self::try_take`].
    pub(super) fn refuses(&mut self, now: Instant) -> bool {
        if now >= self.period_start + PERIOD {
            self.review(now);
        }
        self.limit.as_mut().is_some_and(|limit| limit.refuses(now))
    }

    fn review(&mut self, now: Instant) {
        let taken = f64::from(std::mem::take(&mut self.taken)) / (now - self.period_start).as_secs_f64();
        self.period_start = now;
        self.limit.take_if(|limit| now >= limit.last_refusal + CALM);
        let stages = std::mem::take(&mut self.delays).into_iter().zip(self.quickest);
        let of_stage = |(delays, quickest): (Option<Delays>, Duration)| {
            delays.map(|delays| (delays.least, (delays.sum / delays.count).saturating_sub(quickest)))
        };
        let Some((least, waiting)) =
            stages.filter_map(of_stage).reduce(|one, other| (one.0 + other.0, one.1 + other.1))
        else {
            return;
        };
        self.late_periods = if least > self.intolerable { self.late_periods.saturating_add(1) } else { 0 };
        if self.late_periods >= PATIENT_PERIODS && taken > FLOOR {
            self.limit.get_or_insert_with(|| Limit::new(taken / 2.0, now));
        }
        if let Some(limit) = &mut self.limit {
            limit.steer(waiting);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Offers a load to a queue that serves 4 a millisecond, on a path that takes `path_ms(second)` besides.
    /// For each second: served, refused, the longest wait in the queue.
    fn simulate(offered_per_ms: &[usize], path_ms: fn(usize) -> u64) -> Vec<(usize, usize, Duration)> {
        let mut now = Instant::now();
        let (mut throttle, mut queue) = (Throttle::new(Duration::from_millis(500), now), VecDeque::new());
        let second = |(second, offered): (usize, &usize)| {
            let (mut served, mut refused, mut longest) = (0, 0, Duration::ZERO);
            for _ in 0..1000 {
                now += Duration::from_millis(1);
                for _ in 0..*offered {
                    if throttle.try_take(now) { queue.push_back(now) } else { refused += 1 }
                }
                for taken_at in queue.drain(..queue.len().min(4)) {
                    throttle.observe(Stage::Transit, now - taken_at + Duration::from_millis(path_ms(second)));
                    (served, longest) = (served + 1, longest.max(now - taken_at));
                }
            }
            (served, refused, longest)
        };
        offered_per_ms.iter().enumerate().map(second).collect()
    }

    #[test]
    fn five_times_the_capacity_keeps_it_busy_with_a_short_queue_and_then_nothing_is_shed() {
        for path_ms in [|_| 0, |_| 80] {
            let seconds = simulate(&[[20; 30], [3; 30]].concat(), path_ms);
            let settled = &seconds[20..30];
            assert!(
                settled.iter().all(|(served, _, delay)| *served > 3600 && delay.as_millis() < 100),
                "{seconds:?}"
            );
            assert!(seconds[32..].iter().all(|(_, refused, _)| *refused == 0));
        }
    }

    #[test]
    fn shedding_ends_although_the_path_has_become_slower_for_good() {
        let seconds =
            simulate(&[vec![20; 20], vec![3; 40]].concat(), |second| if second < 10 { 0 } else { 80 });
        assert!(seconds[50..].iter().all(|(_, refused, _)| *refused == 0), "{seconds:?}");
    }

    #[test]
    fn a_burst_that_soon_drains_is_not_shed() {
        assert!(simulate(&[3, 5, 3, 5, 1], |_| 0).iter().all(|(_, refused, _)| *refused == 0));
    }
}
