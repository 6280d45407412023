//! A few words on a request or response, decoded from its bytes.

use std::net::Ipv4Addr;

use mcdata_client::Refused;
use mcdata_sip::{Method, Reason, Response};
use mcdata_wire::{
    Identity,
    binary::{Data, Signalling},
    media_type,
    multipart::Body,
    xml::{Info, LocationReport, Presence, ResourceLists},
};

pub(super) fn request(method: Method, body: &Body, from_client: bool) -> String {
    let info = body.first(media_type::INFO).and_then(|xml| Info::parse(xml).ok()).unwrap_or_default();
    let mut words = vec![method.to_string()];
    if method == Method::Message || method == Method::Invite {
        words.extend(if from_client { target(body, &info) } else { sender(&info) });
    }
    words.extend(info.access_token.as_ref().map(|_| "with an access token".into()));
    if method == Method::Invite {
        words.extend(info.request_type.as_ref().map(|kind| format!("({kind})")));
        words.extend(info.time_limit.map(|seconds| format!("for {seconds} s")));
        words.extend(info.establishment_reason.as_ref().map(|reason| format!("{reason:?}")));
    }
    words.extend(flags(&info));
    words.extend(content(body));
    words.join(" ")
}

pub(super) fn response(response: &Response) -> String {
    let holder = Info::parse(&response.body).ok().and_then(|info| info.request_uri);
    match (Refused::of(response), holder) {
        (_, Some(holder)) => format!("{} it is {}", response.status.0, holder.short_name()),
        (refused, None) => format!("{} {}", response.status.0, refused.text).trim_end().into(),
    }
}

pub(super) fn media(sender: Option<&Identity>, body: &Body) -> String {
    let sender = sender.map(|sender| format!("from {}", sender.short_name()));
    ["MSRP SEND".into()].into_iter().chain(sender).chain(content(body)).collect::<Vec<_>>().join(" ")
}

pub(super) fn bye(reason: &Reason) -> String {
    format!("BYE {:?}", reason.text)
}

/// For UDP in IPv4 without options.
pub(super) fn packet(packet: &[u8]) -> String {
    let address = |at: usize| Some(Ipv4Addr::from(*packet.get(at..)?.first_chunk::<4>()?));
    match (address(12), address(16), packet.get(28..)) {
        (Some(from), Some(to), Some(data)) => {
            format!("GRE {from} to {to} {:?}", String::from_utf8_lossy(data))
        }
        _ => "GRE".into(),
    }
}

fn target(body: &Body, info: &Info) -> Option<String> {
    let listed =
        body.first(media_type::RESOURCE_LISTS).and_then(|xml| ResourceLists::parse(xml).ok()?.0.pop());
    Some(format!("to {}", listed.as_ref().or(info.request_uri.as_ref())?.short_name()))
}

fn sender(info: &Info) -> Option<String> {
    let alias = info.alias.as_ref().map_or_else(String::new, |alias| format!(" as {}", alias.short_name()));
    Some(format!("from {}{alias}", info.calling_user.as_ref()?.short_name()))
}

fn flags(info: &Info) -> impl Iterator<Item = String> {
    [
        (info.alert_received.or(info.emergency_received) == Some(true), "receipt:"),
        (info.emergency == Some(true), "EMERGENCY"),
        (info.emergency == Some(false), "emergency over"),
        (info.alert == Some(true), "ALERT"),
    ]
    .into_iter()
    .filter(|(is_set, _)| *is_set)
    .map(|(_, word)| word.to_owned())
}

fn content(body: &Body) -> impl Iterator<Item = String> {
    let names = |ids: Vec<Identity>| ids.iter().map(Identity::short_name).collect::<Vec<_>>().join(", ");
    body.0.iter().filter_map(move |part| match part.media_type.as_str() {
        media_type::PAYLOAD => match Data::decode(&part.content).ok()? {
            Data::Clear(payloads) => Some(format!("{:?}", String::from_utf8_lossy(&payloads.joined()))),
            Data::Opaque { .. } => None,
        },
        media_type::SIGNALLING => match Signalling::decode(&part.content).ok()? {
            Signalling::Notification(report) => {
                let notifier = report.sender?.parse::<Identity>().ok()?;
                Some(format!("[{}: {}]", notifier.short_name(), <&str>::from(report.disposition)))
            }
            _ => None,
        },
        media_type::PIDF => {
            let tuples = Presence::parse(&part.content).ok()?.tuples;
            Some(format!("[{}]", names(tuples.into_iter().flat_map(|tuple| tuple.entries).collect())))
        }
        media_type::LOCATION => {
            let point = LocationReport::parse(&part.content).ok()?.point?;
            Some(format!("at {:.3}, {:.3}", point.latitude, point.longitude))
        }
        _ => None,
    })
}
