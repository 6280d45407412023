//! Cuts a byte stream into messages (RFC 3261 18.3) and keep-alives (RFC 5626 3.5.1).

use std::sync::LazyLock;

use bytes::{Buf, Bytes, BytesMut};
use memchr::memmem;

use crate::{
    MAX_BODY_BYTES, MAX_HEAD_BYTES, Status,
    rejection::{Rejection, header_lines, is_named},
};

/// An oversize body up to this length is skipped, and the connection lives on.
const MAX_SKIPPED_BYTES: usize = 16 << 20;
static BLANK_LINE: LazyLock<memmem::Finder> = LazyLock::new(|| memmem::Finder::new("\r\n\r\n"));

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    Message(Bytes),
    Ping,
    /// `fatal` says that the start of the next message cannot be found.
    Rejected {
        head: Bytes,
        rejection: Rejection,
        fatal: bool,
    },
}

#[derive(Default)]
enum State {
    #[default]
    Between,
    /// One CRLF has passed; a second makes a ping.
    HalfPing,
    Head {
        searched: usize,
    },
    Body {
        total: usize,
    },
    Skipping {
        remaining: usize,
    },
}

#[derive(Default)]
pub(crate) struct Framer {
    pub(crate) buffer: BytesMut,
    state: State,
}

impl Framer {
    /// Whether part of a message has arrived.
    pub(crate) fn is_midway(&self) -> bool {
        !matches!(self.state, State::Between | State::HalfPing)
    }

    /// The next frame in `buffer`, or `None` until more bytes are added.
    pub(crate) fn next(&mut self) -> Option<Frame> {
        self.next_unless(|_| false)
    }

    /// Passes over each message that `deals_with` has dealt with where it lies.
    pub(crate) fn next_unless(&mut self, mut deals_with: impl FnMut(&[u8]) -> bool) -> Option<Frame> {
        loop {
            match self.state {
                State::Between | State::HalfPing => match &self.buffer[..] {
                    [] | [b'\r'] => return None,
                    [b'\r', b'\n', ..] => {
                        self.buffer.advance(2);
                        if matches!(std::mem::take(&mut self.state), State::HalfPing) {
                            return Some(Frame::Ping);
                        }
                        self.state = State::HalfPing;
                    }
                    _ => self.state = State::Head { searched: 0 },
                },
                State::Head { searched } => {
                    let window = &self.buffer[..self.buffer.len().min(MAX_HEAD_BYTES)];
                    if let Some(offset) = BLANK_LINE.find(&window[searched..]) {
                        if let Some(rejected) = self.start_body(searched + offset + 4) {
                            return Some(rejected);
                        }
                    } else if window.len() == MAX_HEAD_BYTES {
                        let cause = format!("the headers are longer than {MAX_HEAD_BYTES} bytes");
                        return Some(self.give_up(Rejection::new(Status::MESSAGE_TOO_LARGE, cause)));
                    } else if memmem::find(&window[searched..], b"\n\n").is_some() {
                        return Some(self.give_up(Rejection::malformed("lines must end with CRLF")));
                    } else {
                        self.state = State::Head { searched: window.len().saturating_sub(3) };
                        return None;
                    }
                }
                State::Body { total } if self.buffer.len() < total => return None,
                State::Body { total } => {
                    let message = Some(&self.buffer[..total]).filter(|message| !deals_with(message));
                    // A copy, so that a message which is kept does not keep the whole read buffer.
                    let frame = message.map(|message| Frame::Message(Bytes::copy_from_slice(message)));
                    self.buffer.advance(total);
                    self.state = State::Between;
                    if frame.is_some() {
                        return frame;
                    }
                }
                State::Skipping { remaining } => {
                    let skipped = remaining.min(self.buffer.len());
                    self.buffer.advance(skipped);
                    if skipped < remaining {
                        self.state = State::Skipping { remaining: remaining - skipped };
                        return None;
                    }
                    self.state = State::Between;
                }
            }
        }
    }

    fn start_body(&mut self, head_length: usize) -> Option<Frame> {
        let Some(length) = content_length(&self.buffer[..head_length]) else {
            return Some(
                self.give_up(Rejection::malformed("a stream needs exactly one numeric Content-Length")),
            );
        };
        if length <= MAX_BODY_BYTES {
            self.state = State::Body { total: head_length + length };
            return None;
        }
        self.state = State::Skipping { remaining: length };
        Some(Frame::Rejected {
            head: self.buffer.split_to(head_length).freeze(),
            rejection: Rejection::new(
                Status::BODY_TOO_LARGE,
                format!("the body is over {MAX_BODY_BYTES} bytes"),
            ),
            fatal: length > MAX_SKIPPED_BYTES,
        })
    }

    fn give_up(&mut self, rejection: Rejection) -> Frame {
        Frame::Rejected { head: std::mem::take(self).buffer.freeze(), rejection, fatal: true }
    }
}

fn content_length(head: &[u8]) -> Option<usize> {
    let mut values = header_lines(head).filter(|(name, _)| is_named(name, "Content-Length", "l"));
    let digits =
        values.next().filter(|(_, value)| !value.is_empty() && value.iter().all(u8::is_ascii_digit))?.1;
    let length = std::str::from_utf8(digits).ok()?.parse().unwrap_or(usize::MAX);
    values.next().is_none().then_some(length)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn frames(stream: &[u8], step: usize) -> Vec<Frame> {
        let (mut framer, mut frames) = (Framer::default(), Vec::new());
        for chunk in stream.chunks(step) {
            framer.buffer.extend_from_slice(chunk);
            frames.extend(std::iter::from_fn(|| framer.next()));
        }
        frames
    }

    fn message(body: &[u8]) -> Vec<u8> {
        [format!("MESSAGE sip:x SIP/2.0\r\nl :\r\n {}\r\n\r\n", body.len()).as_bytes(), body].concat()
    }

    #[test]
    fn an_oversize_body_is_skipped_and_the_next_message_is_read() {
        let stream = [message(&vec![b'\n'; MAX_BODY_BYTES + 1]), message(b"next")].concat();
        let found = frames(&stream, 4096);
        assert!(matches!(found[0], Frame::Rejected { fatal: false, .. }));
        assert_eq!(found[1..], [Frame::Message(message(b"next").into())]);
    }

    #[test]
    fn a_stream_that_cannot_be_cut_is_given_up() {
        let endless = "a".repeat(MAX_HEAD_BYTES);
        for head in ["A\r\n\r\n", "A\r\nl: -1\r\n\r\n", "A\r\nl: 1\r\nl: 2\r\n\r\n", "A\nl: 0\n\n", &endless]
        {
            assert!(
                matches!(frames(head.as_bytes(), 7)[..], [Frame::Rejected { fatal: true, .. }]),
                "{head:.20}"
            );
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(3261),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn how_the_bytes_are_split_makes_no_difference(body in "(\r|\n|\0|x){0,12}", step in 1..80usize) {
            let one = message(body.as_bytes());
            let stream = [&one[..], b"\r\n\r\n", &one, b"\r\n", &one].concat();
            let whole = || Frame::Message(one.clone().into());
            prop_assert_eq!(frames(&stream, step), [whole(), Frame::Ping, whole(), whole()]);
        }
    }
}
