//! What the REPORTs on one message add up to (RFC 4975 7.1.2, 7.3.2).

use std::ops::Range;

use mcdata_wire::msrp::Head;

use crate::{SendError, sender::is_about_the_way};

/// A success report that would leave more separate stretches than this is ignored.
const MAX_STRETCHES: usize = 64;

#[derive(Default)]
pub(crate) struct Reports {
    /// The bytes that the peer has. No two stretches touch.
    confirmed: Vec<Range<usize>>,
    failure: Option<SendError>,
}

impl Reports {
    /// A REPORT that cannot be read says nothing.
    pub(crate) fn note(&mut self, report: &Head) {
        let mut words = report.header("Status").unwrap_or_default().splitn(3, ' ');
        let (Some("000"), Some(Ok(status))) = (words.next(), words.next().map(str::parse)) else { return };
        let failure = match status {
            200 => return stretch_in(report).into_iter().for_each(|stretch| self.confirm(stretch)),
            _ if is_about_the_way(status) => SendError::Lost { status },
            _ => SendError::Refused { status, comment: words.next().unwrap_or_default().into() },
        };
        self.failure.get_or_insert(failure);
    }

    fn confirm(&mut self, mut stretch: Range<usize>) {
        self.confirmed.retain(|known| {
            let touches = known.start <= stretch.end && stretch.start <= known.end;
            if touches {
                stretch = known.start.min(stretch.start)..known.end.max(stretch.end);
            }
            !touches
        });
        if self.confirmed.len() < MAX_STRETCHES {
            self.confirmed.push(stretch);
        }
    }

    /// Whether they say what has become of a message of this length.
    pub(crate) fn settle(&self, length: usize) -> bool {
        self.failure.is_some() || self.confirmed.iter().any(|known| known.start == 0 && known.end >= length)
    }

    pub(crate) fn check(&self) -> Result<(), SendError> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

/// A range that has no end reaches to the end of the message, if that is given.
fn stretch_in(report: &Head) -> Option<Range<usize>> {
    let range = report.byte_range()?;
    let stated = report.header("Byte-Range")?.split(['-', '/']).nth(1)?.parse().ok();
    Some(range.offset..stated.or(range.total)?).filter(|stretch| !stretch.is_empty())
}

#[cfg(test)]
mod tests {
    use mcdata_wire::msrp::Kind;

    use super::*;

    /// What has become of a message of 30 bytes after these REPORTs, if that is known.
    fn after(heads: &[(&str, &str)]) -> Option<Result<(), SendError>> {
        let mut reports = Reports::default();
        for (range, status) in heads {
            let head = Head { transaction: "t".into(), kind: Kind::Report, headers: Vec::new() };
            reports.note(&head.with("Byte-Range", range).with("Status", status));
        }
        reports.settle(30).then(|| reports.check())
    }

    #[test]
    fn a_message_is_delivered_once_every_byte_is_confirmed() {
        const OK: &str = "000 200 OK";
        assert_eq!(after(&[("1-30/30", OK)]), Some(Ok(())));
        assert_eq!(after(&[("1-*/30", "000 200")]), Some(Ok(())));
        assert_eq!(after(&[("21-30/30", OK), ("1-10/*", OK)]), None);
        assert_eq!(after(&[("21-30/30", OK), ("1-10/*", OK), ("11-20/30", OK)]), Some(Ok(())));
        assert_eq!(
            after(&[("1-*/*", OK), ("9-2/30", OK), ("x", OK), ("1-30/30", "200"), ("1-30/30", "")]),
            None
        );
    }

    #[test]
    fn a_failure_stands_and_tells_a_lost_message_from_an_unwanted_one() {
        let lost = after(&[("1-10/30", "000 408 Timeout"), ("1-30/30", "000 200 OK")]);
        assert_eq!(lost, Some(Err(SendError::Lost { status: 408 })));
        let refused = SendError::Refused { status: 413, comment: "Too large".into() };
        assert_eq!(after(&[("1-10/30", "000 413 Too large")]), Some(Err(refused)));
    }
}
