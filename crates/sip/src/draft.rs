//! Requests and responses to be sent.

use std::{
    fmt::{self, Display, Write},
    net::SocketAddr,
};

use bytes::Bytes;

use crate::{Method, Transport};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident $code:literal $phrase:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*

            pub fn phrase(self) -> &'static str {
                match self.0 {
                    $($code => $phrase,)*
                    _ => "Other",
                }
            }
        }
    };
}

statuses! {
    TRYING 100 "Trying",
    RINGING 180 "Ringing",
    OK 200 "OK",
    ACCEPTED 202 "Accepted",
    MULTIPLE_CHOICES 300 "Multiple Choices",
    BAD_REQUEST 400 "Bad Request",
    FORBIDDEN 403 "Forbidden",
    NOT_FOUND 404 "Not Found",
    METHOD_NOT_ALLOWED 405 "Method Not Allowed",
    NOT_ACCEPTABLE 406 "Not Acceptable",
    REQUEST_TIMEOUT 408 "Request Timeout",
    CONDITION_FAILED 412 "Conditional Request Failed",
    BODY_TOO_LARGE 413 "Request Entity Too Large",
    UNSUPPORTED_MEDIA_TYPE 415 "Unsupported Media Type",
    BAD_EXTENSION 420 "Bad Extension",
    SESSION_INTERVAL_TOO_SMALL 422 "Session Interval Too Small",
    INTERVAL_TOO_BRIEF 423 "Interval Too Brief",
    TEMPORARILY_UNAVAILABLE 480 "Temporarily Unavailable",
    DOES_NOT_EXIST 481 "Call/Transaction Does Not Exist",
    LOOP_DETECTED 482 "Loop Detected",
    BUSY_HERE 486 "Busy Here",
    REQUEST_TERMINATED 487 "Request Terminated",
    NOT_ACCEPTABLE_HERE 488 "Not Acceptable Here",
    BAD_EVENT 489 "Bad Event",
    REQUEST_PENDING 491 "Request Pending",
    SERVER_ERROR 500 "Server Internal Error",
    NOT_IMPLEMENTED 501 "Not Implemented",
    SERVICE_UNAVAILABLE 503 "Service Unavailable",
    SERVER_TIMEOUT 504 "Server Time-out",
    VERSION_NOT_SUPPORTED 505 "Version Not Supported",
    MESSAGE_TOO_LARGE 513 "Message Too Large",
    DECLINE 603 "Decline",
}

impl Status {
    pub fn is_final(self) -> bool {
        self.0 >= 200
    }

    pub fn is_success(self) -> bool {
        (200..300).contains(&self.0)
    }
}

impl Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, self.phrase())
    }
}

/// Encoded header lines. A value cannot end its line, whatever it holds.
#[derive(Debug, Clone, Default)]
pub struct Headers(String);

impl Headers {
    pub fn add(&mut self, name: &'static str, value: impl Display) {
        self.0.push_str(name);
        self.0.push_str(": ");
        let _ = write!(OneLine(&mut self.0), "{value}");
        self.0.push_str("\r\n");
    }

    pub fn extend(&mut self, other: &Self) {
        self.0.push_str(&other.0);
    }

    /// Makes `text` a quoted string.
    pub fn quote(text: &str) -> String {
        format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
    }
}

struct OneLine<'a>(&'a mut String);

impl Write for OneLine<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if text.bytes().any(|b| b.is_ascii_control()) {
            self.0.extend(text.chars().map(|c| if c.is_ascii_control() { ' ' } else { c }));
        } else {
            self.0.push_str(text);
        }
        Ok(())
    }
}

/// A request that lacks only its Via. A [`Dialog`](crate::Dialog) starts one.
#[derive(Clone)]
pub struct Draft {
    pub method: Method,
    pub(crate) uri: String,
    pub headers: Headers,
    /// In pieces, so that requests can share the pieces they have in common.
    pub body: Vec<Bytes>,
    /// Goes ahead of ordinary requests that wait on the same connection.
    pub urgent: bool,
}

/// A response that lacks only the headers copied from its request.
#[derive(Clone)]
pub struct Reply {
    pub status: Status,
    pub headers: Headers,
    body: Vec<Bytes>,
}

macro_rules! builder_methods {
    () => {
        pub fn header(mut self, name: &'static str, value: impl Display) -> Self {
            self.headers.add(name, value);
            self
        }

        pub fn body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
            self.body = vec![body.into()];
            self.header("Content-Type", content_type)
        }
    };
}

impl Draft {
    builder_methods!();

    pub(crate) fn encode(&self, transport: Transport, sent_by: SocketAddr, branch: &str) -> Bytes {
        let mut start = String::with_capacity(self.uri.len() + 160);
        let _ = write!(OneLine(&mut start), "{} {} SIP/2.0", self.method, self.uri);
        let _ = write!(
            start,
            "\r\nVia: SIP/2.0/{transport} {sent_by};branch={branch};rport\r\nMax-Forwards: 70\r\n"
        );
        join(&[start.as_bytes(), self.headers.0.as_bytes()], &self.body)
    }
}

impl Reply {
    builder_methods!();

    pub fn new(status: Status) -> Self {
        Self { status, headers: Headers::default(), body: Vec::new() }
    }

    /// Adds the miscellaneous warning, 399, from `host`.
    pub fn warning(self, host: impl Display, text: &str) -> Self {
        self.header("Warning", format_args!("399 {host} {}", Headers::quote(text)))
    }

    pub(crate) fn encode(&self, copied_headers: &[u8]) -> Bytes {
        let start = format!("SIP/2.0 {}\r\n", self.status);
        join(&[start.as_bytes(), copied_headers, self.headers.0.as_bytes()], &self.body)
    }
}

fn join(head: &[&[u8]], body: &[Bytes]) -> Bytes {
    let length: usize = body.iter().map(Bytes::len).sum();
    let last_header = format!("Content-Length: {length}\r\n\r\n");
    let mut out =
        Vec::with_capacity(head.iter().map(|piece| piece.len()).sum::<usize>() + last_header.len() + length);
    head.iter().for_each(|piece| out.extend_from_slice(piece));
    out.extend_from_slice(last_header.as_bytes());
    body.iter().for_each(|piece| out.extend_from_slice(piece));
    out.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_start_a_header_or_end_a_quoted_string() {
        let reply = Reply::new(Status::BAD_REQUEST).warning("h", "a\"\\\r\nTo: b");
        let expected =
            "SIP/2.0 400 Bad Request\r\nWarning: 399 h \"a\\\"\\\\  To: b\"\r\nContent-Length: 0\r\n\r\n";
        assert_eq!(reply.encode(b""), expected);
    }
}
