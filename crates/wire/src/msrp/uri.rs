use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

const DEFAULT_PORT: u16 = 2855;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected an MSRP URI, such as msrp://192.0.2.1:2855/session;tcp")]
pub struct UriError;

/// One hop of an MSRP path (RFC 4975 section 6).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Uri {
    pub tls: bool,
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: u16,
    /// Empty for a relay.
    pub session: String,
}

impl Uri {
    pub fn new(address: SocketAddr, tls: bool, session: String) -> Self {
        Self { tls, host: address.ip().to_string(), port: address.port(), session }
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// The hops of a path, of which there is at least one.
    pub fn path(text: &str) -> Result<Vec<Self>, UriError> {
        let hops: Vec<Self> = text.split_ascii_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        if hops.is_empty() { Err(UriError) } else { Ok(hops) }
    }

    pub fn join(path: &[Self]) -> String {
        path.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }
}

impl FromStr for Uri {
    type Err = UriError;

    fn from_str(text: &str) -> Result<Self, UriError> {
        let (scheme, rest) = text.split_once("://").ok_or(UriError)?;
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "msrp" => false,
            "msrps" => true,
            _ => return Err(UriError),
        };
        let (place, parameters) = rest.split_once(';').ok_or(UriError)?;
        let (authority, session) = place.split_once('/').unwrap_or((place, ""));
        let host_port = authority.rsplit('@').next().unwrap_or_default();
        let (host, port) = match host_port.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, port.parse().map_err(|_| UriError)?),
            _ => (host_port, DEFAULT_PORT),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let consists_of = |text: &str, others: &[u8]| {
            text.bytes().all(|b| b.is_ascii_alphanumeric() || others.contains(&b))
        };
        let is_tcp =
            parameters.split(';').next().is_some_and(|transport| transport.eq_ignore_ascii_case("tcp"));
        if !is_tcp || host.is_empty() || !consists_of(host, b"-._:") || !consists_of(session, b"-._~+=/%") {
            return Err(UriError);
        }
        Ok(Self { tls, host: host.to_ascii_lowercase(), port, session: session.into() })
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        let (scheme, slash) =
            (if self.tls { "msrps" } else { "msrp" }, if self.session.is_empty() { "" } else { "/" });
        write!(f, "{scheme}://{open}{}{close}:{}{slash}{};tcp", self.host, self.port, self.session)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_read_and_written() {
        let path = Uri::path("MSRPS://u@Relay.example;TCP;x=1  msrp://[::1]:9/a/B=;tcp").unwrap();
        assert_eq!(Uri::join(&path), "msrps://relay.example:2855;tcp msrp://[::1]:9/a/B=;tcp");
        for bad in
            ["", "http://h/s;tcp", "msrp://h/s", "msrp://h/s;ws", "msrp://:1/s;tcp", "msrp://h:x/s;tcp"]
        {
            assert_eq!(Uri::path(bad), Err(UriError), "{bad}");
        }
    }
}
