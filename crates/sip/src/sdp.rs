//! The two media lines of MCData in SDP (TS 24.282 9.2.3.2.1, TS 24.582 13.5).

use std::{
    fmt::Write,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use mcdata_wire::{media_type, msrp::Uri};
use sipx_sdp::{MediaDescription, SessionDescription};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    #[error("the SDP is malformed")]
    Malformed,
    #[error("the SDP has no usable MSRP or IP connectivity line")]
    NoMedia,
}

/// Who connects (RFC 6135).
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::EnumString, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Setup {
    Active,
    Passive,
    Actpass,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::EnumString, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Direction {
    SendRecv,
    SendOnly,
    RecvOnly,
    Inactive,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Msrp {
    /// Never empty. The last hop is the endpoint.
    pub path: Vec<Uri>,
    pub setup: Option<Setup>,
    pub direction: Direction,
    pub fingerprint: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Media {
    Msrp(Msrp),
    Tunnel { address: SocketAddr, source_port: u16 },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sdp {
    pub media: Media,
    pub key_management: Option<String>,
    /// The other media lines before and after it, as an answer declines them (RFC 3264 section 6).
    declined: [String; 2],
    /// What the line says, which for a tunnel has no place in `media`.
    direction: Direction,
    /// From the origin line.
    version: u64,
}

impl Sdp {
    pub fn offer(media: Media) -> Self {
        let direction = if let Media::Msrp(msrp) = &media { msrp.direction } else { Direction::SendRecv };
        Self { media, key_management: None, declined: Default::default(), direction, version: 1 }
    }

    pub fn direction(&self) -> Direction {
        self.direction
    }

    /// This end's answer to a later offer. Its version rises only if it differs from this (RFC 3264 section 8).
    pub fn revised(&self, offer: &Self, media: Media) -> Self {
        let answer = Self {
            key_management: self.key_management.clone(),
            version: self.version,
            ..offer.answer(media)
        };
        Self { version: self.version + u64::from(answer != *self), ..answer }
    }

    pub fn answer(&self, media: Media) -> Self {
        Self { declined: self.declined.clone(), ..Self::offer(media) }
    }

    /// Takes the first line that is usable.
    pub fn parse(bytes: &[u8]) -> Result<Self, SdpError> {
        let session = std::str::from_utf8(bytes)
            .ok()
            .and_then(|text| sipx_sdp::parse(text).ok())
            .ok_or(SdpError::Malformed)?;
        let usable = |(index, line)| Some((index, line, read_media(&session, line)?));
        let (index, line, media) =
            session.media.iter().enumerate().find_map(usable).ok_or(SdpError::NoMedia)?;
        let decline = |lines: &[MediaDescription]| {
            lines
                .iter()
                .map(|line| format!("m={} 0 {} {}\r\n", line.media, line.protocol, line.formats.join(" ")))
                .collect()
        };
        let declined = [decline(&session.media[..index]), decline(&session.media[index + 1..])];
        Ok(Self {
            media,
            key_management: attribute(&session, line, "key-mgmt"),
            declined,
            direction: direction(&session, line),
            version: session.origin.session_version,
        })
    }

    pub fn encode(&self) -> String {
        let (ip, mut lines) = match &self.media {
            Media::Msrp(msrp) => msrp_lines(msrp),
            Media::Tunnel { address, source_port } => (
                address.ip(),
                format!(
                    "m=application {} udp MCDATA\r\na=fmtp:MCDATA mcdata-ipconn-s-port={source_port}\r\n",
                    address.port()
                ),
            ),
        };
        if let Some(value) = &self.key_management {
            let _ = write!(lines, "a=key-mgmt:{}\r\n", value.replace(char::is_control, " "));
        }
        let (address, [before, after]) =
            (format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" }), &self.declined);
        let version = self.version;
        format!("v=0\r\no=- 1 {version} {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n{before}{lines}{after}")
    }
}

fn msrp_lines(Msrp { path, setup, direction, fingerprint }: &Msrp) -> (IpAddr, String) {
    let end = path.last();
    let (port, protocol) = (
        end.map_or(0, |uri| uri.port),
        if end.is_some_and(|uri| uri.tls) { "TCP/TLS/MSRP" } else { "TCP/MSRP" },
    );
    let types = [media_type::SIGNALLING, media_type::PAYLOAD].join(" ");
    let mut lines = format!(
        "m=message {port} {protocol} *\r\na={direction}\r\na=path:{}\r\na=accept-types:{types}\r\n",
        Uri::join(path)
    );
    lines.extend(setup.map(|setup| format!("a=setup:{setup}\r\n")));
    lines.extend(fingerprint.as_ref().map(|value| format!("a=fingerprint:{value}\r\n")));
    (end.and_then(Uri::ip).unwrap_or(Ipv4Addr::UNSPECIFIED.into()), lines)
}

fn attribute(session: &SessionDescription, line: &MediaDescription, name: &str) -> Option<String> {
    line.attributes.iter().chain(&session.attributes).find(|attribute| attribute.name == name)?.value.clone()
}

fn direction(session: &SessionDescription, line: &MediaDescription) -> Direction {
    let mut attributes = line.attributes.iter().chain(&session.attributes);
    attributes.find_map(|attribute| attribute.name.parse().ok()).unwrap_or(Direction::SendRecv)
}

fn read_media(session: &SessionDescription, line: &MediaDescription) -> Option<Media> {
    let protocol = line.protocol.to_ascii_uppercase();
    match (line.media.as_str(), protocol.as_str(), line.port) {
        (_, _, 0) => None,
        ("message", "TCP/MSRP" | "TCP/TLS/MSRP", _) => {
            let path = Uri::path(&attribute(session, line, "path")?).ok()?;
            // Otherwise it is unclear whether the connection is to be secure.
            let agrees = path.first().is_some_and(|hop| hop.tls == protocol.contains("TLS"));
            agrees.then_some(Media::Msrp(Msrp {
                path,
                setup: attribute(session, line, "setup").and_then(|value| value.trim().parse().ok()),
                direction: direction(session, line),
                fingerprint: attribute(session, line, "fingerprint"),
            }))
        }
        ("application", "UDP", port)
            if line.formats.iter().any(|format| format.eq_ignore_ascii_case("MCDATA")) =>
        {
            let parameters = attribute(session, line, "fmtp").unwrap_or_default();
            let mut pairs = parameters.split([' ', ';']).filter_map(|parameter| parameter.split_once('='));
            // The standard spells it both ways.
            let stated =
                pairs.find(|(name, _)| ["mcdata-ipconn-s-port", "mcdata-ipconn-sport"].contains(name));
            let source_port = stated.map_or(Some(port), |(_, value)| value.parse().ok())?;
            Some(Media::Tunnel { address: (session.address_for(line)?, port).into(), source_port })
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(media: &str) -> Result<Sdp, SdpError> {
        Sdp::parse(
            format!("v=0\r\no=- 1 1 IN IP6 ::1\r\ns=-\r\nc=IN IP6 ::1\r\nt=0 0\r\n{media}\r\n").as_bytes(),
        )
    }

    #[test]
    fn an_answer_declines_the_other_lines_in_their_places() {
        let offer = parse("m=audio 4 RTP/AVP 0 8\r\nm=message 9 TCP/MSRP *\r\na=sendonly\r\na=path:msrp://[::1]:9/s;tcp\r\na=key-mgmt:mikey AQ==").unwrap();
        assert_eq!(offer.key_management.as_deref(), Some("mikey AQ=="));
        let answer = offer.answer(offer.media.clone()).encode();
        assert!(
            answer.contains(
                "c=IN IP6 ::1\r\nt=0 0\r\nm=audio 0 RTP/AVP 0 8\r\nm=message 9 TCP/MSRP *\r\na=sendonly\r\n"
            ),
            "{answer}"
        );
        assert_eq!(Sdp::parse(answer.as_bytes()).unwrap().media, offer.media);
    }

    #[test]
    fn a_later_answer_has_the_lines_of_its_offer_and_a_new_version_only_if_it_differs() {
        const TUNNEL: &str = "m=application 5 udp MCDATA";
        let offer = parse(TUNNEL).unwrap();
        let first = Sdp::parse(offer.answer(offer.media.clone()).encode().as_bytes()).unwrap();
        assert_eq!(first.revised(&offer, first.media.clone()).encode(), first.encode());
        let wider = parse(&format!("{TUNNEL}\r\na=inactive\r\nm=audio 4 RTP/AVP 0")).unwrap();
        assert_eq!(wider.direction(), Direction::Inactive);
        let second = first.revised(&wider, first.media.clone()).encode();
        assert!(second.contains("o=- 1 2 ") && second.ends_with("m=audio 0 RTP/AVP 0\r\n"), "{second}");
    }

    #[test]
    fn the_source_port_of_a_tunnel_has_three_spellings() {
        for (parameter, source_port) in
            [("mcdata-ipconn-s-port=7", 7), ("mcdata-ipconn-sport=8", 8), ("mcdata-ipconn", 5)]
        {
            let sdp = parse(&format!("m=application 5 udp MCDATA\r\na=fmtp:MCDATA {parameter}")).unwrap();
            assert_eq!(sdp.media, Media::Tunnel { address: "[::1]:5".parse().unwrap(), source_port });
        }
    }

    #[test]
    fn a_scheme_that_contradicts_the_protocol_is_unusable() {
        assert_eq!(parse("m=message 9 TCP/TLS/MSRP *\r\na=path:msrp://h:9/s;tcp"), Err(SdpError::NoMedia));
        assert_eq!(Sdp::parse(b"hello"), Err(SdpError::Malformed));
    }
}
