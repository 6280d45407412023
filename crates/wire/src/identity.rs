//! Identities in a canonical form, so that equal identities are equal strings.

use std::{borrow::Borrow, fmt, fmt::Write, net::Ipv6Addr, str::FromStr};

use serde::{Deserialize, Serialize};

const MAX_IDENTITY_BYTES: usize = 256;
const MAX_CLIENT_ID_BYTES: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    #[error("expected a sip:, sips: or tel: URI, such as sip:alice@rail.example")]
    Scheme,
    #[error("the user part of the URI is empty, or has a space or a bad escape")]
    User,
    #[error("the host or port of the URI is not valid")]
    Host,
    #[error("the telephone number is not valid")]
    Number,
    #[error("the URI is longer than {MAX_IDENTITY_BYTES} bytes")]
    TooLong,
    #[error("a client ID is a URN of at most {MAX_CLIENT_ID_BYTES} characters, such as urn:uuid:...")]
    ClientId,
}

/// An MCData ID, group ID, functional alias or public identity.
///
/// SIP URIs take the address-of-record form of RFC 3261 10.3, and telephone numbers follow RFC 3966 4.
/// The text is ASCII with no space, quote, brace or angle bracket, so it is safe in a header or a key.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Identity(String);

impl Identity {
    /// The host of a SIP URI, with its port if it has one.
    pub fn domain(&self) -> Option<&str> {
        let rest = self.0.strip_prefix("sip:").or_else(|| self.0.strip_prefix("sips:"))?;
        Some(rest.rsplit_once('@').map_or(rest, |(_, host)| host))
    }

    /// The user part or telephone number.
    pub fn short_name(&self) -> &str {
        let rest = self.0.split_once(':').map_or("", |(_, rest)| rest);
        rest.split_once('@').map_or(rest, |(user, _)| user)
    }

    /// Reads a URI, or a bare user name in `domain`.
    pub fn in_domain(name: &str, domain: &str) -> Result<Self, IdentityError> {
        match (name.contains(':'), name.contains('@')) {
            (true, _) => name.parse(),
            (false, true) => format!("sip:{name}").parse(),
            (false, false) => format!("sip:{name}@{domain}").parse(),
        }
    }
}

impl FromStr for Identity {
    type Err = IdentityError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.trim().split_once(':').ok_or(IdentityError::Scheme)?;
        let mut canonical = String::with_capacity(text.len());
        canonical.push_str(scheme);
        canonical.make_ascii_lowercase();
        canonical.push(':');
        match canonical.as_str() {
            "sip:" | "sips:" => write_sip(rest, &mut canonical)?,
            "tel:" => write_tel(rest, &mut canonical)?,
            _ => return Err(IdentityError::Scheme),
        }
        if canonical.len() > MAX_IDENTITY_BYTES {
            return Err(IdentityError::TooLong);
        }
        Ok(Self(canonical))
    }
}

fn write_sip(text: &str, out: &mut String) -> Result<(), IdentityError> {
    let mut host_onwards = text;
    if let Some((user_info, rest)) = text.split_once('@') {
        write_user(user_info.split_once(':').map_or(user_info, |(user, _password)| user), out)?;
        out.push('@');
        host_onwards = rest;
    }
    let host_port = host_onwards.split([';', '?']).next().unwrap_or_default();
    let (host, port) = match host_port.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, Some(port)),
        _ => (host_port, None),
    };
    if let Some(literal) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        let address: Ipv6Addr = literal.parse().map_err(|_| IdentityError::Host)?;
        let _ = write!(out, "[{address}]");
    } else if !host.is_empty() && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b)) {
        out.extend(host.chars().map(|c| c.to_ascii_lowercase()));
    } else {
        return Err(IdentityError::Host);
    }
    if let Some(port) = port {
        let _ = write!(out, ":{}", port.parse::<u16>().map_err(|_| IdentityError::Host)?);
    }
    Ok(())
}

fn write_user(user: &str, out: &mut String) -> Result<(), IdentityError> {
    if user.is_empty() {
        return Err(IdentityError::User);
    }
    let mut bytes = user.bytes();
    while let Some(written) = bytes.next() {
        let byte = match written {
            b'%' => {
                let mut digit = || bytes.next().and_then(|b| char::from(b).to_digit(16));
                digit().zip(digit()).map(|(high, low)| (high * 16 + low) as u8).ok_or(IdentityError::User)?
            }
            0..=b' ' | b'<' | b'>' | b'"' | 0x7F => return Err(IdentityError::User),
            _ => written,
        };
        // A reserved character differs from its escape (RFC 3261 19.1.4), so each keeps the form it came in.
        let unreserved = byte.is_ascii_alphanumeric() || b"-_.!~*'()".contains(&byte);
        if unreserved || b"&=+$,;?/".contains(&written) {
            out.push(char::from(byte));
        } else {
            let _ = write!(out, "%{byte:02X}");
        }
    }
    Ok(())
}

