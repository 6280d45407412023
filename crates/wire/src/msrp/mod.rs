//! MSRP frames (RFC 4975 section 7).

mod decoder;
mod uri;

use std::fmt::Write;

use bytes::{Buf, Bytes, buf::Chain};
pub use decoder::{Decoder, FrameError, Piece};
pub use uri::{Uri, UriError};

/// Extension headers by which the server says whom a message in a session is from.
pub const SENDER: &str = "MCData-Sender";
pub const SENDER_ALIAS: &str = "MCData-Sender-Alias";

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Kind {
    Send,
    Report,
    OtherRequest,
    /// With its comment.
    Response(u16, String),
}

/// What the end of a frame says about its message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub enum Flag {
    Complete = b'$',
    More = b'+',
    Aborted = b'#',
}

/// A frame as it is written. Its body has not been copied.
pub type Encoded = Chain<Chain<Bytes, Bytes>, Bytes>;

/// A frame without its body.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Head {
    pub transaction: String,
    pub kind: Kind,
    /// In order. To-Path and From-Path must come first, and Content-Type last.
    pub headers: Vec<(String, String)>,
}

/// Where a chunk lies in its message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ByteRange {
    /// From 0.
    pub offset: usize,
    pub total: Option<usize>,
}

impl Head {
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    /// `None` when the header is malformed. Its end is not read, as only the end of the frame says where a
    /// chunk really stops.
    pub fn byte_range(&self) -> Option<ByteRange> {
        let (start, rest) = self.header("Byte-Range").unwrap_or("1-*/*").split_once('-')?;
        let total = match rest.split_once('/')?.1 {
            "*" => None,
            digits => Some(digits.parse().ok()?),
        };
        Some(ByteRange { offset: start.parse::<usize>().ok()?.checked_sub(1)?, total })
    }

    /// The transaction ID must be unguessable to whoever wrote the body.
    pub fn encode(&self, body: Bytes, flag: Flag) -> Encoded {
        let one_line = |text: &str| text.replace(|c: char| c.is_ascii_control(), " ");
        let mut head = match &self.kind {
            Kind::Send => format!("MSRP {} SEND\r\n", self.transaction),
            Kind::Report | Kind::OtherRequest => format!("MSRP {} REPORT\r\n", self.transaction),
            Kind::Response(status, comment) => {
                format!("MSRP {} {status} {}\r\n", self.transaction, one_line(comment))
            }
        };
        for (name, value) in &self.headers {
            let _ = write!(head, "{name}: {}\r\n", one_line(value));
        }
        let around_body = if body.is_empty() { "" } else { "\r\n" };
        head.push_str(around_body);
        let end = format!("{around_body}-------{}{}\r\n", self.transaction, flag as u8 as char);
        Bytes::from(head).chain(body).chain(end.into())
    }
}
