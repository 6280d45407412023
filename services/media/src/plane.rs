//! This process's end of MSRP: what it offers, how it answers, and whom it connects to (RFC 6135).

use std::{io, net::SocketAddr, time::Duration};

use mcdata_msrp::{Channel, ConnectError, Dial, Endpoint, Tls};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{MediaEnd, MsrpEnd, MsrpSetup, media_end},
};
use mcdata_wire::msrp::Uri;
use tokio::{net::lookup_host, time::timeout};

use crate::{
    AddressRule, Config,
    content::{ContentReader, ContentWriter},
};

/// Room in a message for the signalling and the multipart around the payload.
const FRAMING_BYTES: usize = 16 * 1024;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Plane {
    endpoint: Endpoint,
    plain: SocketAddr,
    secure: Option<(SocketAddr, Tls)>,
    allowed: AddressRule,
}

/// How content is to reach one client, agreed but not connected yet.
pub(crate) enum Port {
    InBand,
    Msrp(Box<MsrpPort>),
}

pub(crate) struct MsrpPort {
    channel: Channel,
    path: Vec<Uri>,
    dial: Option<Dial>,
}

/// What an offer and its answer have settled for MSRP.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Agreement {
    local: Uri,
    path: Vec<Uri>,
    /// The server is the end that connects.
    pub(crate) connects: bool,
}

impl MsrpPort {
    pub(crate) fn agreement(&self) -> Agreement {
        Agreement {
            local: self.channel.uri().clone(),
            path: self.path.clone(),
            connects: self.dial.is_some(),
        }
    }

    pub(crate) async fn connect(self) -> Result<(ContentWriter, ContentReader), ConnectError> {
        let (sender, receiver) = self.channel.start(self.path, self.dial).await?;
        Ok((ContentWriter::Msrp(sender), ContentReader::msrp(receiver)))
    }
}

impl Port {
    pub(crate) fn is_plain(&self) -> bool {
        self.agreement().is_some_and(|agreed| !agreed.local.tls)
    }

    pub(crate) fn agreement(&self) -> Option<Agreement> {
        if let Self::Msrp(port) = self { Some(port.agreement()) } else { None }
    }
}

impl From<MsrpPort> for Port {
    fn from(port: MsrpPort) -> Self {
        Self::Msrp(port.into())
    }
}

fn unacceptable(why: impl ToString) -> Denial {
    Refusal::MediaNotAcceptable.because(why)
}

impl Plane {
    pub(crate) fn open(config: &Config) -> io::Result<Self> {
        let endpoint = Endpoint::behind(config.balancers.clone());
        let listen = |address: SocketAddr, tls: Option<Tls>| match endpoint.listen(address, tls) {
            Ok(bound) => Ok(SocketAddr::new(config.media_address, bound.port())),
            Err(error) => {
                Err(io::Error::new(error.kind(), format!("cannot listen for MSRP on {address}: {error}")))
            }
        };
        let secure = config
            .msrps
            .clone()
            .map(|(address, tls)| listen(address, Some(tls.clone())).map(|address| (address, tls)))
            .transpose()?;
        Ok(Self { plain: listen(config.msrp, None)?, secure, allowed: config.allowed.clone(), endpoint })
    }

    pub(crate) fn connection_count(&self) -> usize {
        self.endpoint.connection_count()
    }

    /// What came in over TLS goes out over TLS.
    pub(crate) fn offer(&self, plain: bool, max_payload_bytes: u64) -> (Channel, MediaEnd) {
        self.open_channel(!plain, MsrpSetup::Either, max_payload_bytes)
    }

    pub(crate) async fn take_answer(&self, channel: Channel, answer: &MediaEnd) -> Result<Port, Denial> {
        let remote = answer.msrp().ok_or_else(|| unacceptable("the answer has no MSRP"))?;
        Ok(self.agree(channel, remote, remote.setup() != MsrpSetup::Active).await?.into())
    }

