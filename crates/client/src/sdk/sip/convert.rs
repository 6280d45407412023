//! Between the types of the public API and those of the handset.

use std::time::Duration;

use mcdata_proto::{Timestamp, api::*, internal};
use mcdata_wire::{Identity, Point, media_type, xml::Info};

use crate::{Received, SessionRequest, sdk::Result};

pub(super) fn identity(text: &str) -> Result<Identity> {
    Ok(text.parse().map_err(|error| Refusal::Malformed.because(error))?)
}

pub(super) fn identities(texts: &[String]) -> Result<Vec<Identity>> {
    texts.iter().map(|text| identity(text)).collect()
}

pub(super) fn text(id: &Option<Identity>) -> String {
    id.clone().map(Into::into).unwrap_or_default()
}

pub(super) fn non_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

pub(super) fn time_limit(tunnel: &Tunnel) -> Option<Duration> {
    (tunnel.time_limit_seconds > 0).then(|| Duration::from_secs(tunnel.time_limit_seconds.into()))
}

pub(super) fn target(target: &Target) -> Result<crate::Target> {
    let kind = match target {
        Target { group, .. } if !group.is_empty() => crate::Target::Group,
        Target { user, .. } if !user.is_empty() => crate::Target::User,
        _ => crate::Target::Alias,
    };
    identity(target.id()).map(kind)
}

pub(super) fn request(addressing: Addressing) -> Result<SessionRequest> {
    let (to, flags) = (addressing.target.unwrap_or_default(), addressing.indicators.unwrap_or_default());
    Ok(SessionRequest {
        chosen_members: identities(&to.chosen_members)?,
        alias: addressing.sender_alias.parse().ok(),
        called_alias: to.alias.parse().ok().filter(|_| !to.user.is_empty()),
        priority: addressing.requested_priority.and_then(|level| level.try_into().ok()),
        emergency: flags.emergency,
        imminent_peril: flags.imminent_peril,
        alert: flags.alert,
        location: addressing.location.map(Location::point).transpose()?,
        ..SessionRequest::new(target(&to)?)
    })
}

pub(super) fn message(request: SessionRequest, data: &ShortData) -> Result<crate::Message> {
    let SessionRequest {
        target,
        chosen_members,
        alias,
        called_alias,
        priority,
        emergency,
        imminent_peril,
        alert,
        location,
        ..
    } = request;
    let signalling = data.signalling(Timestamp::now()).map_err(|fault| fault.within("data"))?;
    let payload = data.data_payload().map_err(|fault| fault.within("data"))?;
    Ok(crate::Message {
        target,
        signalling,
        payload,
        chosen_members,
        alias,
        called_alias,
        priority,
        emergency,
        imminent_peril,
        alert,
        location,
    })
}

fn flags_in(info: &Info) -> internal::Indicators {
    internal::Indicators { emergency: info.emergency, imminent_peril: info.imminent_peril, alert: info.alert }
}

pub(super) fn origin(info: &Info, location: Option<Point>) -> Origin {
    Origin {
        sender: text(&info.calling_user),
        sender_alias: text(&info.alias),
        group: text(&info.calling_group),
        recipient: text(&info.request_uri),
        called_alias: text(&info.called_alias),
        indicators: Some(flags_in(info).into()),
        priority: info.used_priority.and_then(|level| level.try_into().ok()).unwrap_or(0),
        location: location.map(Into::into),
        organisation: info.organisation.clone().unwrap_or_default(),
    }
}

pub(super) fn notice(info: &Info) -> Notice {
    Notice {
        originated_by: text(&info.originated_by),
        receipt: info.alert_received.or(info.emergency_received).is_some(),
        ..flags_in(info).into()
    }
}

pub(super) fn tunnel(info: &Info) -> Tunnel {
    Tunnel {
        time_limit_seconds: info.time_limit.unwrap_or(0),
        establishment_reason: info.establishment_reason.clone().unwrap_or_default(),
        application_data: info.application_data.clone().unwrap_or_default(),
        ..Tunnel::default()
    }
}

pub(super) fn delivery(received: &Received) -> Delivery {
    let (origin, body) = (origin(&received.info, received.location()), &received.body);
    let content = match (body.first(media_type::SIGNALLING), body.first(media_type::PAYLOAD)) {
        (Some(signalling), Some(payload)) => {
            delivery::Content::Data(ShortData::from_parts(signalling, payload))
        }
        (Some(_), None) => delivery::Content::Reports(Reports {
            reports: received
                .reports()
                .into_iter()
                .map(|report| Report::from_wire(report, &origin.sender))
                .collect(),
        }),
        (None, _) => delivery::Content::Notice(notice(&received.info)),
    };
    Delivery { origin: Some(origin), content: Some(content), ..Delivery::default() }
}
