//! Invariant 2: letters arrive in order, and once.

use std::time::Duration;

use mcdata_model::Letter;

use super::target_of;
use crate::world::World;

/// How long a group's letter waits for a client to get its copies of the sender's earlier held letters.
const COPY_WAIT: Duration = Duration::from_secs(2);

impl World {
    /// Invariants 2 and 4, as a letter arrives.
    pub(crate) fn arrived(&mut self, index: usize, letter: &Letter) {
        self.totals.arrivals += 1;
        let (client, now) = (self.handsets[index].client.clone(), self.now());
        let (names, target) = ([letter.id.as_str()], target_of(letter, &client.user, Some(&client.id)));
        let Some(accepted) = self.checks.accepted.get_mut(&letter.id) else { return };
        let own = (client.user.clone(), Some(client.id.clone()));
        let (is_first, is_twice) = (!accepted.arrived.contains(&target), accepted.arrived.contains(&own));
        let is_sent_anew = accepted.letter.accepted_at + letter.terms.duplicate_window <= letter.accepted_at;
        let has_failed = accepted.refused_by.contains(&client)
            || accepted.failed.iter().any(|(failed, _)| *failed == target);
        accepted.arrived.extend([target, own.clone()]);
        // A cancellation that one process has left out may still be delivered by one that has lost its partition.
        let (number, is_unordered) =
            (accepted.number, accepted.is_unordered || has_failed || self.checks.is_overtaken(letter));
        self.totals.arrived_twice += u64::from(is_twice);
        if is_twice && !is_sent_anew && !self.has_faults {
            self.checks.complain(
                format!("2: {} arrived twice at {} with no fault", letter.id, client.id),
                &[names[0], client.id.as_str()],
            );
        }
        if letter.wants_reports() && !letter.rank().is_urgent() && !self.checks.recorded.contains(&letter.id)
        {
            self.checks.complain(
                format!("1: {} arrived before its reports could be matched to it", letter.id),
                &names,
            );
        }
        if !is_twice && !is_unordered {
            let latest = self
                .checks
                .latest
                .insert((letter.sender.clone(), letter.rank(), own), (number, letter.id.clone(), now));
            // After a fault, a held letter that one client has had may come again for another.
            if let Some((_, later, at)) =
                latest.filter(|(latest, ..)| *latest > number && (is_first || !self.has_faults))
            {
                self.checks.overtaken.push((letter.id.clone(), (later, at), client.clone()));
            }
            if is_first {
                self.check_promptness(index, letter);
            }
        }
    }

    pub(super) fn check_order(&mut self) {
        for (id, (later, arrived_at), client) in std::mem::take(&mut self.checks.overtaken) {
            let accepted = &self.checks.accepted[&id];
            let target = target_of(&accepted.letter, &client.user, Some(&client.id));
            // After a crash, a letter that had been given up may get a second chance, behind later ones.
            let is_second_chance = accepted.given_up.contains(&target);
            // A group's letter waits only so long for a client to get its copies of held letters.
            let overtaker = &self.checks.accepted[&later].letter;
            let has_waited = overtaker.accepted_at + COPY_WAIT <= arrived_at;
            let is_late_copy = target.1.is_none()
                && overtaker.group.is_some()
                && (has_waited || !accepted.named.contains(&client.id));
            let is_excused = self.has_faults && (is_second_chance || is_late_copy);
            if !is_excused && !accepted.lost_copies.contains(&client.id) {
                self.checks.complain(
                    format!("2: {later} overtook {id} at {}", client.id),
                    &[id.as_str(), later.as_str()],
                );
            }
        }
    }
}