    pub(crate) async fn answer(
        &self,
        offer: &MediaEnd,
        max_payload_bytes: u64,
    ) -> Result<(Port, MediaEnd), Denial> {
        let Some(remote) = offer.msrp() else { return Ok((Port::InBand, MediaEnd::default())) };
        let (connects, tls) =
            (remote.setup() == MsrpSetup::Passive, path_of(remote)?.first().is_some_and(|hop| hop.tls));
        let (channel, local) = self.open_channel(tls, setup_of(connects), max_payload_bytes);
        Ok((self.agree(channel, remote, connects).await?.into(), local))
    }

    /// Answers a later offer. The server keeps its URI, and its role too if the client leaves that open and has not moved.
    pub(crate) async fn answer_again(
        &self,
        agreed: &Agreement,
        offer: &MediaEnd,
        max_payload_bytes: u64,
    ) -> Result<(MsrpPort, MediaEnd), Denial> {
        let remote = offer.msrp().ok_or_else(|| unacceptable("the offer has no MSRP"))?;
        let connects = match remote.setup() {
            MsrpSetup::Active => false,
            MsrpSetup::Passive => true,
            MsrpSetup::Either | MsrpSetup::Unspecified => agreed.connects && path_of(remote)? == agreed.path,
        };
        let channel = self.endpoint.reopen(agreed.local.clone(), max_payload_bytes as usize + FRAMING_BYTES);
        let local = self.end_of(&channel, setup_of(connects));
        Ok((self.agree(channel, remote, connects).await?, local))
    }

    fn open_channel(
        &self,
        prefer_tls: bool,
        setup: MsrpSetup,
        max_payload_bytes: u64,
    ) -> (Channel, MediaEnd) {
        let secure = self.secure.as_ref().filter(|_| prefer_tls);
        let channel = self.endpoint.open(
            secure.map_or(self.plain, |(address, _)| *address),
            secure.is_some(),
            max_payload_bytes as usize + FRAMING_BYTES,
        );
        let end = self.end_of(&channel, setup);
        (channel, end)
    }

    fn end_of(&self, channel: &Channel, setup: MsrpSetup) -> MediaEnd {
        let secure = self.secure.as_ref().filter(|_| channel.uri().tls);
        let fingerprint = secure.and_then(|(_, tls)| tls.fingerprint()).unwrap_or_default();
        let end = MsrpEnd { path: vec![channel.uri().to_string()], setup: setup.into(), fingerprint };
        MediaEnd { kind: Some(media_end::Kind::Msrp(end)) }
    }

    async fn agree(&self, channel: Channel, remote: &MsrpEnd, connects: bool) -> Result<MsrpPort, Denial> {
        let path = path_of(remote)?;
        let hop = path
            .first()
            .filter(|hop| hop.tls == channel.uri().tls)
            .ok_or_else(|| unacceptable("one end has TLS and the other has not"))?;
        let fingerprint = Some(remote.fingerprint.clone()).filter(|value| !value.is_empty());
        let tls = self.secure.as_ref().filter(|_| hop.tls).map(|(_, tls)| (tls.clone(), fingerprint));
        let dial = if connects { Some(Dial { address: self.locate(hop).await?, tls }) } else { None };
        Ok(MsrpPort { channel, path, dial })
    }

    /// The address that is checked is the one that is connected to, so a name cannot change in between.
    async fn locate(&self, hop: &Uri) -> Result<SocketAddr, Denial> {
        let found = timeout(LOOKUP_TIMEOUT, lookup_host((hop.host.as_str(), hop.port)))
            .await
            .ok()
            .and_then(Result::ok);
        found
            .into_iter()
            .flatten()
            .find(|address| self.allowed.permits(*address))
            .ok_or_else(|| unacceptable("the MSRP address is unknown or not allowed"))
    }
}

fn setup_of(connects: bool) -> MsrpSetup {
    if connects { MsrpSetup::Active } else { MsrpSetup::Passive }
}

fn path_of(end: &MsrpEnd) -> Result<Vec<Uri>, Denial> {
    Uri::path(&end.path.join(" ")).map_err(unacceptable)
}
