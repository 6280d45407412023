//! Reads what a MESSAGE or an INVITE asks for into a proposal.

use std::sync::LazyLock;

use mcdata_model::{
    AliasId, BodyPart, ClientId, GroupId, Indicators, Location, Procedure, Proposal, Scope, Service, Target,
    Timestamp, UserId,
};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_sip::Request;
use mcdata_wire::{
    Identity, Service as Icsi, media_type,
    multipart::Body,
    xml::{Info, LocationReport, ResourceLists},
};
use memchr::memmem::Finder;

use super::{
    body::read_body,
    mc_service::SERVICE_HEADERS,
    refusal::{malformed, xml_fault},
    unoffered::check_is_offered,
};

/// Reads a MESSAGE from a client.
pub(super) fn read(request: &Request) -> Result<Proposal, Denial> {
    let (body, info) = read_body(request)?;
    check_is_offered(&body, &info)?;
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
    proposal.parts = passed_on
        .map(|part| BodyPart { media_type: part.media_type.clone(), content: part.content.clone() })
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

    let request = &mut proposal.request;
    let names: Vec<_> = lists.iter().flat_map(|list| &list.0).map(user_id).collect();
    request.target = match scope_of(request, &info, &names) {
        Some(Scope::Group) => Target::of_group(
            info.request_uri.as_ref().map(group_id),
            info.chosen_members.iter().map(user_id).collect(),
        ),
        Some(Scope::OneToOne) => named_target(request.procedure, &info, names),
        None => Target::Unspecified,
    };
    request.content.parts_missing |= body.first(media_type::INFO).is_none();
    request.indicators = indicators_in(&info);
    request.claimed_client = info.client_id.map(|client| ClientId::new(client.as_str()));
    request.sender_alias = info.alias.as_ref().map(alias_id);
    request.originated_by = info.originated_by.as_ref().map(user_id);
    request.requested_priority = info.requested_priority;
    let at = Timestamp::now().0;
    request.location = location.and_then(|report| report.point).map(|point| Location {
        latitude: point.latitude,
        longitude: point.longitude,
        at,
    });
    Ok(())
}

/// Returns whether a request is for a group, or for whom it names. It is neither without a fitting request type.
fn scope_of(request: &mcdata_model::Request, info: &Info, names: &[UserId]) -> Option<Scope> {
    match request.procedure {
        Procedure::Notice if names.is_empty() => Some(Scope::Group),
        Procedure::Notice | Procedure::Report => Some(Scope::OneToOne),
        procedure => request.service.scope_of(procedure, info.request_type.as_ref()?),
    }
}

/// Returns the target of a request that is not for a group, and gives these names.
pub(super) fn named_target(procedure: Procedure, info: &Info, names: Vec<UserId>) -> Target {
    if procedure == Procedure::Report {
        Target::of_report(names, info.calling_group.as_ref().map(group_id))
    } else if procedure != Procedure::Notice && info.call_to_alias == Some(true) {
        Target::of_alias(names)
    } else {
        Target::of_user(names, info.called_alias.as_ref().map(alias_id))
    }
}

pub(super) fn user_id(identity: &Identity) -> UserId {
    UserId::new(identity.as_str())
}

pub(super) fn group_id(identity: &Identity) -> GroupId {
    GroupId::new(identity.as_str())
}

fn alias_id(identity: &Identity) -> AliasId {
    AliasId::new(identity.as_str())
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
            return Ok(Proposal::bare(Service::Sds, Procedure::Notice));
        }
        if info.request_type.is_none() && body.first(media_type::LOCATION).is_some() {
            return Ok(Proposal::bare(Service::Sds, Procedure::Location));
        }
    }
    Proposal::from_parts(signalling, payload)
}

/// Checks that the request names its service, by TS 24.282 6.3.1.1, 12.2.3 step 2 and 16.2.3.1.
pub(super) fn check_service(request: &Request, proposal: &Proposal) -> Result<(), Denial> {
    let names = |header, wanted: &[Icsi]| {
        request.all(header).any(|value| Icsi::named_in(&value).any(|icsi| wanted.contains(&icsi)))
    };
    let own = [proposal.request.service.row().icsi];
    Refusal::ServiceNotNamed.unless(match proposal.request.procedure {
        Procedure::Message => {
            proposal.request.content.parts_missing
                || SERVICE_HEADERS.into_iter().any(|header| names(header, &own))
        }
        Procedure::Report | Procedure::OpenTransfer | Procedure::OpenSession => names("Accept-Contact", &own),
        Procedure::Notice => names("Accept-Contact", &[Icsi::Base, Icsi::Sds, Icsi::FileDistribution]),
        Procedure::Transfer
        | Procedure::SessionMessage
        | Procedure::Change
        | Procedure::Roster
        | Procedure::Location
        | Procedure::ShowAlias => true,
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

    #[test]
    fn the_target_follows_from_the_procedure_the_request_type_and_the_list() {
        use {Procedure::*, mcdata_wire::xml::RequestType::*};
        let [ann, group] = ["sip:ann@x", "sip:g@x"].map(|text| text.parse::<Identity>().unwrap());
        let (to_ann, to_group) = (Target::user(user_id(&ann)), Target::whole_group(group_id(&group)));
        let cases = [
            (Message, Some(OneToOneSds), 1, None, to_ann.clone()),
            (Message, Some(OneToOneSds), 1, Some(true), Target::Alias(alias_id(&ann))),
            (Message, Some(OneToOneSds), 0, None, Target::Unclear(Vec::new())),
            (Message, Some(GroupSds), 1, None, to_group.clone()),
            (Message, Some(GroupSdsSession), 1, None, Target::Unspecified),
            (Message, None, 1, None, Target::Unspecified),
            (OpenSession, Some(GroupSdsSession), 0, None, to_group.clone()),
            (Notice, None, 0, None, to_group),
            (Notice, None, 1, Some(true), to_ann),
            (Report, Some(GroupSds), 1, None, Target::Sender { user: user_id(&ann), group: None }),
        ];
        for (procedure, request_type, listed, call_to_alias, expected) in cases {
            let list = mcdata_wire::multipart::Part::new(
                media_type::RESOURCE_LISTS,
                ResourceLists(vec![ann.clone()]).encode(),
            );
            let info =
                Info { request_type, call_to_alias, request_uri: Some(group.clone()), ..Info::default() };
            let mut proposal = Proposal::bare(Service::Sds, procedure);
            address(&mut proposal, &Body(vec![list; listed]), info).unwrap();
            assert_eq!(proposal.request.target, expected, "{procedure:?}");
        }
    }
}
