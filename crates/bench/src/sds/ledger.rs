//! Records what was sent, what was accepted and what arrived. It takes the time as an argument, and does no IO.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    time::Duration,
};

use memchr::memmem;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::rounded;

const MARK: &str = "bench#";
const DIGITS: usize = 12;
/// A payload has to hold the number of its message.
pub const MIN_PAYLOAD_BYTES: usize = MARK.len() + DIGITS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Ordinary,
    Emergency,
    /// An emergency from a user who has no right to one.
    Unauthorised,
}

pub(super) struct SentMessage {
    /// When it should have been sent, which is what latency counts from.
    pub(super) due: Instant,
    pub(super) class: Class,
    pub(super) sender: u32,
    /// The sender is never a recipient, even if it is in this range.
    pub(super) recipients: Range<u32>,
}

struct Entry {
    sending: SentMessage,
    /// This is `None` until it is answered.
    is_accepted: Option<bool>,
    awaited: u32,
}

#[derive(Default)]
struct Counts {
    offered: u64,
    /// How many were not queued, because their connection was too far behind.
    unsent: u64,
    accepted: u64,
    refused: BTreeMap<(u16, bool), u64>,
    latencies: Vec<f32>,
}

#[derive(Default)]
pub(super) struct Ledger {
    payload_bytes: usize,
    /// The number of the round's first message.
    first: u64,
    entries: Vec<Entry>,
    /// The number of the last message that arrived, by recipient and sender.
    latest: HashMap<(u32, u32), u64>,
    by_class: [Counts; 3],
    /// How many messages lack their answer, or a delivery that they are owed.
    open: usize,
    repeated: u64,
    out_of_order: u64,
    /// How many deliveries were altered, or were for someone else.
    strays: u64,
}

impl Entry {
    fn is_open(&self) -> bool {
        self.is_accepted.is_none_or(|is_accepted| is_accepted && self.awaited > 0)
    }
}

impl Ledger {
    pub(super) fn new(payload_bytes: usize) -> Self {
        Self { payload_bytes, ..Self::default() }
    }

    /// Returns the payload of a message, which follows from its number.
    pub(super) fn payload(&self, number: u64) -> Vec<u8> {
        let mut payload = format!("{MARK}{number:0DIGITS$}").into_bytes();
        payload.extend((number..).map(|n| b'a' + (n % 26) as u8).take(self.payload_bytes - payload.len()));
        payload
    }

    pub(super) fn sent(&mut self, sending: SentMessage) -> u64 {
        self.by_class[sending.class as usize].offered += 1;
        let awaited =
            sending.recipients.len() as u32 - u32::from(sending.recipients.contains(&sending.sender));
        self.entries.push(Entry { sending, is_accepted: None, awaited });
        self.open += 1;
        self.first + self.entries.len() as u64 - 1
    }

    pub(super) fn unsent(&mut self, class: Class) {
        let counts = &mut self.by_class[class as usize];
        (counts.offered, counts.unsent) = (counts.offered + 1, counts.unsent + 1);
    }

    pub(super) fn answered(&mut self, number: u64, status: u16, says_when_to_retry: bool) {
        let entry = number.checked_sub(self.first).and_then(|index| self.entries.get_mut(index as usize));
        let Some(entry) = entry.filter(|entry| entry.is_accepted.is_none()) else { return };
        let counts = &mut self.by_class[entry.sending.class as usize];
        match *entry.is_accepted.insert(status < 300) {
            true => counts.accepted += 1,
            false => *counts.refused.entry((status, says_when_to_retry)).or_default() += 1,
        }
        self.open -= usize::from(!entry.is_open());
    }

    /// `request` is the whole SIP message that came for `recipient`.
    pub(super) fn arrived(&mut self, request: &[u8], recipient: Option<u32>, now: Instant) {
        let found = self.number_in(request).zip(recipient).and_then(|(number, recipient)| {
            let entry = self.entries.get_mut(number.checked_sub(self.first)? as usize)?;
            let SentMessage { sender, recipients, .. } = &entry.sending;
            (recipients.contains(&recipient) && recipient != *sender).then_some((number, recipient, entry))
        });
        let Some((number, recipient, entry)) = found else { return self.strays += 1 };
        let latest = self.latest.insert((recipient, entry.sending.sender), number);
        if latest == Some(number) || entry.awaited == 0 {
            return self.repeated += 1;
        }
        self.out_of_order += u64::from(latest > Some(number));
        let was_open = entry.is_open();
        entry.awaited -= 1;
        self.open -= usize::from(was_open && !entry.is_open());
        self.by_class[entry.sending.class as usize].latencies.push((now - entry.sending.due).as_secs_f32());
    }