fn write_tel(text: &str, out: &mut String) -> Result<(), IdentityError> {
    let without_separators = |number: &str| number.replace(['-', '.', '(', ')'], "");
    let text = text.to_ascii_lowercase();
    let mut pieces = text.split(';');
    let number = without_separators(pieces.next().unwrap_or_default());
    let digits = number.strip_prefix('+').unwrap_or(&number);
    if digits.is_empty() || !digits.bytes().all(|b| b.is_ascii_hexdigit() || b"*#".contains(&b)) {
        return Err(IdentityError::Number);
    }
    out.push_str(&number);
    let mut parameters: Vec<String> = pieces
        .map(|parameter| match parameter.split_once('=') {
            Some((name, value)) if name == "ext" || value.starts_with('+') => {
                format!("{name}={}", without_separators(value))
            }
            _ => parameter.to_owned(),
        })
        .collect();
    parameters.sort();
    for parameter in parameters {
        if parameter.is_empty()
            || !parameter.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._+=%".contains(&b))
        {
            return Err(IdentityError::Number);
        }
        let _ = write!(out, ";{parameter}");
    }
    Ok(())
}

/// Names one client of a user (TS 24.282 4.8). Safe in a header or a key, as [`Identity`] is.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ClientId(String);

impl From<uuid::Uuid> for ClientId {
    fn from(id: uuid::Uuid) -> Self {
        Self(id.urn().to_string())
    }
}

impl FromStr for ClientId {
    type Err = IdentityError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let allowed = |b: u8| b.is_ascii_alphanumeric() || b"-._:+=@%/".contains(&b);
        if text.is_empty() || text.len() > MAX_CLIENT_ID_BYTES || !text.bytes().all(allowed) {
            return Err(IdentityError::ClientId);
        }
        let is_uuid = text.get(..9).is_some_and(|prefix| prefix.eq_ignore_ascii_case("urn:uuid:"));
        Ok(Self(if is_uuid { text.to_ascii_lowercase() } else { text.to_owned() }))
    }
}

macro_rules! text_conversions {
    ($type:ty) => {
        impl $type {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $type {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl TryFrom<String> for $type {
            type Error = IdentityError;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(id: $type) -> Self {
                id.0
            }
        }
    };
}

text_conversions!(Identity);
text_conversions!(ClientId);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn canonical(text: &str) -> String {
        text.parse::<Identity>().unwrap().into()
    }

    #[test]
    fn equivalent_uris_have_one_form() {
        for (written, expected) in [
            ("SIP:%61lice@RAIL.Example;transport=tcp?subject=x", "sip:alice@rail.example"),
            ("sip:alice:secret@rail.example:05060", "sip:alice@rail.example:5060"),
            ("sip:alice@[2001:DB8:0::1]", "sip:alice@[2001:db8::1]"),
            ("sip:jürgen@rail.example", "sip:j%C3%BCrgen@rail.example"),
            ("sip:{a}@rail.example", "sip:%7Ba%7D@rail.example"),
            ("TEL:+44-(20)-7946.0000", "tel:+442079460000"),
            ("tel:70-42;Phone-Context=+44-20;ext=1-2", "tel:7042;ext=12;phone-context=+4420"),
        ] {
            assert_eq!(canonical(written), expected);
        }
    }

    #[test]
    fn different_uris_stay_different() {
        for (one, other) in [
            ("sip:Alice@x.org", "sip:alice@x.org"),
            ("sips:alice@x.org", "sip:alice@x.org"),
            ("sip:alice@x.org:5060", "sip:alice@x.org"),
            ("sip:a%3Bb@x.org", "sip:a;b@x.org"),
        ] {
            assert_ne!(canonical(one), canonical(other));
        }
    }

    #[test]
    fn what_is_no_identity_is_refused() {
        for text in
            ["alice", "http://x.org", "sip:@x.org", "sip:a b@x.org", "sip:a%4@x", "sip:a@x\r\nTo: y", "tel:"]
        {
            assert!(text.parse::<Identity>().is_err(), "{text}");
        }
        assert_eq!(format!("sip:{}@x.org", "a".repeat(256)).parse::<Identity>(), Err(IdentityError::TooLong));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_canonical_form_is_stable_and_safe(text in "(sip|sips|tel):[ -~é+0-9]{1,8}(@[a-cA-C.:0-9]{1,6})?") {
            if let Ok(identity) = text.parse::<Identity>() {
                prop_assert_eq!(canonical(identity.as_str()), identity.as_str());
                let safe = identity.as_str().bytes().all(|b| b.is_ascii_graphic() && !b"<>\"{}".contains(&b));
                prop_assert!(safe);
            }
        }
    }
}
