//! Message bodies of one or several parts (RFC 2046 5.1), read as bytes: no part is trimmed or taken for text.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use memchr::memmem::{self, Finder};

/// Counts the parts at every depth, those that only hold others included.
pub const MAX_PARTS: usize = 256;
/// How many multipart bodies may be one inside another.
pub const MAX_DEPTH: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("the body has no Content-Type")]
    NoContentType,
    #[error("the multipart Content-Type has no boundary")]
    NoBoundary,
    #[error("the multipart body lacks its first or last boundary")]
    Unterminated,
    #[error("the headers of a body part are malformed")]
    PartHeaders,
    #[error("a body part has an unknown or broken Content-Transfer-Encoding")]
    TransferEncoding,
    #[error("the body has more than {MAX_PARTS} parts")]
    TooManyParts,
    #[error("the body nests more than {MAX_DEPTH} multipart bodies")]
    TooDeep,
    #[error("a body part has a Content-Encoding, which only a whole SIP body may have")]
    PartEncoding,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Part {
    /// In lower case, without parameters.
    pub media_type: String,
    pub content: Bytes,
}

impl Part {
    pub fn new(media_type: &str, content: impl Into<Bytes>) -> Self {
        let bare = media_type.split(';').next().unwrap_or_default();
        Self { media_type: bare.trim().to_ascii_lowercase(), content: content.into() }
    }

    /// Writes this part with the boundary that opens it.
    pub fn write(&self, boundary: &str, out: &mut Vec<u8>) {
        write_opening(boundary, &self.media_type, out);
        out.extend_from_slice(&self.content);
        out.extend_from_slice(b"\r\n");
    }
}

/// Shows no content, so that a token or payload cannot reach a log.
impl std::fmt::Debug for Part {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({} bytes)", self.media_type, self.content.len())
    }
}

/// The parts of a body, in order. A type may occur more than once. A part that is itself multipart is replaced by
/// its own parts (RFC 5621 4.2).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Body(pub Vec<Part>);

impl Body {
    pub fn parse(content_type: Option<&str>, body: &Bytes) -> Result<Self, BodyError> {
        if body.is_empty() {
            return Ok(Self::default());
        }
        let mut reader = Reader::default();
        reader.add(content_type.ok_or(BodyError::NoContentType)?, body.clone(), 0)?;
        Ok(Self(reader.parts))
    }

    /// The Content-Type and the bytes. `boundary` must be unguessable to whoever wrote the parts.
    pub fn encode(&self, boundary: &str) -> (String, Bytes) {
        if let [only] = self.0.as_slice() {
            return (only.media_type.clone(), only.content.clone());
        }
        let room = |part: &Part| part.content.len() + part.media_type.len() + 2 * boundary.len() + 64;
        let mut out = Vec::with_capacity(self.0.iter().map(room).sum());
        for part in &self.0 {
            part.write(boundary, &mut out);
        }
        write_closing(boundary, &mut out);
        (content_type(boundary), out.into())
    }

    pub fn first(&self, media_type: &str) -> Option<&Bytes> {
        self.0.iter().find(|part| part.media_type == media_type).map(|part| &part.content)
    }

    pub fn all<'a>(&'a self, media_type: &'a str) -> impl Iterator<Item = &'a Bytes> {
        self.0.iter().filter(move |part| part.media_type == media_type).map(|part| &part.content)
    }
}

pub fn content_type(boundary: &str) -> String {
    format!("multipart/mixed;boundary={boundary}")
}

/// Writes what comes before the content of a part. The content and a CRLF must follow.
pub fn write_opening(boundary: &str, media_type: &str, out: &mut Vec<u8>) {
    for piece in ["--", boundary, "\r\nContent-Type: ", media_type, "\r\n\r\n"] {
        out.extend_from_slice(piece.as_bytes());
    }
}

pub fn write_closing(boundary: &str, out: &mut Vec<u8>) {
    for piece in ["--", boundary, "--\r\n"] {
        out.extend_from_slice(piece.as_bytes());
    }
}

fn boundary_of(content_type: &str) -> Option<&str> {
    content_type.split(';').skip(1).find_map(|parameter| {
        let (name, value) = parameter.split_once('=')?;
        let boundary = value.trim().trim_matches('"');
        (name.trim().eq_ignore_ascii_case("boundary") && !boundary.is_empty()).then_some(boundary)
    })
}

/// What follows a delimiter.
enum After {
    PartAt(usize),
    End,
}

struct Delimiters<'a> {
    body: &'a [u8],
    finder: Finder<'a>,
}

