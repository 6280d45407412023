//! The handset's end of MSRP: what it offers and answers, and who connects (RFC 6135).

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use mcdata_msrp::{Channel, Dial, Endpoint, Receiver, Sender, Tls};
use mcdata_sip::{
    TimerConfig,
    sdp::{Direction, Media, Msrp, Sdp, SdpError, Setup},
};
use tokio::net::lookup_host;

use crate::Error;

/// An end that only connects names the discard port (RFC 6135 4.2.2).
const NO_PORT: u16 = 9;

#[derive(Clone)]
pub struct MediaConfig {
    /// Offer MSRP over TLS. An offer of TLS is accepted without this, by the fingerprint in its SDP.
    pub tls: Option<Tls>,
    /// Have the server connect to the handset. Over TLS that takes a certificate.
    pub listen: bool,
    /// A longer incoming message is refused.
    pub max_message_bytes: usize,
    pub timers: TimerConfig,
}

impl Default for MediaConfig {
    fn default() -> Self {
        Self { tls: None, listen: false, max_message_bytes: 32 << 20, timers: TimerConfig::default() }
    }
}

pub(super) struct MediaPlane {
    config: MediaConfig,
    endpoint: Endpoint,
    ip: IpAddr,
    plain_listener: Option<SocketAddr>,
    secure_listener: Option<SocketAddr>,
}

/// A channel that has been named in SDP, and has no connection yet.
pub(super) struct Port {
    channel: Channel,
    own: Msrp,
    tls: Option<Tls>,
}

impl MediaPlane {
    pub(super) fn open(config: &MediaConfig, ip: IpAddr) -> io::Result<Self> {
        let endpoint = Endpoint::default();
        let certified = config.tls.clone().filter(|tls| config.listen && tls.fingerprint().is_some());
        Ok(Self {
            plain_listener: config.listen.then(|| endpoint.listen((ip, 0).into(), None)).transpose()?,
            secure_listener: certified.map(|tls| endpoint.listen((ip, 0).into(), Some(tls))).transpose()?,
            config: config.clone(),
            endpoint,
            ip,
        })
    }

    pub(super) fn offer(&self, direction: Direction) -> Port {
        let tls = self.config.tls.is_some();
        let setup = if self.listener(tls).is_some() { Setup::Passive } else { Setup::Actpass };
        self.port(tls, setup, direction)
    }

    pub(super) fn answer(&self, offer: &Sdp, direction: Direction) -> Result<Port, SdpError> {
        let remote = msrp_in(offer)?;
        let tls = remote.path.first().is_some_and(|hop| hop.tls);
        let setup = match (remote.setup, self.listener(tls)) {
            (Some(Setup::Passive), _) | (Some(Setup::Actpass), None) => Setup::Active,
            (_, Some(_)) => Setup::Passive,
            (_, None) => return Err(SdpError::NoMedia),
        };
        Ok(self.port(tls, setup, direction))
    }

    fn listener(&self, tls: bool) -> Option<SocketAddr> {
        if tls { self.secure_listener } else { self.plain_listener }
    }

    fn port(&self, is_secure: bool, setup: Setup, direction: Direction) -> Port {
        let address = self.listener(is_secure).unwrap_or((self.ip, NO_PORT).into());
        let channel = self.endpoint.open(address, is_secure, self.config.max_message_bytes);
        let tls = is_secure.then(|| self.config.tls.clone().unwrap_or_default());
        let fingerprint = tls.as_ref().and_then(Tls::fingerprint);
        let own = Msrp { path: vec![channel.uri().clone()], setup: Some(setup), direction, fingerprint };
        Port { channel, own, tls }
    }
}

impl Port {
    pub(super) fn media(&self) -> Media {
        Media::Msrp(self.own.clone())
    }

    pub(super) async fn connect(self, remote: &Sdp) -> Result<(Sender, Receiver), Error> {
        let remote = msrp_in(remote)?;
        let hop = remote.path.first().filter(|hop| hop.tls == self.tls.is_some()).ok_or(SdpError::NoMedia)?;
        let dial = if self.own.setup == Some(Setup::Passive) || remote.setup == Some(Setup::Active) {
            None
        } else {
            let address =
                lookup_host((hop.host.as_str(), hop.port)).await?.next().ok_or(SdpError::NoMedia)?;
            Some(Dial { address, tls: self.tls.map(|tls| (tls, remote.fingerprint.clone())) })
        };
        Ok(self.channel.start(remote.path.clone(), dial).await?)
    }
}

fn msrp_in(sdp: &Sdp) -> Result<&Msrp, SdpError> {
    if let Media::Msrp(msrp) = &sdp.media { Ok(msrp) } else { Err(SdpError::NoMedia) }
}
