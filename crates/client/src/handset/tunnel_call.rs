//! IP connectivity (TS 24.282 20.2).

use std::net::SocketAddr;

use mcdata_sip::{
    Reason,
    sdp::{Media, Sdp, SdpError},
};
use mcdata_wire::{
    Service,
    xml::{Info, RequestType},
};

use super::{
    Handset, Opened,
    call::Answered,
    established::{EstablishedCall, released},
};
use crate::{Error, Packets, SessionRequest};

/// Dropping it hangs up.
pub struct TunnelCall {
    /// What the other end said in calling or answering, with the time limit that holds.
    pub info: Info,
    pub packets: Packets,
    pub(super) call: EstablishedCall,
}

impl Handset {
    /// Dropping the future cancels the request.
    pub async fn open_tunnel(&self, request: &SessionRequest) -> Result<Opened<TunnelCall>, Error> {
        let packets = Packets::bind(self.flow.local_address().ip()).await?;
        let body = self.opening(request, [RequestType::OneToOneIpconn, RequestType::OneToOneIpconn]);
        Ok(match self.invite(Service::IpConnectivity, media_of(&packets), body).await? {
            Opened::Open(Answered { call, info, sdp }) => {
                let (relay, source_port) = relay_in(&sdp)?;
                packets.connect(relay, source_port);
                Opened::Open(TunnelCall { info, packets, call })
            }
            Opened::Redirected(holder) => Opened::Redirected(holder),
        })
    }
}

impl TunnelCall {
    pub async fn ended(&self) -> Reason {
        self.call.ended().await
    }

    pub async fn hang_up(&self) {
        self.call.hang_up(released()).await;
    }
}

pub(super) fn media_of(packets: &Packets) -> Media {
    Media::Tunnel { address: packets.local_addr(), source_port: packets.local_addr().port() }
}

pub(super) fn relay_in(sdp: &Sdp) -> Result<(SocketAddr, u16), SdpError> {
    match sdp.media {
        Media::Tunnel { address, source_port } => Ok((address, source_port)),
        Media::Msrp(_) => Err(SdpError::NoMedia),
    }
}
