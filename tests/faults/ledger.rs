//! What the clients know: what the server accepted from them, and what they took from it.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use uuid::Uuid;

/// A message, or one user's report on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Item {
    Message(Uuid),
    Report(Uuid, usize),
}

/// The letters among which order is promised.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Class {
    Ordinary,
    Emergency,
    /// Aggregation may reorder these.
    Report,
}

struct Entry {
    sender: usize,
    class: Class,
    /// Rises with each item. A sender starts on one only when its last has been accepted.
    number: usize,
    first_sent: Instant,
    awaited_by: Vec<usize>,
    taken_by: Vec<usize>,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tally {
    /// A group message counts once.
    pub(crate) messages: usize,
    pub(crate) emergencies: usize,
    pub(crate) reports: usize,
    pub(crate) first_arrivals: usize,
    pub(crate) duplicates: usize,
    pub(crate) out_of_order: usize,
    /// Arrivals of what no one sent to that user.
    pub(crate) strays: usize,
    pub(crate) moves: usize,
    pub(crate) refused_moves: usize,
    /// The messages that were waiting when their users had moved, and the longest that a user took to get its own.
    pub(crate) waited_for_moves: usize,
    pub(crate) slowest_catch_up: Duration,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) tally: Tally,
    pub(crate) first_duplicate: Option<String>,
    entries: HashMap<Item, Entry>,
    /// Accepted, and still awaited by someone.
    owed: BTreeSet<(usize, Item)>,
    /// By sender, class and recipient.
    highest_arrived: HashMap<(usize, Class, usize), usize>,
    /// By sender: when it first sent the latest of its messages that all their recipients have.
    latest_complete: HashMap<usize, Instant>,
}

impl Ledger {
    /// Before the first attempt, because an item can arrive before its sender hears that it was accepted.
    pub(crate) fn sending(&mut self, item: Item, sender: usize, class: Class, recipients: Vec<usize>) {
        let (number, first_sent) = (self.entries.len(), Instant::now());
        let entry = Entry { sender, class, number, first_sent, awaited_by: recipients, taken_by: Vec::new() };
        self.entries.insert(item, entry);
    }

    pub(crate) fn accepted(&mut self, item: Item) {
        let entry = &self.entries[&item];
        self.tally.reports += usize::from(entry.class == Class::Report);
        self.tally.messages += usize::from(entry.class != Class::Report);
        self.tally.emergencies += usize::from(entry.class == Class::Emergency);
        if !entry.awaited_by.is_empty() {
            self.owed.insert((entry.number, item));
        }
    }

    /// Returns whether this is the item's first arrival at this user.
    pub(crate) fn arrived(&mut self, item: Item, user: usize) -> bool {
        let is_for_user =
            |entry: &&mut Entry| entry.awaited_by.contains(&user) || entry.taken_by.contains(&user);
        let Some(entry) = self.entries.get_mut(&item).filter(is_for_user) else {
            self.tally.strays += 1;
            return false;
        };
        if entry.taken_by.contains(&user) {
            self.tally.duplicates += 1;
            self.first_duplicate.get_or_insert_with(|| {
                format!(
                    "{:?} from {} to {user}, after {:.1?}",
                    entry.class,
                    entry.sender,
                    entry.first_sent.elapsed()
                )
            });
            return false;
        }
        self.tally.first_arrivals += 1;
        entry.awaited_by.retain(|other| *other != user);
        entry.taken_by.push(user);
        if entry.awaited_by.is_empty() {
            self.owed.remove(&(entry.number, item));
        }
        if entry.class != Class::Report {
            let highest = self.highest_arrived.entry((entry.sender, entry.class, user)).or_default();
            if *highest > entry.number {
                println!(
                    "out of order: {:?} {} after {highest}, from {} to {user}",
                    entry.class, entry.number, entry.sender
                );
                self.tally.out_of_order += 1;
            }
            *highest = entry.number.max(*highest);
            if entry.awaited_by.is_empty() && entry.class == Class::Ordinary {
                let latest = self.latest_complete.entry(entry.sender).or_insert(entry.first_sent);
                *latest = entry.first_sent.max(*latest);
            }
        }
        true
    }

