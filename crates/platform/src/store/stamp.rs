//! A time in front of an encoded value, by which a back end can compare two values without decoding them.
//!
//! It is protobuf field 2047, with 20 decimal digits, so a reader skips it as unknown.

use bytes::Bytes;
use prost::Message;

const KEY_AND_LENGTH: [u8; 3] = [0xfa, 0x7f, DIGITS as u8];
const DIGITS: usize = 20;

pub(super) fn stamped(at: u64, value: &impl Message) -> Bytes {
    [&KEY_AND_LENGTH, format!("{at:0DIGITS$}").as_bytes(), &value.encode_to_vec()].concat().into()
}

/// Whether `new` has a stamp, and `old` a later one.
pub(super) fn is_outdated(new: &[u8], old: &[u8]) -> bool {
    digits(new).is_some() && digits(new) < digits(old)
}

fn digits(value: &[u8]) -> Option<&[u8]> {
    value.strip_prefix(&KEY_AND_LENGTH)?.get(..DIGITS)
}
