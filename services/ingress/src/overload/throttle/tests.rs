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
        let (mut queue, mut path) = (VecDeque::<Instant>::new(), VecDeque::new());
        let second = |(second, offered): (usize, &usize)| {
            let (mut served, mut refused, mut longest) = (0, 0, Duration::ZERO);
            for ms in (1000 * second..).take(1000) {
                now += Duration::from_millis(1);
                for _ in 0..*offered {
                    let in_progress = match self.stage {
                        Stage::Acceptance => (queue.len() + path.len()) as u32,
                        Stage::Transit => 0,
                    };
                    match throttle.try_take(now, in_progress) {
                        Some(starts_at) => queue.push_back(starts_at),
                        None => refused += 1,
                    }
                }
                for _ in 0..(self.serves)(ms) {
                    let Some(started_at) = queue.pop_front_if(|starts_at| *starts_at <= now) else { break };
                    path.push_back((started_at, now + Duration::from_millis((self.path_ms)(ms))));
                    (served, longest) = (served + 1, longest.max(now - started_at));
                }
                while let Some((started_at, _)) = path.pop_front_if(|(_, done_at)| *done_at <= now) {
                    throttle.observe(self.stage, now - started_at);
                }
            }
            (served, refused, longest)
        };
        offered_per_ms.iter().enumerate().map(second).collect()
    }
}

#[test]
fn five_times_the_capacity_keeps_it_busy_with_a_short_queue_and_then_nothing_is_shed() {
    for system in STAGES.map(System::steady).into_iter().flat_map(|s| [s, System { path_ms: |_| 80, ..s }]) {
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
        assert!(System::steady(stage).simulate(&[3, 5, 3, 5, 1]).iter().all(|(_, refused, _)| *refused == 0));
    }
}

#[test]
fn a_flood_is_shed_within_its_first_second_and_never_leaves_the_system_idle() {
    let seconds = System::steady(Stage::Acceptance).simulate(&[1, 20, 20, 20, 20, 20, 20]);
    assert!(seconds[1].1 > 5000, "{seconds:?}");
    assert!(seconds[1..].iter().all(|(served, _, _)| *served > 3600), "{seconds:?}");
}

#[test]
fn a_short_stall_under_a_steady_load_sheds_nothing() {
    let serves = |ms| if (2000..2600).contains(&ms) { 0 } else { 10 };
    let seconds = System { serves, ..System::steady(Stage::Acceptance) }.simulate(&[5; 6]);
    assert!(seconds.iter().all(|(_, refused, _)| *refused == 0), "{seconds:?}");
}

#[test]
fn requests_start_at_once_until_some_are_shed_and_then_together() {
    let start = Instant::now();
    let mut throttle = Throttle::new(Duration::from_millis(500), start);
    let mut take = |tick: u32| {
        let now = start + Duration::from_micros(100) * tick;
        throttle.try_take(now, tick).map(|starts_at| (now, starts_at))
    };
    assert!((0..1000).map(&mut take).all(|taken| taken.is_some_and(|(now, starts_at)| starts_at == now)));
    let mut starts: Vec<_> =
        (1000..20_000).filter_map(take).map(|(_, starts_at)| starts_at - start).collect();
    starts.retain(|starts_at| *starts_at > 17 * PERIOD);
    starts.dedup();
    assert_eq!(starts, [18, 19, 20].map(|periods| periods * PERIOD));
}
