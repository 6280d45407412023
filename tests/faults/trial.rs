//! A rig with users at work on it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use mcdata_client::Issuer;
use tokio::{sync::watch, task::JoinSet};

use crate::{
    dice::Dice,
    ledger::Tally,
    rig::{BINARY, PATIENCE, Rig, Topology, until, within},
    schedule::setting,
    user::{self, Behaviour, USERS, User, World},
};

pub(crate) struct Trial {
    users: JoinSet<()>,
    behaviours: Vec<watch::Sender<Behaviour>>,
    busy: Vec<watch::Receiver<bool>>,
    pub(crate) world: Arc<World>,
    pub(crate) dice: Dice,
    pub(crate) rig: Rig,
}

impl Trial {
    /// `rate` is in messages a second. Fewer are sent while the server is slow to accept them.
    pub(crate) async fn start(topology: Topology, seed: u64, rate: u32) -> Self {
        Self::start_with(&setting("BINARY", BINARY.to_owned()), &user::resources(), topology, seed, rate)
            .await
    }

    /// The services run `binary`, and `resources` must include those of the users.
    pub(crate) async fn start_with(
        binary: &str,
        resources: &str,
        topology: Topology,
        seed: u64,
        rate: u32,
    ) -> Self {
        let (issuer, mut dice) = (Issuer::generate().unwrap(), Dice(seed));
        let rig = Rig::start(topology, binary, resources, issuer.jwks()).await;
        let world = Arc::new(World {
            ledger: Default::default(),
            weather: Arc::default(),
            issuer,
            sip: rig.services.sip,
            api: rig.services.api,
            interval: Duration::from_secs(USERS as u64) / rate,
            started: Default::default(),
            enough: Default::default(),
        });
        let (mut users, mut behaviours, mut busy) = (JoinSet::new(), Vec::new(), Vec::new());
        for number in 0..USERS {
            let (behaviour, is_busy) = (watch::channel(Behaviour::Normal), watch::channel(true));
            let own_dice = Dice(dice.below(usize::MAX) as u64);
            let user = User {
                number,
                world: world.clone(),
                behaviour: behaviour.1,
                dice: own_dice.into(),
                is_busy: is_busy.0,
            };
            users.spawn(user.run());
            behaviours.push(behaviour.0);
            busy.push(is_busy.1);
        }
        let mut trial = Self { users, behaviours, busy, world, dice, rig };
        until("everyone to log on", async || trial.is_idle()).await;
        trial.world.started.cancel();
        trial.resumption().await;
        trial
    }

    pub(crate) fn tally(&self) -> Tally {
        self.world.ledger.lock().tally
    }

    /// Has a quarter of the users behave so, and the rest normally.
    pub(crate) fn afflict(&mut self, behaviour: Behaviour) {
        self.dice.shuffle(&mut self.behaviours);
        for (index, user) in self.behaviours.iter().enumerate() {
            user.send_replace(if index < USERS / 4 { behaviour } else { Behaviour::Normal });
        }
    }

    /// How long from now until all that was accepted has arrived, and every user has got a new message through.
    pub(crate) async fn resumption(&mut self) -> Duration {
        let (moment, ledger) = (Instant::now(), &self.world.ledger);
        let resumed = within(PATIENCE, async || ledger.lock().has_resumed(moment, USERS)).await;
        assert!(self.users.try_join_next().is_none(), "a user has crashed");
        let missing = ledger.lock().missing();
        assert!(
            resumed,
            "delivery did not resume; {} missing, from {:#?}",
            missing.len(),
            &missing[..missing.len().min(10)]
        );
        moment.elapsed()
    }

    /// Ends the traffic, and returns what was accepted and has still not arrived after `patience`.
    pub(crate) async fn finish(&self, patience: Duration) -> Vec<String> {
        self.world.enough.cancel();
        until("the last message to be accepted", async || self.is_idle()).await;
        within(patience, async || self.is_idle() && self.world.ledger.lock().missing().is_empty()).await;
        self.world.ledger.lock().missing()
    }

    fn is_idle(&self) -> bool {
        self.busy.iter().all(|is_busy| !*is_busy.borrow())
    }
}
