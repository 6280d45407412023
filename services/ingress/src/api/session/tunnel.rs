//! Between the API's description of a tunnel end and the internal one.

use std::net::SocketAddr;

use mcdata_proto::{
    api::{Denial, Tunnel},
    internal::{MediaEnd, Particulars, TunnelEnd, media_end::Kind},
};

use crate::session::check_particulars;

pub(super) fn read(tunnel: Tunnel) -> Result<(MediaEnd, Particulars), Denial> {
    let address = tunnel.address.parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    let address =
        address.ok_or_else(|| Denial::invalid("tunnel.address", "must be an IP address and a port"))?;
    let source_port = u16::try_from(tunnel.source_port)
        .map_err(|_| Denial::invalid("tunnel.source_port", "must be at most 65535"))?;
    let end = TunnelEnd {
        address: address.to_string(),
        source_port: if source_port == 0 { address.port() } else { source_port }.into(),
    };
    let particulars = Particulars {
        application_data: tunnel.application_data,
        time_limit_seconds: tunnel.time_limit_seconds,
        establishment_reason: tunnel.establishment_reason,
        ..Particulars::default()
    };
    Ok((
        MediaEnd { kind: Some(Kind::Tunnel(end)) },
        check_particulars(particulars).map_err(|fault| fault.within("tunnel"))?,
    ))
}

pub(super) fn show(media: Option<&MediaEnd>, particulars: Option<&Particulars>) -> Option<Tunnel> {
    let (TunnelEnd { address, source_port }, said) =
        (media?.tunnel()?.clone(), particulars.cloned().unwrap_or_default());
    Some(Tunnel {
        address,
        source_port,
        time_limit_seconds: said.time_limit_seconds,
        establishment_reason: said.establishment_reason,
        application_data: said.application_data,
    })
}
