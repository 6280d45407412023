//! The PROXY protocol, versions 1 and 2, by which a load balancer says whose connection it passes on.
//!
//! Whether a connection has a header is never guessed. One from a listed balancer must start with it, and no other is
//! searched for it. Otherwise a client could write a header of its own, and claim any address.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use ipnet::IpNet;
use ppp::{v1, v2};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    net::TcpStream,
    time::timeout,
};

const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// The protocol's own bound on a line of version 1.
const MAX_LINE_BYTES: usize = 107;
/// The shortest header of either version: `PROXY UNKNOWN` and CRLF.
const MIN_HEADER_BYTES: usize = 15;
/// What comes before the addresses in version 2. It ends with the length of the rest.
const FIXED_BYTES: usize = 16;
/// Leaves room for the certificate fields and the padding that balancers add.
const MAX_HEADER_BYTES: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum HeaderError {
    #[error("a listed load balancer sent no PROXY header")]
    Missing,
    #[error("the PROXY header is malformed")]
    Malformed,
    #[error("the PROXY header is too long")]
    TooLong,
    #[error("the PROXY header did not come in time")]
    Late,
    #[error("the connection ended before its PROXY header: {0}")]
    Connection(#[from] io::Error),
}

impl From<HeaderError> for io::Error {
    fn from(error: HeaderError) -> Self {
        Self::other(error)
    }
}

/// The load balancers in front of a port. There are none by default.
#[derive(Debug, Clone, Default)]
pub struct Balancers(Arc<[IpNet]>);

impl Balancers {
    pub fn new(networks: &[IpNet]) -> Self {
        Self(networks.into())
    }

    pub fn has(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// Returns whose a new connection is. From a balancer it first takes the header off, and not a byte more.
    pub async fn source_of(&self, stream: &mut TcpStream) -> Result<SocketAddr, HeaderError> {
        let peer = stream.peer_addr()?;
        if !self.has(peer.ip()) {
            return Ok(peer);
        }
        Ok(source_in(stream).await?.unwrap_or(peer))
    }
}

/// `None` if the header names no IP address, as that of the balancer's own health check does.
async fn source_in(stream: &mut (impl AsyncRead + Unpin)) -> Result<Option<SocketAddr>, HeaderError> {
    let read = async {
        let mut header = vec![0; MIN_HEADER_BYTES];
        stream.read_exact(&mut header).await?;
        if header.starts_with(b"PROXY ") {
            read_line(stream, header).await
        } else if header.starts_with(v2::PROTOCOL_PREFIX) {
            read_binary(stream, header).await
        } else {
            Err(HeaderError::Missing)
        }
    };
    timeout(HEADER_TIMEOUT, read).await.map_err(|_| HeaderError::Late)?
}

async fn read_line(
    stream: &mut (impl AsyncRead + Unpin),
    mut line: Vec<u8>,
) -> Result<Option<SocketAddr>, HeaderError> {
    // A byte at a time, since what follows the line may be for TLS to read.
    while !line.ends_with(b"\n") {
        if line.len() == MAX_LINE_BYTES {
            return Err(HeaderError::TooLong);
        }
        line.push(stream.read_u8().await?);
    }
    Ok(match v1::Header::try_from(&line[..]).map_err(|_| HeaderError::Malformed)?.addresses {
        v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_binary(
    stream: &mut (impl AsyncRead + Unpin),
    mut bytes: Vec<u8>,
) -> Result<Option<SocketAddr>, HeaderError> {
    bytes.push(stream.read_u8().await?);
    let length =
        FIXED_BYTES + usize::from(u16::from_be_bytes([bytes[FIXED_BYTES - 2], bytes[FIXED_BYTES - 1]]));
    if length > MAX_HEADER_BYTES {
        return Err(HeaderError::TooLong);
    }
    bytes.resize(length, 0);
    stream.read_exact(&mut bytes[FIXED_BYTES..]).await?;
    let header = v2::Header::try_from(&bytes[..]).map_err(|_| HeaderError::Malformed)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Local, _) | (_, v2::Addresses::Unspecified | v2::Addresses::Unix(_)) => None,
        (_, v2::Addresses::IPv4(ends)) => Some((ends.source_address, ends.source_port).into()),
        (_, v2::Addresses::IPv6(ends)) => Some((ends.source_address, ends.source_port).into()),
    })
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    const IPV4_ENDS: [u8; 12] = [192, 0, 2, 7, 198, 51, 100, 1, 0x13, 0x88, 0x13, 0xC4];

    fn binary(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
        [b"\r\n\r\n\0\r\nQUIT\n", &[command, family][..], &(rest.len() as u16).to_be_bytes(), rest].concat()
    }

    fn good_headers() -> Vec<(Vec<u8>, Option<&'static str>)> {
        let ipv6 = "2001:db8::7".parse::<std::net::Ipv6Addr>().unwrap().octets();
        vec![
            (b"PROXY TCP4 192.0.2.7 198.51.100.1 5000 5060\r\n".into(), Some("192.0.2.7:5000")),
            (b"PROXY TCP6 2001:db8::7 2001:db8::1 5000 5060\r\n".into(), Some("[2001:db8::7]:5000")),
            (b"PROXY UNKNOWN\r\n".into(), None),
            (b"PROXY UNKNOWN 192.0.2.7 198.51.100.1 5000 5060\r\n".into(), None),
            (binary(0x21, 0x11, &IPV4_ENDS), Some("192.0.2.7:5000")),
            (binary(0x21, 0x11, &[&IPV4_ENDS[..], b"\x04\0\x03pad"].concat()), Some("192.0.2.7:5000")),
            (binary(0x21, 0x21, &[&ipv6[..], &ipv6, &IPV4_ENDS[8..]].concat()), Some("[2001:db8::7]:5000")),
            (binary(0x20, 0x00, b""), None),
            (binary(0x20, 0x11, &IPV4_ENDS), None),
        ]
    }

    #[tokio::test]
    async fn a_header_gives_its_source_and_leaves_what_follows() {
        for (header, expected) in good_headers() {
            let bytes = [&header[..], b"\r\nrest"].concat();
            let mut stream = &bytes[..];
            assert_eq!(source_in(&mut stream).await.unwrap(), expected.map(|text| text.parse().unwrap()));
            assert_eq!(stream, b"\r\nrest");
        }
    }

    #[tokio::test]
    async fn a_header_that_is_cut_short_or_has_any_byte_changed_never_panics() {
        for (header, _) in good_headers() {
            for at in 0..header.len() {
                assert!(source_in(&mut &header[..at]).await.is_err());
                for byte in [0, b' ', b'\r', b'\n', 0xC3, 0xFF] {
                    let mut changed = header.clone();
                    changed[at] = byte;
                    let _ = source_in(&mut &changed[..]).await;
                }
            }
        }
    }

    #[tokio::test]
    async fn a_bad_header_names_its_fault() {
        for (bytes, expected) in [
            (b"OPTIONS sip:x SIP/2.0\r\n".to_vec(), HeaderError::Missing),
            (b"PROXY TCP4 192.0.2.7 nowhere 5000 5060\r\n".into(), HeaderError::Malformed),
            (b"PROXY TCP4 192.0.2.7 198.51.100.1 5000 5060\n".into(), HeaderError::Malformed),
            ("PROXY UNKNOWN \r\u{e9}\n".into(), HeaderError::Malformed),
            ([b"PROXY ", &[b'x'; MAX_LINE_BYTES][..]].concat(), HeaderError::TooLong),
            (binary(0x31, 0x11, &IPV4_ENDS), HeaderError::Malformed),
            (binary(0x21, 0x21, &IPV4_ENDS), HeaderError::Malformed),
            (binary(0x21, 0x11, &[0; MAX_HEADER_BYTES]), HeaderError::TooLong),
        ] {
            assert_eq!(source_in(&mut &bytes[..]).await.unwrap_err().to_string(), expected.to_string());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_header_that_stalls_is_given_up() {
        let (mut balancer, mut stream) = tokio::io::duplex(64);
        balancer.write_all(b"PROXY TCP4 192.0.2.7 ").await.unwrap();
        assert!(matches!(source_in(&mut stream).await, Err(HeaderError::Late)));
    }

    #[test]
    fn an_ipv4_balancer_is_known_on_an_ipv6_socket() {
        let balancers = Balancers::new(&["192.0.2.0/24".parse().unwrap()]);
        let addresses = ["192.0.2.7", "::ffff:192.0.2.7", "198.51.100.1"];
        assert_eq!(addresses.map(|address| balancers.has(address.parse().unwrap())), [true, true, false]);
    }
}
