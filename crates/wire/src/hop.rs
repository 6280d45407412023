//! Where another server listens.

use std::{fmt, net::IpAddr, str::FromStr};

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, strum::Display, strum::EnumString)]
#[strum(serialize_all = "UPPERCASE", ascii_case_insensitive)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

/// Written as a SIP URI: `sip:host`, `sip:host:5070;transport=udp` or `sips:host`. The default is TCP.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Hop {
    pub transport: Transport,
    /// A name or an address, without brackets.
    pub host: String,
    pub port: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected a SIP URI such as sip:host:5060;transport=tcp or sips:host")]
pub struct InvalidHop;

impl Hop {
    /// `transport` applies if the URI names none. A user part, and other parameters, are ignored.
    pub fn from_uri(uri: &str, transport: Transport) -> Result<Self, InvalidHop> {
        let uri = uri.trim().to_ascii_lowercase();
        let (scheme, rest) = uri.split_once(':').ok_or(InvalidHop)?;
        let mut pieces = rest.rsplit('@').next().unwrap_or(rest).split(';');
        let address = pieces.next().unwrap_or_default();
        let named = pieces.find_map(|parameter| parameter.strip_prefix("transport="));
        let transport = match (scheme, named) {
            ("sips", None | Some("tcp" | "tls")) => Transport::Tls,
            ("sip", None) => transport,
            ("sip", Some(name)) => name.parse().map_err(|_| InvalidHop)?,
            _ => return Err(InvalidHop),
        };
        Self::at(address, transport)
    }

    /// `address` is a host, and perhaps a port.
    pub fn at(address: &str, transport: Transport) -> Result<Self, InvalidHop> {
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|port| *port > 0).ok_or(InvalidHop)?),
            None => (address, if transport == Transport::Tls { 5061 } else { 5060 }),
        };
        let is_name = |host: &str| {
            (1..=253).contains(&host.len())
                && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
        };
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(address) => address.parse::<IpAddr>().map_err(|_| InvalidHop)?.to_string(),
            None if is_name(host) => host.to_ascii_lowercase(),
            None => return Err(InvalidHop),
        };
        Ok(Self { transport, host, port })
    }

    /// For a Route header.
    pub fn route(&self) -> String {
        format!("{self};lr")
    }
}

impl FromStr for Hop {
    type Err = InvalidHop;

    fn from_str(uri: &str) -> Result<Self, InvalidHop> {
        Self::from_uri(uri, Transport::Tcp)
    }
}

impl TryFrom<String> for Hop {
    type Error = InvalidHop;

    fn try_from(uri: String) -> Result<Self, InvalidHop> {
        uri.parse()
    }
}

impl From<Hop> for String {
    fn from(hop: Hop) -> Self {
        hop.to_string()
    }
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        let transport = self.transport.to_string().to_ascii_lowercase();
        write!(f, "sip:{open}{}{close}:{};transport={transport}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_gives_its_transport_host_and_port() {
        for (uri, expected) in [
            ("sip:Core.example", "sip:core.example:5060;transport=tcp"),
            ("sips:core.example", "sip:core.example:5061;transport=tls"),
            ("SIP:scscf@10.0.0.1:6060;lr;transport=UDP", "sip:10.0.0.1:6060;transport=udp"),
            ("sip:[::1]", "sip:[::1]:5060;transport=tcp"),
            ("sip:[::1]:7;transport=tls", "sip:[::1]:7;transport=tls"),
        ] {
            let hop: Hop = uri.parse().unwrap();
            assert_eq!((hop.to_string().as_str(), expected.parse()), (expected, Ok(hop)));
        }
        for uri in ["core", "tel:+1", "sip:", "sip:h:0", "sip:::1", "sip:a>b", "sips:h;transport=udp"] {
            assert_eq!(uri.parse::<Hop>(), Err(InvalidHop), "{uri}");
        }
    }
}