impl Delimiters<'_> {
    /// Judges what follows a boundary that ends at `end`. Anything else there makes it mere content.
    fn after(&self, end: usize) -> Option<After> {
        let rest = self.body.get(end..)?;
        if rest.starts_with(b"--") {
            return Some(After::End);
        }
        let padding = rest.iter().take_while(|b| matches!(b, b' ' | b'\t')).count();
        rest[padding..].starts_with(b"\r\n").then_some(After::PartAt(end + padding + 2))
    }

    fn at(&self, position: usize) -> Option<(usize, After)> {
        let needle = self.finder.needle();
        self.body.get(position..).filter(|rest| rest.starts_with(needle))?;
        Some((position, self.after(position + needle.len())?))
    }

    fn next(&self, from: usize) -> Option<(usize, After)> {
        self.finder.find_iter(self.body.get(from..)?).find_map(|offset| self.at(from + offset))
    }
}

#[derive(Default)]
struct Reader {
    parts: Vec<Part>,
    count: usize,
}

impl Reader {
    /// `depth` is the number of multipart bodies around `content`.
    fn add(&mut self, content_type: &str, content: Bytes, depth: usize) -> Result<(), BodyError> {
        let part = Part::new(content_type, content);
        if !part.media_type.starts_with("multipart/") {
            self.parts.push(part);
            return Ok(());
        }
        if depth == MAX_DEPTH {
            return Err(BodyError::TooDeep);
        }
        self.split(&part.content, boundary_of(content_type).ok_or(BodyError::NoBoundary)?, depth + 1)
    }

    fn split(&mut self, body: &Bytes, boundary: &str, depth: usize) -> Result<(), BodyError> {
        let delimiter = ["\r\n--", boundary].concat();
        let delimiters = Delimiters { body, finder: Finder::new(&delimiter) };
        let opening = &delimiter.as_bytes()[2..];
        let at_start = body.starts_with(opening).then(|| delimiters.after(opening.len())).flatten();
        let mut after = at_start.or_else(|| Some(delimiters.next(0)?.1)).ok_or(BodyError::Unterminated)?;

        while let After::PartAt(start) = after {
            self.count += 1;
            if self.count > MAX_PARTS {
                return Err(BodyError::TooManyParts);
            }
            // The search starts on the CRLF of the boundary line, to find a part that has no headers.
            let blank_line =
                start - 2 + memmem::find(&body[start - 2..], b"\r\n\r\n").ok_or(BodyError::PartHeaders)?;
            let headers = PartHeaders::parse(&body[start.min(blank_line)..blank_line])?;
            let content_start = blank_line + 4;
            // A part's own length is believed only when a delimiter bears it out.
            let declared =
                headers.length.and_then(|length| delimiters.at(content_start.checked_add(length)?));
            let (end, next) =
                declared.or_else(|| delimiters.next(blank_line + 2)).ok_or(BodyError::Unterminated)?;
            let mut content = body.slice(content_start.min(end)..end);
            if headers.base64 {
                let text: Vec<u8> = content.iter().copied().filter(|b| !b.is_ascii_whitespace()).collect();
                content = STANDARD.decode(text).map_err(|_| BodyError::TransferEncoding)?.into();
            }
            self.add(headers.media_type, content, depth)?;
            after = next;
        }
        Ok(())
    }
}

struct PartHeaders<'a> {
    media_type: &'a str,
    length: Option<usize>,
    base64: bool,
}

