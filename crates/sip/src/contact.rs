//! The Contact header of a REGISTER (RFC 3261 10.2, RFC 5626 4.2).

use bytes::Bytes;
use sipx_sip::Uri;

use crate::{Address, Fields, Headers};

/// What the Contact header names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Contacts {
    /// `*`.
    All,
    Listed(Vec<Contact>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Contact {
    pub uri: String,
    pub expires: Option<u32>,
    /// Its other header parameters, each with its semicolon.
    pub parameters: String,
    /// It counts only beside an instance ID.
    pub reg_id: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum MalformedContact {
    #[error("the Contact header is malformed")]
    Syntax,
    #[error("the Contact * must be the only one")]
    AllAmongOthers,
}

impl Contact {
    fn of(address: &sipx_sip::Address) -> Self {
        let mut parameters = String::new();
        for parameter in address.params.iter().filter(|parameter| parameter.name != b"expires") {
            let name = String::from_utf8_lossy(&parameter.name);
            let is_token = |value: &str| {
                !value.is_empty() && value.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
            };
            // The value of a feature tag is always quoted (RFC 3840 9).
            parameters += &match parameter.value.as_deref().map(String::from_utf8_lossy) {
                None => format!(";{name}"),
                Some(value) if is_token(&value) && !name.starts_with('+') => format!(";{name}={value}"),
                Some(value) => format!(";{name}={}", Headers::quote(&value)),
            };
        }
        let reg_id = address.param("+sip.instance").and(address.param("reg-id"));
        let reg_id = reg_id.and_then(|value| str::from_utf8(value).ok()?.parse().ok());
        let Address { uri, expires, .. } = Address::of(address);
        Self { uri, expires, parameters, reg_id: reg_id.filter(|reg_id| *reg_id > 0) }
    }
}

impl Fields {
    /// Unlike [`Self::addresses`], it leaves nothing out, since a REGISTER without a Contact means something else.
    pub fn contacts(&self) -> Result<Contacts, MalformedContact> {
        let lines: Vec<_> = self.raw("Contact").collect();
        if lines.iter().any(|line| line.trim_ascii() == b"*") {
            return if lines.len() == 1 { Ok(Contacts::All) } else { Err(MalformedContact::AllAmongOthers) };
        }
        let mut listed = Vec::new();
        for line in lines {
            let list =
                sipx_sip::Address::parse_list(&line, "Contact").map_err(|_| MalformedContact::Syntax)?;
            listed.extend(list.iter().map(Contact::of));
        }
        Ok(Contacts::Listed(listed))
    }
}

/// Compares two URIs by the rules of RFC 3261 19.1.4.
pub fn is_same_uri(one: &str, other: &str) -> bool {
    let parse = |uri: &str| Uri::parse(Bytes::copy_from_slice(uri.as_bytes())).ok();
    one == other || parse(one).zip(parse(other)).is_some_and(|(one, other)| one.equivalent(&other))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::{request, with};

    fn contacts(headers: &str) -> Result<Contacts, MalformedContact> {
        request(&with(headers)).unwrap().contacts()
    }

    #[test]
    fn each_contact_keeps_its_own_parameters() {
        let header = "m: <sip:a@h;ob>;expires=0;reg-id=2;+sip.instance=\"<urn:x:1>\";+tag=\"a,b\", sip:b@h;q=0.5;reg-id=1";
        let first = Contact {
            uri: "sip:a@h;ob".into(),
            expires: Some(0),
            parameters: ";reg-id=2;+sip.instance=\"<urn:x:1>\";+tag=\"a,b\"".into(),
            reg_id: Some(2),
        };
        let second = Contact {
            uri: "sip:b@h".into(),
            expires: None,
            parameters: ";q=0.5;reg-id=1".into(),
            reg_id: None,
        };
        assert_eq!(contacts(header), Ok(Contacts::Listed(vec![first, second])));
    }

    #[test]
    fn a_star_stands_alone_and_nothing_is_passed_over() {
        assert_eq!(contacts("Contact: *"), Ok(Contacts::All));
        assert_eq!(contacts("Contact: *\r\nContact: <sip:a@h>"), Err(MalformedContact::AllAmongOthers));
        assert_eq!(contacts("Contact: <sip:a@h>, *"), Err(MalformedContact::Syntax));
        assert_eq!(contacts("Contact: <sip:a@h"), Err(MalformedContact::Syntax));
    }

    #[test]
    fn uris_are_compared_by_meaning() {
        assert!(is_same_uri("sip:a@Host:9;transport=TCP;ob", "sip:a@host:9;ob;transport=tcp"));
        assert!(!is_same_uri("sip:a@host:9", "sip:a@host:8"));
        assert!(!is_same_uri("sip:a@host", "sip:A@host"));
    }
}
