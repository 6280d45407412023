//! One key of a JWKS (RFC 7517), in the shapes that identity servers really publish.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value;

const P256_COORDINATE_BYTES: usize = 32;

pub(super) struct Key {
    pub(super) id: Option<String>,
    pub(super) algorithm: Algorithm,
    pub(super) key: DecodingKey,
}

impl Key {
    /// `None` for a key of another kind or use, which a JWKS may well list too.
    pub(super) fn parse(jwk: &Value) -> Option<Self> {
        let text = |name: &str| jwk[name].as_str();
        let (algorithm, key) = match (text("kty")?, text("crv"), text("alg"), text("use")) {
            ("RSA", _, None | Some("RS256"), None | Some("sig")) => {
                let (modulus, exponent) = (integer(text("n")?)?, integer(text("e")?)?);
                (Algorithm::RS256, DecodingKey::from_rsa_raw_components(&modulus, &exponent))
            }
            ("EC", Some("P-256"), None | Some("ES256"), None | Some("sig")) => {
                let (x, y) = (coordinate(text("x")?)?, coordinate(text("y")?)?);
                (Algorithm::ES256, DecodingKey::from_ec_components(&x, &y).ok()?)
            }
            _ => return None,
        };
        Some(Self { id: text("kid").map(Into::into), algorithm, key })
    }
}

/// The octets of a positive integer, without zeros in front. Many issuers in Java put a sign octet there, and some
/// write padded or plain base64. RFC 7518 forbids both, but the number is the same.
fn integer(text: &str) -> Option<Vec<u8>> {
    let text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
    let mut octets = URL_SAFE_NO_PAD.decode(text).ok()?;
    octets.drain(..octets.iter().position(|octet| *octet != 0)?);
    Some(octets)
}

/// A coordinate at its full length, which the same issuers give one octet too long or too short.
fn coordinate(text: &str) -> Option<String> {
    let octets = integer(text)?;
    let zeros = vec![0; P256_COORDINATE_BYTES.checked_sub(octets.len())?];
    Some(URL_SAFE_NO_PAD.encode([zeros, octets].concat()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_integer_is_the_same_however_it_is_written() {
        for text in ["-_8", "APv_", "+/8=", "AAD7/w=="] {
            assert_eq!(integer(text), Some(vec![0xFB, 0xFF]), "{text}");
        }
        assert_eq!([integer(""), integer("AAAA"), integer("?")], [None, None, None]);
    }

    #[test]
    fn a_coordinate_is_brought_to_its_full_length() {
        let written = |zeros, length| URL_SAFE_NO_PAD.encode([vec![0; zeros], vec![0x80; length]].concat());
        assert_eq!(coordinate(&written(1, 32)), Some(written(0, 32)));
        assert_eq!(coordinate(&written(0, 31)), Some(written(1, 31)));
        assert_eq!(coordinate(&written(0, 33)), None);
    }
}
