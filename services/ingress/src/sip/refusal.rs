//! The one table from a refusal to its SIP status and warning (TS 24.282 4.9).

use mcdata_proto::api::{Denial, Refusal};
use mcdata_sip::{Reply, Response, Status};
use mcdata_wire::{
    McService, media_type,
    xml::{Info, XmlError},
};

const MAX_DETAIL_CHARS: usize = 256;

fn status_and_text(refusal: Refusal) -> (u16, &'static str) {
    use Refusal::*;
    match refusal {
        Unspecified => (500, ""),
        Malformed => (400, "malformed request"),
        Unavailable => (503, "try again"),
        Overloaded => (503, "the server is overloaded"),
        RateExceeded => (503, "this user sends too fast"),
        OtherUser => (403, "not authorised to act for another user or client"),
        ServiceNotNamed => (403, "the request does not name the MCData service that it is for"),
        NotOffered => (403, "this server does not offer the procedure"),
        PreEstablishedSessionNotOffered => {
            (403, "function not allowed due to pre-established session not supported")
        }
        AdHocGroupNotOffered => (403, "the MCData system do not support adhoc group data communication"),
        TargetNotLoggedOn => (404, ""),
        PolicyRule => (403, "denied by a policy rule"),
        MayNotAlert => (403, "user not authorised to raise an emergency alert"),
        MayNotCancelAlert => (403, "user not authorised to cancel this emergency alert"),
        MayNotCancelEmergency => (403, "user not authorised to cancel an emergency"),
        MayNotCancelImminentPeril => (403, "user not authorised to cancel an imminent peril"),
        MediaNotAcceptable => (488, "the media is not acceptable"),
        TargetNotAuthorised => (403, "the targeted user is not authorised for this service"),
        AllowanceSpent => (403, "the daily allowance is spent"),
        ChangePending => (491, ""),
        Loop => (482, "this is not for this server"),
        RefusedByPeer => (403, "refused by a peer server"),
        GroupUnavailable => (503, "unable to retrieve group document"),
        MayNotOpenSession => (403, "user not authorised to initiate one-to-one SDS session"),
        MayNotOpenGroupSession => {
            (403, "user not authorised to initiate group SDS session on this group identity")
        }
        TunnelTargetUnclear => (403, "unable to determine targeted user for one-to-one IP Connectivity"),
        AuthorisationFailed => (403, "service authorisation failed"),
        GroupUnknown => (404, "group document does not exist"),
        GroupDisabled => (403, "group is disabled"),
        NotAMember => (403, "user is not part of the MCData group"),
        NotAffiliated => (403, "user is not affiliated to this group"),
        EncryptedXml => (403, "unable to decrypt XML content"),
        NotLoggedOn => (404, "user unknown to the participating function"),
        NoControllingFunction => (404, "unable to determine the controlling function"),
        CalledPartyUnknown => (403, "unable to determine called party"),
        GroupRegrouped => (403, "group is regrouped"),
        InvalidIndicators => (403, "invalid combinations of data received in MIME body"),
        GroupPreconfigured => (403, "call is not allowed on the preconfigured group"),
        AlertGroupPreconfigured => (403, "alert is not allowed on the preconfigured group"),
        NoOneAffiliated => (403, "no users are affiliated to this group"),
        BodiesMissing => (403, "expected MIME bodies not in the request"),
        MayNotTransmit => (403, "user not authorised to transmit data"),
        MayNotTransmitInGroup => (403, "user not authorised to transmit data on this group identity"),
        OverUserLimit => (
            403,
            "user not authorised for one-to-one MCData communications due to exceeding the maximum amount of \
             data that can be sent in a single request",
        ),
        OverSignallingLimit => (403, "message too large to send over signalling control plane"),
        TargetUnclear => (403, "unable to determine targeted user for one-to-one SDS"),
        GroupSdsNotAllowed => (403, "short data service not allowed for this group"),
        GroupSdsNotSupported => (488, "SDS services not supported for this group"),
        OverMemberLimit => (
            403,
            "user not authorised for MCData communications on this group identity due to exceeding the \
             maximum amount of data that can be sent in a single request",
        ),
        ReportUncorrelated => (403, "unable to correlate the disposition notification"),
        OverGroupLimit => {
            (403, "user not authorised for SDS communications on this group identity due to message size")
        }
        OverSdsLimit => (403, "user not authorised for one-to-one SDS communications due to message size"),
        TooManyClients => (486, "maximum number of service authorizations reached"),
        TargetNotAllowed => (403, "one-to-one MCData communication not authorised to the targeted user"),
        SenderNotAllowed => {
            (403, "one-to-one MCData communication not authorised from this originating user")
        }
        MayNotDeclareEmergency => (403, "user not authorised to initiate emergency communication"),
        MayNotDeclareImminentPeril => (403, "user not authorised to initiate imminent peril communication"),
    }
}

