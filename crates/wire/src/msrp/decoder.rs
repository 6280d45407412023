//! Cuts a byte stream into frames. A body comes out in pieces as it arrives, so a chunk of any size needs
//! no buffer of that size.

use bytes::{Buf, Bytes, BytesMut};
use memchr::memmem;

use super::{Flag, Head, Kind};

const MAX_HEAD_BYTES: usize = 8 * 1024;

/// After any of these the next frame cannot be found, and the connection must close.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the first line is not that of an MSRP frame")]
    StartLine,
    #[error("an MSRP header is malformed")]
    Header,
    #[error("the MSRP headers are longer than {MAX_HEAD_BYTES} bytes")]
    HeadTooLong,
}

/// A frame is a head, any number of pieces of data, and an end.
#[derive(Debug, PartialEq, Eq)]
pub enum Piece {
    Head(Head),
    Data(Bytes),
    End(Flag),
}

#[derive(Default)]
pub struct Decoder {
    pub buffer: BytesMut,
    /// Within a frame: a CRLF, the dashes and the transaction ID.
    end_line: Option<Vec<u8>>,
    /// The buffer still starts with the CRLF that ended the head.
    at_body_start: bool,
}

impl Decoder {
    /// The next piece in `buffer`, or `None` until more bytes are added.
    pub fn decode(&mut self) -> Result<Option<Piece>, FrameError> {
        let Some(end_line) = &self.end_line else { return self.decode_head() };
        let tail = end_line.len() + 3;
        let is_end = |at: &usize| match self.buffer.get(at + end_line.len()..at + tail) {
            Some([flag, b'\r', b'\n']) => Flag::from_repr(*flag).is_some(),
            _ => false,
        };
        let end = memmem::find_iter(&self.buffer, end_line).find(is_end);
        let (skip, data_end) =
            (if self.at_body_start { 2 } else { 0 }, end.unwrap_or(self.buffer.len().saturating_sub(tail)));
        if data_end > skip {
            self.at_body_start = false;
            return Ok(Some(Piece::Data(self.buffer.split_to(data_end).freeze().slice(skip..))));
        }
        let Some(at) = end else { return Ok(None) };
        let flag = Flag::from_repr(self.buffer[at + end_line.len()]);
        self.buffer.advance(at + tail);
        self.end_line = None;
        Ok(flag.map(Piece::End))
    }

    fn decode_head(&mut self) -> Result<Option<Piece>, FrameError> {
        if !self.buffer.starts_with(&b"MSRP "[..self.buffer.len().min(5)]) {
            return Err(FrameError::StartLine);
        }
        let window = &self.buffer[..self.buffer.len().min(MAX_HEAD_BYTES)];
        // The head ends at a blank line, or at the end line of a frame that has no body.
        let is_last =
            |at: &usize| window[at + 2..].starts_with(b"\r\n") || window[at + 2..].starts_with(b"-------");
        let Some(length) = memmem::find_iter(window, b"\r\n").find(is_last) else {
            return if window.len() == MAX_HEAD_BYTES { Err(FrameError::HeadTooLong) } else { Ok(None) };
        };
        let head = parse_head(std::str::from_utf8(&window[..length]).map_err(|_| FrameError::Header)?)?;
        let has_blank_line = window[length + 2] == b'\r';
        self.buffer.advance(if has_blank_line { length + 2 } else { length });
        (self.end_line, self.at_body_start) =
            (Some(format!("\r\n-------{}", head.transaction).into_bytes()), true);
        Ok(Some(Piece::Head(head)))
    }
}

fn parse_head(text: &str) -> Result<Head, FrameError> {
    let mut lines = text.split("\r\n");
    let mut words = lines.next().unwrap_or_default().splitn(4, ' ').skip(1);
    let is_id = |id: &&str| {
        (1..=32).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b".-+%=".contains(&b))
    };
    let transaction = words.next().filter(is_id).ok_or(FrameError::StartLine)?.into();
    let kind = match words.next().ok_or(FrameError::StartLine)? {
        "SEND" => Kind::Send,
        "REPORT" => Kind::Report,
        word => word.parse().map_or(Kind::OtherRequest, |status| {
            Kind::Response(status, words.next().unwrap_or_default().into())
        }),
    };
    let header = |line: &str| {
        line.split_once(':').map(|(name, value)| (name.into(), value.trim().into())).ok_or(FrameError::Header)
    };
    Ok(Head { transaction, kind, headers: lines.map(header).collect::<Result<_, _>>()? })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn frames(stream: &[u8], step: usize) -> Result<Vec<(Head, Vec<u8>, Flag)>, FrameError> {
        let (mut decoder, mut frames, mut head, mut body) =
            (Decoder::default(), Vec::new(), None, Vec::new());
        for bytes in stream.chunks(step) {
            decoder.buffer.extend_from_slice(bytes);
            while let Some(piece) = decoder.decode()? {
                match piece {
                    Piece::Head(found) => head = Some(found),
                    Piece::Data(data) => body.extend(data),
                    Piece::End(flag) => frames.push((head.take().unwrap(), std::mem::take(&mut body), flag)),
                }
            }
        }
        Ok(frames)
    }

    fn encoded(head: &Head, body: &[u8], flag: Flag) -> Vec<u8> {
        bytes::buf::IntoIter::new(head.encode(Bytes::copy_from_slice(body), flag)).collect()
    }

    fn head(kind: Kind) -> Head {
        Head { transaction: "a1b2".into(), kind, headers: vec![] }.with("To-Path", "msrp://h/s;tcp")
    }

    #[test]
    fn a_frame_has_the_layout_of_the_standard() {
        assert_eq!(
            encoded(&head(Kind::Send), b"hi", Flag::More),
            b"MSRP a1b2 SEND\r\nTo-Path: msrp://h/s;tcp\r\n\r\nhi\r\n-------a1b2+\r\n"
        );
        let response = encoded(&head(Kind::Response(403, "no\r\nway".into())), b"", Flag::Complete);
        assert_eq!(response, b"MSRP a1b2 403 no  way\r\nTo-Path: msrp://h/s;tcp\r\n-------a1b2$\r\n");
    }

    #[test]
    fn an_empty_body_may_be_written_three_ways() {
        for gap in ["", "\r\n", "\r\n\r\n"] {
            let stream = format!("MSRP a1b2 SEND\r\nTo-Path: msrp://h/s;tcp\r\n{gap}-------a1b2$\r\n");
            assert_eq!(
                frames(stream.as_bytes(), 1).unwrap(),
                [(head(Kind::Send), vec![], Flag::Complete)],
                "{gap:?}"
            );
        }
    }

    #[test]
    fn what_is_not_msrp_is_an_error() {
        assert_eq!(frames(b"GET /", 1), Err(FrameError::StartLine));
        assert_eq!(frames(b"MSRP a SEND\r\nno colon\r\n\r\n", 9), Err(FrameError::Header));
        assert_eq!(
            frames(&[b"MSRP ", &[b'a'; MAX_HEAD_BYTES][..]].concat(), 999),
            Err(FrameError::HeadTooLong)
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_body_survives_however_it_is_split(body in "(\r\n|-------|a1b2x|a1b|\\$|\0|\r){0,12}", step in 1..60usize) {
            let sent = [(head(Kind::Send), body.into_bytes(), Flag::Aborted), (head(Kind::Response(200, "OK".into())), vec![], Flag::Complete)];
            let stream: Vec<u8> = sent.iter().flat_map(|(head, body, flag)| encoded(head, body, *flag)).collect();
            prop_assert_eq!(frames(&stream, step).unwrap(), sent);
        }
    }
}
