//! Reads what a MESSAGE or an INVITE asks for into a proposal.

use std::sync::LazyLock;

use mcdata_proto::{
    Proposal, Timestamp,
    api::{Denial, Refusal},
    internal::{Action, Addressing, Attachment, Indicators, Location},
};
use mcdata_sip::Request;
use mcdata_wire::{
    Service, media_type,
    multipart::Body,
    xml::{Info, LocationReport, RequestType, ResourceLists},
};
use memchr::memmem::Finder;

use super::{
    body::{read_body, text},
    refusal::{malformed, xml_fault},
};

/// Reads a MESSAGE from a client.
pub(super) fn read(request: &Request) -> Result<Proposal, Denial> {
    let (body, info) = read_body(request)?;
    let mut proposal = classify(&body, &info, indicators_in(&info))?;
    check_service(request, &proposal)?;
    address(&mut proposal, &body, info)?;
    Ok(proposal)
}

/// Whether the bytes of a request could claim urgency.
///
/// Every element that claims urgency has a name that ends in `-ind`, and XML has no way to escape a name. Only
/// a part in base64 can hide one.
pub(super) fn may_be_urgent(bytes: &[u8]) -> bool {
    static FINDERS: LazyLock<[Finder; 3]> = LazyLock::new(|| ["-ind", "e64", "E64"].map(Finder::new));
    let [indicator, lower, upper] = &*FINDERS;
    let is_base64 = |at: usize| at >= 3 && bytes[at - 3..at].eq_ignore_ascii_case(b"bas");
    indicator.find(bytes).is_some() || lower.find_iter(bytes).chain(upper.find_iter(bytes)).any(is_base64)
}

fn indicators_in(info: &Info) -> Indicators {
    Indicators { emergency: info.emergency, imminent_peril: info.imminent_peril, alert: info.alert }
}

/// Fills in whom a MESSAGE or INVITE is for, and what else its XML parts say.
pub(super) fn address(proposal: &mut Proposal, body: &Body, info: Info) -> Result<(), Denial> {
    let passed_on = body
        .0
        .iter()
        .filter(|part| [media_type::LOCATION, media_type::MIKEY].contains(&part.media_type.as_str()));
    proposal.attachments = passed_on
        .map(|part| Attachment { media_type: part.media_type.clone(), content: part.content.clone() })
        .collect();
    let lists = body
        .all(media_type::RESOURCE_LISTS)
        .map(|xml| ResourceLists::parse(xml))
        .collect::<Result<Vec<_>, _>>()
        .map_err(xml_fault)?;
    let location = body
        .first(media_type::LOCATION)
        .map(|xml| LocationReport::parse(xml))
        .transpose()
        .map_err(xml_fault)?;

    let facts = &mut proposal.facts;
    facts.targets = lists.into_iter().flat_map(|list| list.0).map(Into::into).collect();
    facts.parts_missing |= body.first(media_type::INFO).is_none();
    facts.indicators = Some(indicators_in(&info));
    facts.set_addressing(match (facts.action(), &info.request_type) {
        (Action::Notice, _) if facts.targets.is_empty() => Addressing::Group,
        (Action::Notice, _) => Addressing::User,
        (Action::Message | Action::OpenTransfer, Some(RequestType::GroupSds))
        | (Action::OpenConversation, Some(RequestType::GroupSdsSession)) => Addressing::Group,
        (Action::Message | Action::OpenTransfer, Some(RequestType::OneToOneSds))
        | (Action::OpenConversation | Action::OpenTunnel, _) => {
            if info.call_to_alias == Some(true) {
                Addressing::Alias
            } else {
                Addressing::User
            }
        }
        _ => Addressing::Unspecified,
    });
    match (facts.addressing(), facts.action()) {
        (Addressing::Group, _) => {
            facts.group = text(info.request_uri);
            facts.chosen_members = info.chosen_members.into_iter().map(Into::into).collect();
        }
        (_, Action::Report) => facts.group = text(info.calling_group),
        _ => {}
    }
    facts.claimed_client = text(info.client_id);
    facts.sender_alias = text(info.alias);
    facts.called_alias = text(info.called_alias);
    facts.originated_by = text(info.originated_by);
    facts.requested_priority = info.requested_priority;
    let at = Timestamp::now().0;
    facts.location = location.and_then(|report| report.point).map(|point| Location {
        latitude: point.latitude,
        longitude: point.longitude,
        at,
    });
    Ok(())
}

/// Tells what a request is by the parts that it has.
fn classify(body: &Body, info: &Info, flags: Indicators) -> Result<Proposal, Denial> {
    let only = |media_type| match body.all(media_type).count() {
        ..=1 => Ok(body.first(media_type)),
        _ => Err(malformed(format!("there is more than one {media_type} part"))),
    };
    let (signalling, payload) = (only(media_type::SIGNALLING)?, only(media_type::PAYLOAD)?);
    if signalling.is_none() && payload.is_none() {
        let is_urgent_sds =
            info.request_type.is_some() && (flags.emergency() || flags.imminent_peril()) && !flags.alert();
        if flags != Indicators::default() && !is_urgent_sds {
            return Ok(Proposal::bare(Action::Notice));
        }
        if info.request_type.is_none() && body.first(media_type::LOCATION).is_some() {
            return Ok(Proposal::bare(Action::Location));
        }
    }
    Proposal::from_parts(signalling, payload)
}

/// Checks that the request names its service, by TS 24.282 6.3.1.1, 12.2.3 step 2 and 16.2.3.1.
pub(super) fn check_service(request: &Request, proposal: &Proposal) -> Result<(), Denial> {
    let names = |header, wanted: &[Service]| {
        request.all(header).any(|value| Service::named_in(&value).any(|service| wanted.contains(&service)))
    };
    Refusal::ServiceNotNamed.unless(match proposal.facts.action() {
        Action::Message if !proposal.facts.parts_missing => {
            ["Accept-Contact", "P-Preferred-Service", "P-Asserted-Service"]
                .into_iter()
                .any(|header| names(header, &[Service::Sds]))
        }
        Action::OpenTunnel => names("Accept-Contact", &[Service::IpConnectivity]),
        Action::Report | Action::OpenTransfer | Action::OpenConversation => {
            names("Accept-Contact", &[Service::Sds])
        }
        Action::Notice => names("Accept-Contact", &[Service::Base, Service::Sds, Service::FileDistribution]),
        _ => true,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_claim_of_urgency_is_overlooked_before_parsing() {
        let none = Info::default;
        let claims = [
            Info { emergency: Some(true), ..none() },
            Info { imminent_peril: Some(false), ..none() },
            Info { alert: Some(true), ..none() },
        ];
        assert!(claims.iter().all(|info| may_be_urgent(info.encode().as_bytes())));
        assert!(["base64", "BASE64", "Base64"].iter().all(|name| may_be_urgent(name.as_bytes())));
        assert!(!may_be_urgent(format!("Call-ID: e64 0e64\r\n\r\n{}", none().encode()).as_bytes()));
    }
}
