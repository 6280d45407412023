//! One run: its settings, its clock and its events.

use std::{collections::BTreeMap, ops::Add, time::Duration};

use mcdata_model::{Letter, Terms, Timestamp};

use crate::{
    bus::Bus, checks::Checks, clients::Handset, dice::Dice, processes::Processes, store::Store,
    traffic::Traffic,
};

const START: u64 = 1_000_000;
/// A run that is still busy this long after its traffic and its letters' lifetime has failed to settle.
const SETTLING_TIME: u64 = 600_000;

/// A letter's indicators, for the history.
pub(crate) fn told(letter: &Letter) -> String {
    let flags = letter.indicators;
    let each = [("emergency", flags.emergency), ("peril", flags.imminent_peril), ("alert", flags.alert)];
    let group = letter.group.as_ref().map(|group| format!(" in {group}"));
    group
        .into_iter()
        .chain(each.into_iter().filter_map(|(name, flag)| Some(format!(" {name}={}", flag?))))
        .collect()
}

/// Writes a line of history, if this run keeps one.
macro_rules! note {
    ($world:expr, $($text:tt)*) => {
        if $world.keeps_history {
            let line = format!("{:>9.3}  {}", $world.elapsed() as f64 / 1000.0, format_args!($($text)*));
            $world.history.push(line);
        }
    };
}
pub(crate) use note;

macro_rules! totals {
    ($($field:ident),*) => {
        #[derive(Debug, Clone, Copy, Default)]
        pub(crate) struct Totals {
            $(pub(crate) $field: u64,)*
        }

        impl Add for Totals {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self { $($field: self.$field + other.$field,)* }
            }
        }
    };
}

totals!(
    letters,
    arrivals,
    parked,
    expired,
    refused,
    evicted,
    duplicates_dropped,
    arrived_twice,
    notices,
    faults
);

type Event = Box<dyn FnOnce(&mut World)>;

pub(crate) struct World {
    pub(crate) dice: Dice,
    pub(crate) terms: Terms,
    /// Without faults, clients still come and go, but no process dies and no answer is lost.
    pub(crate) has_faults: bool,
    /// Until then there are faults, and clients misbehave.
    pub(crate) is_stormy: bool,
    pub(crate) handsets: Vec<Handset>,
    pub(crate) traffic: Traffic,
    pub(crate) bus: Bus,
    pub(crate) store: Store,
    pub(crate) processes: Processes,
    pub(crate) checks: Checks,
    pub(crate) totals: Totals,
    pub(crate) keeps_history: bool,
    pub(crate) history: Vec<String>,
    now: u64,
    events: BTreeMap<(u64, u64), Event>,
    serial: u64,
}

impl World {
    pub(crate) fn run(seed: u64, letters: u64, keeps_history: bool) -> Self {
        let mut dice = Dice(seed);
        let is_tight = dice.one_in(6);
        let terms = Terms {
            lifetime: Duration::from_secs(dice.pick(&[15, 60, 600])),
            duplicate_window: Duration::from_secs(300),
            hunt_timeout: Duration::from_secs(3),
            mailbox_capacity: dice.pick(&[6, 20, 1000]),
            mailbox_bytes: dice.pick(&[30_000, 1 << 26, 1 << 26]),
            sender_bytes: if is_tight { 40_000 } else { 1 << 33 },
            store_bytes: if is_tight { 100_000 } else { 1 << 34 },
            ..Terms::default()
        };
        let mut world = Self {
            terms,
            has_faults: !dice.one_in(3),
            is_stormy: true,
            handsets: Vec::new(),
            traffic: Traffic::default(),
            bus: Bus::new(dice.within(1..=3) as usize),
            store: Store::default(),
            processes: Processes::default(),
            checks: Checks::default(),
            totals: Totals::default(),
            keeps_history,
            history: Vec::new(),
            now: START,
            events: BTreeMap::new(),
            serial: 0,
            dice,
        };
        note!(world, "FAULTS: {}; {:?}", world.has_faults, world.terms);
        world.start_processes();
        world.start_handsets();
        world.start_faults();
        world.after(200, move |world| world.send_traffic(letters));
        let mut deadline = u64::MAX;
        while let Some(((at, _), event)) =
            world.events.pop_first().filter(|_| world.checks.complaints.is_empty())
        {
            if !world.is_stormy {
                deadline = deadline.min(at + terms.lifetime.as_millis() as u64 + SETTLING_TIME);
            }
            if at > deadline {
                world.checks.complain("the run does not settle".into(), &[""]);
            }
            world.now = at;
            event(&mut world);
        }
        world.check_the_end();
        world
    }

    pub(crate) fn now(&self) -> Timestamp {
        Timestamp(self.now)
    }

    pub(crate) fn elapsed(&self) -> u64 {
        self.now - START
    }

    pub(crate) fn serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Events for the same time happen in the order in which they were made.
    pub(crate) fn at(&mut self, time: Timestamp, event: impl FnOnce(&mut Self) + 'static) {
        let key = (time.0.max(self.now), self.serial());
        self.events.insert(key, Box::new(event));
    }

    pub(crate) fn after(&mut self, millis: u64, event: impl FnOnce(&mut Self) + 'static) {
        self.at(Timestamp(self.now + millis), event);
    }

    /// How long one message between two machines takes. Among faults it is sometimes long.
    pub(crate) fn latency(&mut self) -> u64 {
        let longest = if self.is_unlucky(40) { 700 } else { 3 };
        self.dice.within(0..=longest)
    }

    /// Whether a small fault, such as a lost answer, happens now.
    pub(crate) fn is_unlucky(&mut self, odds: u64) -> bool {
        self.has_faults && self.is_stormy && self.dice.one_in(odds)
    }
}
