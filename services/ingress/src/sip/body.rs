//! What the handlers share for reading requests.

use std::time::Duration;

use mcdata_model::{Caller, Timestamp};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_wire::{
    FOREVER, media_type,
    multipart::Body,
    xml::{Info, PresenceKind, RequestType, XmlError},
};

use super::{
    mc_service::keep_own_parts,
    refusal::{malformed, xml_fault},
};

/// Returns the parts of a request's body, and its mcdata-info, which is empty if there is none. The parts of other MC
/// services are left out.
pub(crate) fn read_body(request: &mcdata_sip::Fields) -> Result<(Body, Info), Denial> {
    let mut body =
        Body::parse(request.header("Content-Type").as_deref(), &request.body).map_err(malformed)?;
    keep_own_parts(&mut body, request.cseq_method)?;
    let info = body.first(media_type::INFO).map(|xml| Info::parse(xml)).transpose().map_err(xml_fault)?;
    Ok((body, info.unwrap_or_default()))
}

/// Reads the PIDF part that is MCData's. A request that has only those of other MC services is refused.
pub(super) fn read_pidf<T>(
    body: &Body,
    parse: fn(&[u8]) -> Result<T, XmlError>,
) -> Result<Option<T>, Denial> {
    let documents = body.all(media_type::PIDF).map(|xml| parse(xml));
    documents.min_by_key(|read| matches!(read, Err(XmlError::OtherService(_)))).transpose().map_err(xml_fault)
}

pub(super) fn text(value: Option<impl Into<String>>) -> String {
    value.map(Into::into).unwrap_or_default()
}

/// Tells aliases from affiliations by the request type, for a request that has no PIDF document.
pub(super) fn kind_asked_for(info: &Info) -> PresenceKind {
    match info.request_type {
        Some(RequestType::FunctionalAliasStatusDetermination) => PresenceKind::Alias,
        _ => PresenceKind::Affiliation,
    }
}

pub(super) fn check_is_own(info: &Info, caller: &Caller) -> Result<(), Denial> {
    Refusal::OtherUser
        .unless(info.request_uri.as_ref().is_none_or(|user| user.as_str() == caller.user.as_str()))
}

pub(super) fn lifetime(expires: u32) -> Duration {
    Duration::from_secs(expires.into())
}

/// Returns the seconds until a time. They are rounded up, so that a client which asked for 60 is told 60.
pub(super) fn seconds_until(end: u64) -> u32 {
    Timestamp::now().until(Timestamp(end)).as_millis().div_ceil(1000).try_into().unwrap_or(FOREVER)
}