impl<'a> PartHeaders<'a> {
    fn parse(head: &'a [u8]) -> Result<Self, BodyError> {
        let mut headers = Self { media_type: "text/plain", length: None, base64: false };
        let mut rest = std::str::from_utf8(head).map_err(|_| BodyError::PartHeaders)?;
        while !rest.is_empty() {
            let unfolded_end =
                rest.match_indices("\r\n").find(|(at, _)| !rest[at + 2..].starts_with([' ', '\t']));
            let (line, tail) = unfolded_end.map_or((rest, ""), |(at, _)| (&rest[..at], &rest[at + 2..]));
            rest = tail;
            let (name, value) = line.split_once(':').ok_or(BodyError::PartHeaders)?;
            let (name, value) = (name.trim(), value.trim());
            if name.eq_ignore_ascii_case("content-type") {
                headers.media_type = value;
            } else if name.eq_ignore_ascii_case("content-length") {
                headers.length = value.parse().ok();
            } else if name.eq_ignore_ascii_case("content-encoding") && !value.eq_ignore_ascii_case("identity")
            {
                return Err(BodyError::PartEncoding);
            } else if name.eq_ignore_ascii_case("content-transfer-encoding") {
                headers.base64 = match value.to_ascii_lowercase().as_str() {
                    "base64" => true,
                    "binary" | "8bit" | "7bit" => false,
                    _ => return Err(BodyError::TransferEncoding),
                };
            }
        }
        Ok(headers)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(body: &[u8]) -> Result<Vec<Part>, BodyError> {
        Body::parse(Some("Multipart/Mixed; Boundary=\"b\""), &Bytes::copy_from_slice(body)).map(|body| body.0)
    }

    #[test]
    fn preamble_padding_folding_and_epilogue_are_skipped() {
        let body = b"hello\r\n--b \t\r\ncontent-type:\r\n A/B; x=y\r\n\r\n\0\r \n\r\n--b\r\n\r\nbare\r\n--b--\r\nbye";
        assert_eq!(parse(body).unwrap(), [Part::new("a/b", "\0\r \n"), Part::new("text/plain", "bare")]);
    }

    #[test]
    fn a_longer_word_that_starts_like_the_boundary_is_content() {
        let parts = parse(b"--b\r\nContent-Type: a/b\r\n\r\nx\r\n--bb\r\ny\r\n--b--").unwrap();
        assert_eq!(parts, [Part::new("a/b", "x\r\n--bb\r\ny")]);
    }

    #[test]
    fn base64_is_decoded() {
        let body =
            b"--b\r\nContent-Type: a/b\r\nContent-Transfer-Encoding: BASE64\r\n\r\nAA0K\r\n/w==\r\n--b--";
        assert_eq!(parse(body).unwrap(), [Part::new("a/b", &b"\0\r\n\xff"[..])]);
    }

    #[test]
    fn a_parts_own_length_counts_only_when_it_is_right() {
        let right = b"--b\r\nContent-Type: a/b\r\nContent-Length: 9\r\n\r\nx\r\n--b\r\ny\r\n--b--";
        assert_eq!(parse(right).unwrap(), [Part::new("a/b", "x\r\n--b\r\ny")]);
        let wrong = b"--b\r\nContent-Type: a/b\r\nContent-Length: 18446744073709551615\r\n\r\nxyz\r\n--b--";
        assert_eq!(parse(wrong).unwrap(), [Part::new("a/b", "xyz")]);
    }

    #[test]
    fn broken_bodies_name_their_fault() {
        assert_eq!(parse(b"--b\r\nContent-Type: a/b\r\n\r\ncut off"), Err(BodyError::Unterminated));
        assert_eq!(parse(b"--b\r\nno colon\r\n\r\n\r\n--b--"), Err(BodyError::PartHeaders));
        assert_eq!(parse(&b"--b\r\n\r\nx\r\n".repeat(MAX_PARTS + 1)), Err(BodyError::TooManyParts));
        assert_eq!(Body::parse(Some("multipart/mixed"), &"x".into()), Err(BodyError::NoBoundary));
        assert_eq!(parse(b"--b\r\nContent-Encoding: gzip\r\n\r\nx\r\n--b--"), Err(BodyError::PartEncoding));
        assert_eq!(Body::parse(None, &"x".into()), Err(BodyError::NoContentType));
    }

    /// `inner` as one part of a body, between the parts `before` and `after`.
    fn nested((content_type, inner): (String, Bytes), boundary: &str) -> (String, Bytes) {
        let inner = Part { media_type: content_type, content: inner };
        Body(vec![Part::new("a/before", ""), inner, Part::new("a/after", "")]).encode(boundary)
    }

    #[test]
    fn nested_parts_are_read_in_order_up_to_a_depth() {
        let mut body = ("a/core".to_owned(), Bytes::from("\0\r\n"));
        for depth in 1..=MAX_DEPTH {
            body = nested(body, &"b".repeat(depth));
            let parts = Body::parse(Some(&body.0), &body.1).unwrap().0;
            assert_eq!((parts.len(), &parts[depth]), (2 * depth + 1, &Part::new("a/core", "\0\r\n")));
        }
        let (content_type, bytes) = nested(body, "last");
        assert_eq!(Body::parse(Some(&content_type), &bytes), Err(BodyError::TooDeep));
    }

    #[test]
    fn nesting_does_not_get_round_the_bound_on_parts() {
        let inner = Body(vec![Part::new("a/b", ""); MAX_PARTS - 2]).encode("inner");
        let (content_type, bytes) = nested(inner, "outer");
        assert_eq!(Body::parse(Some(&content_type), &bytes), Err(BodyError::TooManyParts));
    }

    fn awkward_bytes() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec(prop_oneof![prop::sample::select(&b"\r\n\0 \t-b:"[..]), any::<u8>()], 0..40)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_bytes_survive(contents in prop::collection::vec(awkward_bytes(), 2..5)) {
            let body = Body(contents.into_iter().map(|content| Part::new("a/b", content)).collect());
            let (content_type, bytes) = body.encode("7f3a9c");
            prop_assert_eq!(Body::parse(Some(&content_type), &bytes), Ok(body));
        }

        #[test]
        fn parts_never_hold_more_than_the_body(text in "(--b|--|\r\n|\r|Content-Length: [0-9]|a:b| |x){0,24}") {
            let held: usize = parse(text.as_bytes()).iter().flatten().map(|part| part.content.len()).sum();
            prop_assert!(held <= text.len());
        }
    }
}
