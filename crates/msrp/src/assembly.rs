//! Puts a message together from its chunks, which may overlap and come in any order (RFC 4975 7.3.1).

use std::ops::Range;

use bytes::Bytes;

const MAX_GAPS: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    TooLarge,
    Inconsistent,
}

#[derive(Default)]
pub(crate) struct Assembly {
    bytes: Vec<u8>,
    /// All bytes before this have come, and no longer change.
    contiguous: usize,
    /// What has come beyond a gap.
    ahead: Vec<Range<usize>>,
    length: Option<usize>,
    shown: usize,
}

impl Assembly {
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    pub(crate) fn write(&mut self, offset: usize, data: &[u8], limit: usize) -> Result<(), Fault> {
        let end = offset.checked_add(data.len()).filter(|end| *end <= limit).ok_or(Fault::TooLarge)?;
        let start = offset.max(self.contiguous);
        if start >= end {
            return Ok(());
        }
        self.bytes.resize(self.bytes.len().max(start), 0);
        let (over, beyond) = data[start - offset..].split_at(self.bytes.len().min(end) - start);
        self.bytes[start..][..over.len()].copy_from_slice(over);
        self.bytes.extend_from_slice(beyond);
        match self.ahead.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => self.ahead.push(start..end),
        }
        while let Some(joined) = self.ahead.iter().position(|range| range.start <= self.contiguous) {
            self.contiguous = self.contiguous.max(self.ahead.swap_remove(joined).end);
        }
        if self.ahead.len() > MAX_GAPS { Err(Fault::Inconsistent) } else { Ok(()) }
    }

    /// The last chunk ends here.
    pub(crate) fn set_length(&mut self, length: usize) -> Result<(), Fault> {
        self.length = Some(length);
        if length < self.bytes.len() { Err(Fault::Inconsistent) } else { Ok(()) }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.length == Some(self.contiguous)
    }

    /// The bytes that have become certain since the last call, if there are `at_least` so many.
    pub(crate) fn news(&mut self, at_least: usize) -> Option<Bytes> {
        let news =
            self.bytes.get(self.shown..self.contiguous).filter(|news| news.len() >= at_least.max(1))?;
        self.shown = self.contiguous;
        Some(Bytes::copy_from_slice(news))
    }

    pub(crate) fn into_bytes(self) -> Bytes {
        self.bytes.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_may_come_out_of_order_and_never_change_what_has_been_shown() {
        let mut assembly = Assembly::default();
        assembly.write(4, b"ef", 9).unwrap();
        assembly.set_length(6).unwrap();
        assembly.write(0, b"ab", 9).unwrap();
        assert_eq!((assembly.news(1).unwrap(), assembly.is_complete()), ("ab".into(), false));
        assembly.write(1, b"Xcd", 9).unwrap();
        assert!(assembly.is_complete());
        assert_eq!(assembly.into_bytes(), "abcdef");
    }

    #[test]
    fn size_and_gaps_are_bounded() {
        let mut assembly = Assembly::default();
        assert_eq!(assembly.write(9, b"x", 9), Err(Fault::TooLarge));
        assert_eq!(assembly.write(usize::MAX, b"x", 9), Err(Fault::TooLarge));
        assert_eq!((1..100).try_for_each(|n| assembly.write(2 * n, b"x", 999)), Err(Fault::Inconsistent));
        assert_eq!(assembly.set_length(1), Err(Fault::Inconsistent));
    }
}
