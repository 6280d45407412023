//! Moves the times in a fixture, so that it is as fresh on any day as when it was recorded.

use prost::encoding::{WireType, decode_key, decode_varint, encode_varint};

const DAY_MS: u64 = 86_400_000;

pub(super) fn now_ms() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

/// Moves every time by the distance from `from` to `to`, both in milliseconds since 1970.
#[derive(Clone, Copy)]
pub(super) struct Shift {
    pub(super) from: u64,
    pub(super) to: u64,
}

impl Shift {
    /// A number is taken for a time if it is near the recording. No count, size or duration is that large.
    pub(super) fn number(self, number: u64) -> u64 {
        let is_time = (self.from - DAY_MS..self.from + 400 * DAY_MS).contains(&number);
        if is_time { number + self.to - self.from } else { number }
    }

    /// Moves the times in a protobuf message and in those within it. Returns `None` if it is not a message.
    ///
    /// It works on the wire format, so that nothing depends on this build's types. The length stays the same,
    /// because every time until the year 2109 takes six bytes.
    pub(super) fn message(self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (mut shifted, mut unread) = (bytes.to_vec(), bytes);
        while !unread.is_empty() {
            let (_, wire_type) = decode_key(&mut unread).ok()?;
            let mut value = Vec::new();
            match wire_type {
                WireType::Varint => {
                    let number = decode_varint(&mut unread).ok()?;
                    if self.number(number) != number {
                        encode_varint(self.number(number), &mut value);
                    }
                }
                WireType::LengthDelimited => {
                    let length = decode_varint(&mut unread).ok()? as usize;
                    value = self.message(unread.split_off(..length)?).unwrap_or_default();
                }
                WireType::SixtyFourBit => unread = unread.get(8..)?,
                WireType::ThirtyTwoBit => unread = unread.get(4..)?,
                WireType::StartGroup | WireType::EndGroup => return None,
            }
            let end = bytes.len() - unread.len();
            shifted[end - value.len()..end].copy_from_slice(&value);
        }
        Some(shifted)
    }
}

#[test]
fn times_move_at_any_depth_and_nothing_else_does() {
    use mcdata_proto::internal::{Letter, Summary};
    use prost::Message;

    let summary = |at: u64| {
        let letter =
            Letter { id: "one".into(), accepted_at: at, expires_at: at + DAY_MS, ..Letter::default() };
        Summary { letter: Some(letter), recipient_count: 7 }.encode_to_vec()
    };
    let (from, to) = (1_800_000_000_000, 4_000_000_000_000);
    assert_eq!(Shift { from, to }.message(&summary(from)), Some(summary(to)));
}

/// It looks at every offset, so it also finds a time in a place that [`Shift::message`] does not reach.
#[test]
fn no_time_in_the_fixtures_is_left_behind() {
    use super::{families::family_of, snapshot::Snapshot};

    let snapshot = Snapshot::load();
    let shift = Shift { from: snapshot.taken_at, to: snapshot.taken_at + 3650 * DAY_MS };
    let near = shift.from - DAY_MS / 24..shift.from + 2 * DAY_MS;
    let has_old_time = |bytes: &[u8]| {
        (0..bytes.len())
            .any(|start| decode_varint(&mut &bytes[start..]).is_ok_and(|number| near.contains(&number)))
    };
    let unread = snapshot.records.iter().filter(|record| record.is_unread);
    let mut values: Vec<_> = unread.map(|record| (&record.topic, record.payload.bytes())).collect();
    for key in &snapshot.keys {
        for mut stored in key.values.iter().map(|(_, value)| value.bytes()) {
            values
                .push((&key.name, stored.split_off(family_of(&key.name).layout.start_of_protobuf(&stored))));
        }
    }
    assert!(values.iter().any(|(_, bytes)| has_old_time(bytes)));
    for (name, bytes) in values {
        assert!(!has_old_time(&shift.message(&bytes).unwrap()), "in {name}");
    }
}
