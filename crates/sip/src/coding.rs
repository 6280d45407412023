//! Content codings (RFC 3261 20.12). A body is inflated as it is parsed, so nothing else meets a compressed one.

use std::io::Read;

use bytes::Bytes;
use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use crate::{
    MAX_BODY_BYTES, Status,
    rejection::{Rejection, header_lines, is_named},
};

/// The value for `Accept-Encoding`.
pub const ACCEPTED_CODINGS: &str = "gzip, deflate, identity";
/// Each layer can cost a whole inflation, and no stack has a use for more.
const MAX_LAYERS: usize = 2;

/// Whether an unparsed message has a content coding, so that its bytes do not show what its body says.
pub fn is_encoded(frame: &[u8]) -> bool {
    header_lines(frame).any(|(name, _)| is_named(name, "Content-Encoding", "e"))
}

/// Undoes `codings`, which are in lower case and in the order in which they were applied.
pub(crate) fn decode(codings: &[String], body: Bytes) -> Result<Bytes, Rejection> {
    let layers = codings.iter().filter(|coding| *coding != "identity");
    if layers.clone().count() > MAX_LAYERS {
        return Err(unsupported(format!("the body has more than {MAX_LAYERS} content codings")));
    }
    layers.rev().try_fold(body, |body, coding| match coding.as_str() {
        "gzip" | "x-gzip" => inflate(MultiGzDecoder::new(&body[..])),
        "deflate" if has_zlib_header(&body) => inflate(ZlibDecoder::new(&body[..])),
        // Some stacks leave out the zlib wrapper (RFC 9110 8.4.1.2).
        "deflate" => inflate(DeflateDecoder::new(&body[..])),
        _ => Err(unsupported("the Content-Encoding is not known".into())),
    })
}

/// RFC 1950 2.2.
fn has_zlib_header(body: &[u8]) -> bool {
    matches!(*body, [method, flags, ..] if method & 0x8F == 8 && u16::from_be_bytes([method, flags]) % 31 == 0)
}

/// Stops at the bound of a plain body, however much more there is.
fn inflate(decoder: impl Read) -> Result<Bytes, Rejection> {
    let mut plain = Vec::new();
    match decoder.take(MAX_BODY_BYTES as u64 + 1).read_to_end(&mut plain) {
        Ok(..=MAX_BODY_BYTES) => Ok(plain.into_boxed_slice().into()),
        Ok(_) => Err(Rejection::new(
            Status::BODY_TOO_LARGE,
            format!("the body inflates to over {MAX_BODY_BYTES} bytes"),
        )),
        Err(_) => Err(Rejection::malformed("the compressed body is broken or cut short")),
    }
}

fn unsupported(cause: String) -> Rejection {
    Rejection::new(Status::UNSUPPORTED_MEDIA_TYPE, cause)
}

#[cfg(test)]
mod tests {
    use flate2::{
        Compression,
        read::{DeflateEncoder, GzEncoder, ZlibEncoder},
    };
    use proptest::prelude::*;

    use super::*;
    use crate::message::{Message, tests::OPTIONS};

    fn all_of(mut encoder: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        bytes
    }

    fn forms_of(plain: &[u8]) -> [(&'static str, Vec<u8>); 4] {
        let level = Compression::default();
        [
            ("GZIP", all_of(GzEncoder::new(plain, level))),
            ("deflate", all_of(ZlibEncoder::new(plain, level))),
            ("identity, deflate", all_of(DeflateEncoder::new(plain, level))),
            ("deflate, x-gzip", all_of(GzEncoder::new(ZlibEncoder::new(plain, level), level))),
        ]
    }

    /// The body that the application is given, for a message that starts as `head` does.
    fn body_of(head: &str, codings: &str, body: &[u8]) -> Result<Bytes, Rejection> {
        let head = head.replace("l: 0", &format!("e: {codings}\r\nl: {}", body.len()));
        let frame = Bytes::from([head.as_bytes(), body].concat());
        assert!(is_encoded(&frame));
        Ok(match Message::parse(frame)? {
            Message::Request(request) => request.body.clone(),
            Message::Response(response) => response.body.clone(),
        })
    }

    fn response() -> String {
        OPTIONS.replace("OPTIONS sip:x SIP/2.0", "SIP/2.0 200 OK")
    }

    #[test]
    fn the_bound_is_that_of_a_plain_body() {
        for (codings, body) in forms_of(&[0; MAX_BODY_BYTES]) {
            assert_eq!(body_of(OPTIONS, codings, &body).unwrap().len(), MAX_BODY_BYTES);
        }
        let too_large = Rejection::new(Status::BODY_TOO_LARGE, "the body inflates to over 61440 bytes");
        for (codings, body) in forms_of(&[0; MAX_BODY_BYTES + 1]) {
            assert_eq!(body_of(OPTIONS, codings, &body), Err(too_large.clone()));
        }
    }

    #[test]
    fn a_body_that_is_cut_short_is_never_passed_on() {
        for (codings, body) in forms_of(b"stop all trains, except those on the up line") {
            for length in 1..body.len() {
                assert!(body_of(OPTIONS, codings, &body[..length]).is_err(), "{codings} at {length}");
            }
        }
    }

    #[test]
    fn an_unknown_coding_is_refused_unless_there_is_nothing_that_must_be_read() {
        assert_eq!(
            body_of(OPTIONS, "br", b"x"),
            Err(unsupported("the Content-Encoding is not known".into()))
        );
        assert!(body_of(OPTIONS, "gzip, gzip, gzip", b"x").is_err());
        let optional = OPTIONS.replace("l: 0", "Content-Disposition: render;handling=optional\r\nl: 0");
        assert_eq!(body_of(OPTIONS, "br", b""), Ok(Bytes::new()));
        for head in [optional, response(), OPTIONS.replace("OPTIONS", "ACK")] {
            assert_eq!(body_of(&head, "br", b"x"), Ok(Bytes::new()), "{head}");
        }
    }

    #[test]
    fn only_the_head_says_whether_a_body_is_encoded() {
        assert!(is_encoded(b"MESSAGE x\r\ncontent-ENCODING : gzip\r\n\r\n"));
        assert!(!is_encoded(b"MESSAGE x\r\nAccept-Encoding: gzip\r\n\r\ne: gzip\r\n"));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1951),
            failure_persistence: None,
            cases: 64,
            ..ProptestConfig::default()
        })]

        #[test]
        fn requests_and_responses_are_inflated(plain in prop::collection::vec(any::<u8>(), 0..300)) {
            for (codings, body) in forms_of(&plain) {
                for head in [OPTIONS, &response()] {
                    prop_assert_eq!(body_of(head, codings, &body), Ok(plain.clone().into()));
                }
            }
        }
    }
}