    /// Returns `None` unless the payload is exactly what was sent.
    fn number_in(&self, request: &[u8]) -> Option<u64> {
        let payload = &request[memmem::find(request, MARK.as_bytes())?..];
        let number = str::from_utf8(payload.get(MARK.len()..MIN_PAYLOAD_BYTES)?).ok()?.parse().ok()?;
        payload.starts_with(&self.payload(number)).then_some(number)
    }

    pub(super) fn open(&self) -> usize {
        self.open
    }

    pub(super) fn deliveries(&self) -> usize {
        self.by_class.iter().map(|counts| counts.latencies.len()).sum()
    }

    /// Ends a round that lasted `time`. Returns its figures, and whether it was correct.
    pub(super) fn close(&mut self, time: Duration) -> (Value, bool) {
        let fresh = Self { first: self.first + self.entries.len() as u64, ..Self::new(self.payload_bytes) };
        let Self { entries, by_class, repeated, out_of_order, strays, .. } = std::mem::replace(self, fresh);
        let unanswered = entries.iter().filter(|entry| entry.is_accepted.is_none()).count();
        let accepted = entries.iter().filter(|entry| entry.is_accepted == Some(true));
        let missing: u64 = accepted.map(|entry| u64::from(entry.awaited)).sum();
        let mut figures = json!({
            "seconds": time.as_secs_f64(), "unanswered": unanswered, "missing": missing,
            "repeated": repeated, "out_of_order": out_of_order, "strays": strays,
        });
        for (name, counts) in ["ordinary", "emergency", "pretence"].into_iter().zip(by_class) {
            if counts.offered > 0 {
                figures[name] = counts.figures();
            }
        }
        (figures, unanswered == 0 && missing + repeated + out_of_order + strays == 0)
    }
}

impl Counts {
    fn figures(mut self) -> Value {
        self.latencies.sort_unstable_by(f32::total_cmp);
        let at = |share: f64| {
            let rank = (self.latencies.len() as f64 * share).ceil() as usize;
            self.latencies.get(rank.saturating_sub(1)).map(|seconds| rounded(f64::from(*seconds) * 1e3))
        };
        let name = |(status, says_when): &(u16, bool)| {
            format!("{status}{}", if *says_when { " with Retry-After" } else { "" })
        };
        let refused: BTreeMap<_, _> = self.refused.iter().map(|(how, count)| (name(how), count)).collect();
        json!({
            "offered": self.offered, "unsent": self.unsent, "accepted": self.accepted, "refused": refused,
            "delivered": self.latencies.len(), "latency_ms": {"p50": at(0.5), "p99": at(0.99), "max": at(1.0)},
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// User 0 sends messages 0 and 1 to a group of three. Each arrival is a message and a recipient.
    fn judge(arrivals: &[(u64, u32)], alter: bool) -> (Value, bool) {
        let (mut ledger, due) = (Ledger::new(30), Instant::now());
        for _ in 0..2 {
            let number =
                ledger.sent(SentMessage { due, class: Class::Ordinary, sender: 0, recipients: 0..3 });
            ledger.answered(number, 202, false);
        }
        for (millis, (number, recipient)) in (1..).zip(arrivals) {
            let mut payload = ledger.payload(*number);
            payload[29] ^= u8::from(alter);
            ledger.arrived(&payload, Some(*recipient), due + Duration::from_millis(millis));
        }
        ledger.close(Duration::from_secs(1))
    }

    #[test]
    fn each_kind_of_fault_is_counted() {
        let whole = [(0, 1), (0, 2), (1, 1), (1, 2)];
        let (figures, is_correct) = judge(&whole, false);
        assert!(is_correct);
        assert_eq!(figures["ordinary"]["latency_ms"], json!({"p50": 2.0, "p99": 4.0, "max": 4.0}));
        for ((figures, is_correct), fault, count) in [
            (judge(&whole[1..], false), "missing", 1),
            (judge(&whole, true), "strays", 4),
            (judge(&[(0, 1), (0, 1), (1, 1), (1, 2)], false), "repeated", 1),
            (judge(&[(1, 1), (0, 1), (0, 2), (1, 2)], false), "out_of_order", 1),
            (judge(&[(0, 3), (0, 0)], false), "strays", 2),
        ] {
            assert_eq!((is_correct, &figures[fault]), (false, &json!(count)), "{fault}");
        }
    }
}
