//! A letter as the MESSAGE that its recipient gets (TS 24.282 9.2.2.4.1.1, 6.3.2.1).

use std::{borrow::Borrow, str::FromStr};

use bytes::Bytes;
use mcdata_model::{Content, Letter, LetterId, NoticeKind, UserId};
use mcdata_sip::{Draft, Headers, random_token};
use mcdata_wire::{
    ClientId, Service, media_type,
    multipart::{self, Part},
    xml::{Info, RequestType, escape},
};
use uuid::Uuid;

use crate::delivery::Template;

/// Encodes all of a MESSAGE but its recipient.
pub(super) fn template(letter: &Letter, psi: &str) -> Template {
    let mut headers = headers(letter, service_of(letter), psi);
    let (info_start, info_end) = info(letter).encode_around_recipient();
    let parts = other_parts(letter);
    if parts.is_empty() {
        headers.add("Content-Type", media_type::INFO);
        return Template { headers, before_recipient: info_start.into(), after_recipient: info_end.into() };
    }
    let boundary = random_token();
    headers.add("Content-Type", multipart::content_type(&boundary));
    let mut before = Vec::new();
    multipart::write_opening(&boundary, media_type::INFO, &mut before);
    before.extend(info_start.as_bytes());
    let mut after = (info_end + "\r\n").into_bytes();
    parts.iter().for_each(|part| part.write(&boundary, &mut after));
    multipart::write_closing(&boundary, &mut after);
    Template { headers, before_recipient: before.into(), after_recipient: after.into() }
}

/// Fills a request in from a template, for one recipient.
pub(super) fn complete(template: &Template, mut draft: Draft, user: &UserId, letter: &Letter) -> Draft {
    draft.headers.extend(&template.headers);
    draft.body = vec![
        template.before_recipient.clone(),
        escape(user.as_str()).into_owned().into(),
        template.after_recipient.clone(),
    ];
    draft.urgent = letter.rank().is_urgent();
    draft
}

/// Returns what every request that the server starts says about itself.
pub(super) fn headers(letter: &Letter, service: Service, psi: &str) -> Headers {
    let mut headers = Headers::default();
    headers.add("P-Asserted-Identity", format_args!("<{psi}>"));
    headers.add("P-Asserted-Service", service.icsi());
    service.accept_contact().iter().for_each(|value| headers.add("Accept-Contact", value));
    add_priority(letter, &mut headers);
    headers
}

pub(super) fn add_priority(letter: &Letter, headers: &mut Headers) {
    if !letter.priority.resource_priority.is_empty() {
        headers.add("Resource-Priority", &letter.priority.resource_priority);
    }
}

/// Returns an identity as the XML encoder takes it.
fn in_xml<T: FromStr>(id: Option<&impl Borrow<str>>) -> Option<T> {
    id?.borrow().parse().ok()
}

pub(super) fn service_of(letter: &Letter) -> Service {
    if letter.notice().is_some() { Service::Base } else { Service::Sds }
}

/// Returns the mcdata-info for `target`, which is a user, or the letter's own group on its way to the peer that
/// controls it.
pub(super) fn info_for(letter: &Letter, target: &UserId) -> Info {
    let mut info = Info { request_uri: in_xml(Some(target)), ..info(letter) };
    if letter.group.as_ref().is_some_and(|group| group.as_str() == target.as_str()) {
        info.calling_group = None;
        info.client_id = client_at_peers(letter.sender.as_str());
        info.chosen_members = letter.chosen_members.iter().filter_map(|user| in_xml(Some(user))).collect();
    }
    info
}

/// Returns the one client ID under which a group's owner knows a user of ours. A user affiliates there as a whole, and
/// the owner may check that a request comes from the client that has affiliated (TS 24.282 6.3.5).
pub(super) fn client_at_peers(user: &str) -> Option<ClientId> {
    LetterId::digest([user.as_bytes()]).as_str().parse::<Uuid>().ok().map(Into::into)
}

fn info(letter: &Letter) -> Info {
    let flags = letter.indicators;
    let mut info = Info {
        calling_user: in_xml(Some(&letter.sender)),
        calling_group: in_xml(letter.group.as_ref()),
        alias: in_xml(letter.sender_alias.as_ref()),
        called_alias: in_xml(letter.called_alias.as_ref()),
        emergency: flags.emergency,
        imminent_peril: flags.imminent_peril,
        alert: flags.alert,
        organisation: Some(letter.organisation.clone()).filter(|name| !name.is_empty()),
        ..Info::default()
    };
    match &letter.content {
        Some(Content::Sds(_)) => {
            info.request_type =
                Some(if letter.group.is_none() { RequestType::OneToOneSds } else { RequestType::GroupSds });
            info.used_priority = Some(letter.priority.level.into());
        }
        Some(Content::Notice(notice)) => {
            info.originated_by = in_xml(notice.originated_by.as_ref());
            if notice.kind == NoticeKind::Receipt {
                info.client_id = in_xml(letter.sender_client.as_ref());
                info.alert_received = (flags.alert() || flags.cancels_alert()).then_some(true);
                info.emergency_received = flags.emergency.or(flags.imminent_peril).map(|_| true);
            }
        }
        Some(Content::Reports(_)) | None => {}
    }
    info
}

pub(super) fn other_parts(letter: &Letter) -> Vec<Part> {
    let signalling = |bytes: &Bytes| Part::new(media_type::SIGNALLING, bytes.clone());
    let mut parts = match &letter.content {
        Some(Content::Sds(sds)) => {
            vec![signalling(&sds.signalling), Part::new(media_type::PAYLOAD, sds.payload.clone())]
        }
        Some(Content::Reports(reports)) => reports.iter().map(signalling).collect(),
        Some(Content::Notice(_)) | None => Vec::new(),
    };
    parts.extend(letter.parts.iter().map(|part| Part::new(&part.media_type, part.content.clone())));
    parts
}