/// Returns the state that really holds, for a client that has changed its own on sending.
fn state_in_force(refusal: Refusal) -> Option<Info> {
    let none = Info::default();
    match refusal {
        Refusal::MayNotDeclareEmergency => Some(Info { emergency: Some(false), alert: Some(false), ..none }),
        Refusal::MayNotDeclareImminentPeril => Some(Info { imminent_peril: Some(false), ..none }),
        Refusal::MayNotAlert => Some(Info { alert: Some(false), ..none }),
        Refusal::MayNotCancelAlert => Some(Info { alert: Some(true), ..none }),
        Refusal::MayNotCancelEmergency => Some(Info { emergency: Some(true), ..none }),
        Refusal::MayNotCancelImminentPeril => Some(Info { imminent_peril: Some(true), ..none }),
        _ => None,
    }
}

/// Returns the text of each warning. The standard's text stays exact, so a detail follows it in a warning of its own.
fn warnings_for(denial: &Denial) -> impl Iterator<Item = String> {
    let (_, text) = status_and_text(denial.reason());
    let warnings = match (denial.reason().warning(), denial.detail.as_str()) {
        (Some(number), detail) => [format!("{number} {text}"), detail.into()],
        (_, detail) if text.is_empty() || detail.is_empty() => [text.into(), detail.into()],
        (_, detail) => [format!("{text}: {detail}"), String::new()],
    };
    warnings.into_iter().filter(|warning| !warning.is_empty())
}

/// Returns the response to a refused request.
pub(super) fn reply(denial: &Denial, host: &str) -> Reply {
    let mut reply = Reply::new(Status(status_and_text(denial.reason()).0));
    for warning in warnings_for(denial) {
        reply = reply.warning(host, &warning);
    }
    if reply.status == Status::SERVICE_UNAVAILABLE {
        reply = reply.header("Retry-After", 1);
    }
    match state_in_force(denial.reason()) {
        Some(info) => reply.body(media_type::INFO, info.encode()),
        None => reply,
    }
}

/// The opposite of [`reply`], for the answer of a peer.
pub(super) fn denial_in(response: &Response) -> Denial {
    let warnings = response.warnings();
    let [first, second] = [0, 1].map(|index| warnings.get(index).map_or("", String::as_str));
    let detail = |reason: Refusal| match (reason.warning(), status_and_text(reason)) {
        (Some(number), _) => (first.split(' ').next() == Some(&number.to_string())).then_some(second),
        (None, (status, _)) if status != response.status.0 => None,
        (None, (_, "")) => {
            Some(first.trim_start_matches(": ")).filter(|_| !first.starts_with(char::is_numeric))
        }
        (None, (_, text)) => first.strip_prefix(text).map(|rest| rest.trim_start_matches(": ")),
    };
    let shortened = |text: &str| text.chars().take(MAX_DETAIL_CHARS).collect::<String>();
    let known = Refusal::all().find_map(|reason| Some(reason.because(shortened(detail(reason)?))));
    known.unwrap_or_else(|| {
        Refusal::RefusedByPeer.because(shortened(format!("{} {first}", response.status.0).trim()))
    })
}

pub(super) fn malformed(cause: impl ToString) -> Denial {
    Refusal::Malformed.because(cause)
}

pub(super) fn other_service(other: McService) -> Denial {
    Refusal::ServiceNotNamed.because(format!("it is for {other}"))
}

pub(super) fn xml_fault(error: XmlError) -> Denial {
    match error {
        XmlError::Encrypted(_) => Refusal::EncryptedXml.because(error),
        XmlError::OtherService(other) => other_service(other),
        _ => malformed(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_has_no_separator_without_something_on_both_sides() {
        for (denial, expected) in [
            (Refusal::TargetNotLoggedOn.into(), &[][..]),
            (Refusal::TargetNotLoggedOn.because("why"), &["why"]),
            (Refusal::PolicyRule.into(), &["denied by a policy rule"]),
            (Refusal::PolicyRule.because("why"), &["denied by a policy rule: why"]),
            (Refusal::GroupDisabled.because("why"), &["115 group is disabled", "why"]),
        ] {
            assert_eq!(warnings_for(&denial).collect::<Vec<_>>(), expected);
        }
    }
}
