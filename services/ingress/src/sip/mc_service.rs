//! Which MC service a request is for. A handset sends its voice and video requests on the same flow, with the same
//! methods and event packages, and none of them may change MCData state.

use mcdata_proto::api::Denial;
use mcdata_sip::{Fields, Method, Request};
use mcdata_wire::{McService, media_type, multipart::Body};

use super::refusal::other_service;

/// The headers that carry an ICSI. The first that names an MC service decides (TS 24.282 6.3.1.1).
pub(super) const SERVICE_HEADERS: [&str; 3] = ["P-Asserted-Service", "P-Preferred-Service", "Accept-Contact"];

/// Returns the MC service that a request's headers name.
pub(super) fn named_by(request: &Fields) -> Option<McService> {
    SERVICE_HEADERS.into_iter().find_map(|header| {
        McService::among(
            request.all(header).filter_map(|value| McService::among(McService::named_in(&value))),
        )
    })
}

/// Refuses a request whose ICSI is another service's. A REGISTER is for all services at once, so each of its Contacts
/// has to be looked at instead.
pub(super) fn check_headers(request: &Request) -> Result<(), Denial> {
    if request.method == Method::Register { Ok(()) } else { check(named_by(request)) }
}

/// Whether a request has body parts of another service, and none of MCData.
pub(super) fn has_only_others_parts(request: &Request) -> bool {
    Body::parse(request.header("Content-Type").as_deref(), &request.body).is_ok_and(|body| {
        let owners = body.0.iter().filter_map(|part| McService::of_media_type(&part.media_type));
        check(McService::among(owners)).is_err()
    })
}

/// Leaves only the parts that MCData may act on, and refuses a body that is wholly another service's.
pub(super) fn keep_own_parts(body: &mut Body, method: Method) -> Result<(), Denial> {
    let owners = || body.0.iter().filter_map(|part| McService::of_media_type(&part.media_type));
    if owners().all(|owner| owner == McService::Data) {
        return Ok(());
    }
    if method != Method::Register {
        check(McService::among(owners()))?;
    }
    // A key at log-on does not say whose it is. If it were MCData's, the token would be encrypted with it.
    let is_log_on = matches!(method, Method::Register | Method::Publish);
    body.0.retain(|part| match McService::of_media_type(&part.media_type) {
        Some(owner) => owner == McService::Data,
        None => !(is_log_on && part.media_type == media_type::MIKEY),
    });
    Ok(())
}

fn check(service: Option<McService>) -> Result<(), Denial> {
    service.filter(|service| *service != McService::Data).map_or(Ok(()), |other| Err(other_service(other)))
}
