//! The procedures of TS 24.282 that this server does not offer. A request for one is well formed, so it is told that,
//! and is never taken for a faulty request of another procedure.

use mcdata_proto::api::{Denial, Refusal};
use mcdata_wire::{
    media_type,
    multipart::Body,
    xml::{Info, RequestType},
};

/// Refuses a MESSAGE or an INVITE that asks for such a procedure.
pub(super) fn check_is_offered(body: &Body, info: &Info) -> Result<(), Denial> {
    Refusal::PreEstablishedSessionNotOffered.unless(info.pre_established != Some(true))?;
    let by_request_type = match &info.request_type {
        Some(RequestType::Other(name)) => refusal_of_request_type(name),
        _ => None,
    };
    let by_part = || body.0.iter().find_map(|part| refusal_of_part(&part.media_type));
    by_request_type.or_else(by_part).map_or(Ok(()), Err)
}

fn refusal_of_request_type(name: &str) -> Option<Denial> {
    Some(Refusal::NotOffered.because(match name {
        _ if name.starts_with("ad-hoc-group-") || name.starts_with("adhoc-group-") => {
            return Some(Refusal::AdHocGroupNotOffered.into());
        }
        "one-to-one-fd" | "group-fd" | "msf-disc-req" | "msf-disc-res" => "file distribution",
        "store-comms-in-msgstore-ctrl-req" => "the message store",
        "fa-group-binding-req" => "binding an alias to a group",
        _ => return None,
    }))
}

fn refusal_of_part(media_type: &str) -> Option<Denial> {
    Some(Refusal::NotOffered.because(match media_type {
        media_type::REGROUP => "regrouping",
        media_type::AFFILIATION_COMMAND => "negotiated affiliation",
        _ => return None,
    }))
}
