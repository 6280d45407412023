//! Answers to requests that cannot be parsed, or are not worth parsing.

use std::{borrow::Cow, net::SocketAddr};

use bytes::Bytes;

use crate::{ACCEPTED_CODINGS, MAX_HEAD_BYTES, Reply, Status, random_token};

const COPIED: [(&str, &str); 5] =
    [("Via", "v"), ("From", "f"), ("To", "t"), ("Call-ID", "i"), ("CSeq", "CSeq")];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Rejection {
    status: Status,
    cause: Cow<'static, str>,
}

impl Rejection {
    pub(crate) fn new(status: Status, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { status, cause: cause.into() }
    }

    pub(crate) fn malformed(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Status::BAD_REQUEST, cause)
    }

    /// A response made from whatever headers can be picked out of `frame`. There is none for a response,
    /// for an ACK, or for bytes that have no Via and so may not be SIP at all.
    pub(crate) fn answer(&self, frame: &[u8], host: SocketAddr) -> Option<Bytes> {
        if frame.starts_with(b"SIP/") || frame.starts_with(b"ACK ") {
            return None;
        }
        let mut reply = Reply::new(self.status).warning(host, &self.cause);
        if self.status == Status::UNSUPPORTED_MEDIA_TYPE {
            reply = reply.header("Accept-Encoding", ACCEPTED_CODINGS);
        }
        let mut answer = Vec::new();
        StockReply::new(&reply).write_answer(frame, &mut answer);
        (!answer.is_empty()).then(|| answer.into())
    }
}

/// A reply that is encoded once, for any number of requests. They share its To tag (RFC 3261 8.2.7).
pub struct StockReply {
    status_line: Bytes,
    own_headers_and_body: Bytes,
    tag: String,
}

impl StockReply {
    pub fn new(reply: &Reply) -> Self {
        let mut rest = reply.encode(b"");
        let status_line = rest.split_to(memchr::memchr(b'\n', &rest).map_or(0, |end| end + 1));
        Self { status_line, own_headers_and_body: rest, tag: random_token() }
    }

    /// Adds nothing to `out` if `frame` has no Via.
    pub(crate) fn write_answer(&self, frame: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&self.status_line);
        let mut has_via = false;
        for (name, value) in header_lines(frame) {
            let Some((name, _)) = COPIED.iter().find(|(long, compact)| is_named(name, long, compact)) else {
                continue;
            };
            has_via |= *name == "Via";
            out.extend_from_slice(name.as_bytes());
            out.extend_from_slice(b": ");
            out.extend(value.iter().map(|b| if b.is_ascii_control() { b' ' } else { *b }));
            if *name == "To" && !value.windows(4).any(|part| part == b"tag=") {
                out.extend_from_slice(b";tag=");
                out.extend_from_slice(self.tag.as_bytes());
            }
            out.extend_from_slice(b"\r\n");
        }
        out.extend_from_slice(&self.own_headers_and_body);
        if !has_via {
            out.truncate(start);
        }
    }
}

pub(crate) fn is_named(name: &[u8], long: &str, compact: &str) -> bool {
    name.eq_ignore_ascii_case(long.as_bytes()) || name.eq_ignore_ascii_case(compact.as_bytes())
}

/// The names and values of the lines before the first blank one, read without any check of their syntax.
pub(crate) fn header_lines(frame: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut rest = &frame[..frame.len().min(MAX_HEAD_BYTES)];
    let lines = std::iter::from_fn(move || {
        let end =
            memchr::memchr_iter(b'\n', rest).find(|at| !matches!(rest.get(at + 1), Some(b' ' | b'\t')))?;
        let line = rest[..end].trim_ascii_end();
        rest = &rest[end + 1..];
        (!line.is_empty()).then_some(line)
    });
    lines.skip(1).filter_map(|line| {
        let colon = memchr::memchr(b':', line)?;
        Some((line[..colon].trim_ascii(), line[colon + 1..].trim_ascii()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(frame: &str) -> Option<Bytes> {
        Rejection::malformed("why").answer(frame.as_bytes(), "127.0.0.1:5060".parse().unwrap())
    }

    #[test]
    fn what_can_be_read_is_copied() {
        assert_eq!(
            answer("BROKEN\nv: SIP/2.0/UDP h\nno colon\ni:\n 1\nX: 2\n\ni: body\n").unwrap(),
            "SIP/2.0 400 Bad Request\r\nVia: SIP/2.0/UDP h\r\nCall-ID: 1\r\n\
             Warning: 399 127.0.0.1:5060 \"why\"\r\nContent-Length: 0\r\n\r\n"
        );
    }

    #[test]
    fn responses_acks_and_noise_get_no_answer() {
        for frame in
            ["SIP/2.0 2000\r\nVia: x\r\n\r\n", "ACK x\r\nVia: x\r\n\r\n", "GET / HTTP/1.1\r\nHost: x\r\n\r\n"]
        {
            assert_eq!(answer(frame), None);
        }
    }
}
