//! Between SDP and the internal model.

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{MediaEnd, MsrpEnd, MsrpSetup, Particulars, SessionKind, TunnelEnd, media_end::Kind},
};
use mcdata_sip::sdp::{Direction, Media, Msrp, Sdp, Setup};
use mcdata_wire::{media_type, msrp::Uri, multipart::Body, xml::Info};

use crate::session::check_particulars;

const SETUPS: [(Setup, MsrpSetup); 3] = [
    (Setup::Active, MsrpSetup::Active),
    (Setup::Passive, MsrpSetup::Passive),
    (Setup::Actpass, MsrpSetup::Either),
];

pub(super) fn sdp_in(body: &Body) -> Result<Sdp, Denial> {
    let bytes =
        body.first(media_type::SDP).ok_or_else(|| Refusal::MediaNotAcceptable.because("there is no SDP"))?;
    Sdp::parse(bytes).map_err(|error| Refusal::MediaNotAcceptable.because(error))
}

pub(super) fn end_in(sdp: &Sdp, kind: SessionKind) -> Result<MediaEnd, Denial> {
    let end = match (&sdp.media, kind == SessionKind::Tunnel) {
        (Media::Msrp(Msrp { path, setup, fingerprint, .. }), false) => Kind::Msrp(MsrpEnd {
            path: path.iter().map(ToString::to_string).collect(),
            setup: SETUPS
                .iter()
                .find(|(known, _)| Some(*known) == *setup)
                .map_or(MsrpSetup::Unspecified, |(_, setup)| *setup)
                .into(),
            fingerprint: fingerprint.clone().unwrap_or_default(),
        }),
        (Media::Tunnel { address, source_port }, true) => {
            Kind::Tunnel(TunnelEnd { address: address.to_string(), source_port: (*source_port).into() })
        }
        _ => return Err(Refusal::MediaNotAcceptable.because("the SDP does not suit the request-type")),
    };
    Ok(MediaEnd { kind: Some(end) })
}

/// Returns the server's own end. `one_way` is its direction if the session is a standalone transfer.
pub(super) fn media_of(end: Option<&MediaEnd>, kind: SessionKind, one_way: Direction) -> Option<Media> {
    Some(match end?.kind.as_ref()? {
        Kind::Msrp(end) => Media::Msrp(Msrp {
            path: Uri::path(&end.path.join(" ")).ok()?,
            setup: SETUPS.iter().find(|(_, known)| *known == end.setup()).map(|(setup, _)| *setup),
            direction: if kind == SessionKind::Standalone { one_way } else { Direction::SendRecv },
            fingerprint: non_empty(&end.fingerprint),
        }),
        Kind::Tunnel(end) => Media::Tunnel {
            address: end.address.parse().ok()?,
            source_port: end.source_port.try_into().ok()?,
        },
    })
}

pub(super) fn particulars_in(info: &Info, sdp: &Sdp) -> Result<Particulars, Denial> {
    check_particulars(Particulars {
        application_data: info.application_data.clone().unwrap_or_default(),
        time_limit_seconds: info.time_limit.unwrap_or(0),
        establishment_reason: info.establishment_reason.clone().unwrap_or_default(),
        key_management: sdp.key_management.clone().unwrap_or_default(),
        ..Particulars::default()
    })
}

pub(super) fn show_particulars(particulars: Option<&Particulars>, info: &mut Info, sdp: &mut Sdp) {
    let Some(particulars) = particulars else { return };
    info.application_data = non_empty(&particulars.application_data);
    info.time_limit = Some(particulars.time_limit_seconds).filter(|seconds| *seconds > 0);
    info.establishment_reason = non_empty(&particulars.establishment_reason);
    sdp.key_management = non_empty(&particulars.key_management);
}

fn non_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
}
