//! Invariant 3: the stored state of a group is right, and each client shows it.

use mcdata_fanout::engine::{Scope, Subject};
use mcdata_model::{GroupId, Urgency};

use crate::{clients::Display, world::World};

impl World {
    pub(super) fn check_beliefs(&mut self, group: &GroupId) {
        let state =
            self.store.groups.get(&Scope { group: group.clone(), user: None }).cloned().unwrap_or_default();
        let mut stored = Display::default();
        for subject in state.in_force() {
            match subject {
                Subject::Emergency => stored.urgency = Urgency::Emergency,
                Subject::ImminentPeril => stored.urgency = Urgency::ImminentPeril,
                Subject::Alert(user) => drop(stored.alerts.insert(user)),
            }
        }
        // Whether an imminent peril stands can depend on the order in which crossing letters are applied. The rest cannot.
        let mut truth = Display::default();
        self.checks
            .changes
            .iter()
            .filter(|letter| letter.group.as_ref() == Some(group))
            .for_each(|letter| truth.hear(letter));
        let essence = |display: &Display| (display.urgency == Urgency::Emergency, display.alerts.clone());
        if essence(&stored) != essence(&truth) {
            self.checks.complain(
                format!("3: the state of {group} is {stored:?}, and not {truth:?}"),
                &[group.as_str()],
            );
        }
        for handset in &self.handsets {
            let (shown, name) =
                (handset.displays.get(group).cloned().unwrap_or_default(), &handset.client.id);
            if shown != stored {
                let complaint = format!("3: {name} shows {shown:?} for {group}, which is in {stored:?}");
                self.checks.complain(complaint, &[name.as_str(), &format!("in {group}")]);
            }
        }
    }
}