    /// Whether each of the senders has got a message through that it first sent after `moment`, and every
    /// message from before has arrived.
    pub(crate) fn has_resumed(&self, moment: Instant, senders: usize) -> bool {
        self.latest_complete.values().filter(|sent| **sent > moment).count() == senders
            && !self.owed().any(|entry| entry.class != Class::Report && entry.first_sent <= moment)
    }

    /// The accepted messages that the user does not have. Reports are left out, since they are aggregated first.
    pub(crate) fn waiting_for(&self, user: usize) -> Vec<Item> {
        let items = self.owed.iter().map(|(_, item)| *item).filter(|item| matches!(item, Item::Message(_)));
        items.filter(|item| self.entries[item].awaited_by.contains(&user)).collect()
    }

    pub(crate) fn has_taken(&self, user: usize, items: &[Item]) -> bool {
        items.iter().all(|item| self.entries[item].taken_by.contains(&user))
    }

    /// A user that has moved has all the messages that were waiting for it.
    pub(crate) fn caught_up(&mut self, messages: usize, after: Duration) {
        self.tally.moves += 1;
        self.tally.waited_for_moves += messages;
        self.tally.slowest_catch_up = after.max(self.tally.slowest_catch_up);
    }

    /// One line for each accepted item that someone still awaits.
    pub(crate) fn missing(&self) -> Vec<String> {
        let describe = |Entry { class, number, sender, awaited_by, first_sent, .. }: &Entry| {
            format!(
                "{class:?} {number} from {sender} to {awaited_by:?}, sent {:.0?} ago",
                first_sent.elapsed()
            )
        };
        self.owed().map(describe).collect()
    }

    fn owed(&self) -> impl Iterator<Item = &Entry> {
        self.owed.iter().map(|(_, item)| &self.entries[item])
    }
}

mod tests {
    use super::*;

    fn send(ledger: &mut Ledger, class: Class, recipients: &[usize]) -> Item {
        let item = Item::Message(Uuid::new_v4());
        ledger.sending(item, 0, class, recipients.into());
        ledger.accepted(item);
        item
    }

    #[test]
    fn a_message_is_missing_until_every_recipient_has_it() {
        let mut ledger = Ledger::default();
        let item = send(&mut ledger, Class::Ordinary, &[1, 2]);
        for user in [1, 1, 3] {
            ledger.arrived(item, user);
        }
        assert_eq!((ledger.missing().len(), ledger.tally.duplicates, ledger.tally.strays), (1, 1, 1));
        ledger.arrived(item, 2);
        assert!(ledger.missing().is_empty());
    }

    #[test]
    fn only_overtaking_within_a_class_is_out_of_order() {
        let mut ledger = Ledger::default();
        let [first, second, urgent] =
            [Class::Ordinary, Class::Ordinary, Class::Emergency].map(|class| send(&mut ledger, class, &[1]));
        ledger.arrived(urgent, 1);
        ledger.arrived(second, 1);
        assert_eq!(ledger.tally.out_of_order, 0);
        ledger.arrived(first, 1);
        assert_eq!(ledger.tally.out_of_order, 1);
    }

    #[test]
    fn delivery_has_not_resumed_while_an_earlier_message_is_owed() {
        let mut ledger = Ledger::default();
        let earlier = send(&mut ledger, Class::Ordinary, &[1]);
        let moment = Instant::now();
        std::thread::sleep(std::time::Duration::from_millis(1));
        let later = send(&mut ledger, Class::Ordinary, &[2]);
        ledger.arrived(later, 2);
        assert!(!ledger.has_resumed(moment, 1));
        ledger.arrived(earlier, 1);
        assert!(ledger.has_resumed(moment, 1) && !ledger.has_resumed(moment, 2));
    }
}
