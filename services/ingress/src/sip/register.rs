//! Translates a REGISTER for the registrar, and the registrar's answer back (RFC 3261 10.3, TS 24.282 7.3.2).

use std::time::Duration;

use mcdata_proto::{
    api::Denial,
    internal::{Capabilities, RegisteredContact},
};
use mcdata_sip::{Contact, Contacts, Flow, Reply, Request, Status, Transport};
use mcdata_wire::{McService, Service};

use super::{
    body::{lifetime, seconds_until},
    mc_service::has_only_others_parts,
    refusal::malformed,
    service_route,
};
use crate::registration::{Answer, AskedContact, MAX_CONTACTS, Purpose, Register, Standing, Wish};

const DEFAULT_EXPIRES: u32 = 3600;
/// For one Contact, and for the whole Path. They are stored with the binding.
const MAX_STORED_BYTES: usize = 2048;
/// How often a client is asked for a keep-alive (RFC 5626 4.4.1). A NAT forgets a UDP flow much sooner than a connection.
const UDP_FLOW_TIMER_SECONDS: u32 = 25;
const CONNECTION_FLOW_TIMER_SECONDS: u32 = 120;

/// Reads a REGISTER that a client has sent itself.
pub(super) fn read_own(request: &Request, has_token: bool) -> Result<Register, Denial> {
    Ok(Register::new(&request.call_id, request.cseq, wish_of(request, has_token)?))
}

/// Reads a third-party REGISTER. The core says how long the registration lasts, and the client's own REGISTER, if it is
/// `enclosed`, says what it is for.
pub(super) fn read_third_party(
    request: &Request,
    enclosed: Option<&Request>,
    has_token: bool,
) -> Result<Register, Denial> {
    let first = request.addresses("Contact").into_iter().next();
    let granted = first.as_ref().and_then(|contact| contact.expires).or(request.expires());
    let granted = lifetime(granted.unwrap_or(DEFAULT_EXPIRES));
    let clients_own = enclosed.unwrap_or(request);
    let is_for_data = |asked: &AskedContact| asked.purpose != Purpose::Foreign;
    let wish = match wish_of(clients_own, has_token)? {
        Wish::Query if enclosed.is_some() => Wish::Query,
        Wish::Contacts(asked) if !asked.iter().any(is_for_data) => Wish::Contacts(asked),
        _ if granted.is_zero() => Wish::RemoveAll,
        // The core's own Contact says nothing of the client's feature tags, unless it has some.
        Wish::Contacts(asked)
            if enclosed.is_some() || asked.iter().any(|one| one.purpose != Purpose::Unstated) =>
        {
            let regrant = |asked: AskedContact| match asked.lifetime.is_zero() {
                true => asked,
                false => AskedContact { lifetime: granted, ..asked },
            };
            Wish::Contacts(asked.into_iter().map(regrant).collect())
        }
        Wish::Contacts(_) | Wish::Renew(_) => Wish::Renew(granted),
        wish @ (Wish::Query | Wish::RemoveAll) => wish,
    };
    Ok(Register::new(&clients_own.call_id, clients_own.cseq, wish))
}

fn wish_of(request: &Request, has_token: bool) -> Result<Wish, Denial> {
    let expires = request.expires();
    match request.contacts().map_err(malformed)? {
        Contacts::All if expires == Some(0) => Ok(Wish::RemoveAll),
        Contacts::All => Err(malformed("the Contact * needs Expires: 0")),
        Contacts::Listed(listed) if listed.len() > MAX_CONTACTS => {
            Err(malformed(format!("a REGISTER may have at most {MAX_CONTACTS} Contacts")))
        }
        // A client is reached on its flow, so one that shows a token can do without a Contact.
        Contacts::Listed(listed) if listed.is_empty() => Ok(match expires {
            Some(seconds @ 1..) if has_token => Wish::Renew(lifetime(seconds)),
            _ => Wish::Query,
        }),
        Contacts::Listed(listed) => {
            let default = lifetime(expires.unwrap_or(DEFAULT_EXPIRES));
            let is_for_others = !has_token && has_only_others_parts(request);
            listed
                .into_iter()
                .map(|contact| asked(contact, default, is_for_others))
                .collect::<Result<_, _>>()
                .map(Wish::Contacts)
        }
    }
}

/// `is_for_others` says that the body is another service's, and so is a Contact without feature tags.
fn asked(
    Contact { uri, expires, parameters, reg_id }: Contact,
    default: Duration,
    is_for_others: bool,
) -> Result<AskedContact, Denial> {
    if uri.len() + parameters.len() > MAX_STORED_BYTES {
        return Err(malformed(format!("a Contact is longer than {MAX_STORED_BYTES} bytes")));
    }
    let services: Vec<_> = Service::named_in(&parameters).collect();
    let purpose = if !services.is_empty() {
        Purpose::Data(Capabilities {
            sds: services.contains(&Service::Sds),
            ip_connectivity: services.contains(&Service::IpConnectivity),
        })
    } else if is_for_others
        || McService::named_in(&parameters).next().is_some()
        || parameters.contains(";+g.3gpp.icsi-ref=")
    {
        Purpose::Foreign
    } else {
        Purpose::Unstated
    };
    Ok(AskedContact {
        uri,
        parameters,
        reg_id: reg_id.unwrap_or(0),
        purpose,
        lifetime: expires.map_or(default, lifetime),
    })
}

/// Returns the proxies that a client is reached through, nearest first.
pub(super) fn path_of(request: &Request) -> Result<Vec<String>, Denial> {
    let path: Vec<_> = request.addresses("Path").into_iter().map(|address| address.uri).collect();
    if path.iter().map(String::len).sum::<usize>() > MAX_STORED_BYTES {
        return Err(malformed(format!("the Path is longer than {MAX_STORED_BYTES} bytes")));
    }
    Ok(path)
}

/// Returns the 200 to a client's own REGISTER, which lists all that the client has registered.
pub(super) fn accept_own(request: &Request, flow: &Flow, wish: &Wish, answer: &Answer) -> Reply {
    let mut reply = Reply::new(Status::OK);
    for RegisteredContact { uri, parameters, expires_at, .. } in &answer.contacts {
        reply = reply
            .header("Contact", format_args!("<{uri}>;expires={}{parameters}", seconds_until(*expires_at)));
    }
    let added = match wish {
        Wish::Contacts(asked) => asked.iter().find(|asked| !asked.lifetime.is_zero()),
        Wish::Query | Wish::Renew(_) | Wish::RemoveAll => None,
    };
    // The Contacts of this REGISTER are listed first.
    let granted = match (wish, answer.contacts.first()) {
        (Wish::Query, _) => None,
        (Wish::Renew(_), _) => answer.standing.logged_on().map(|(_, binding)| binding.expires_at),
        (_, first) => Some(first.filter(|_| added.is_some()).map_or(0, |first| first.expires_at)),
    };
    if let Some(until) = granted {
        reply = reply.header("Expires", seconds_until(until));
    }
    if let Some(secret) = &answer.route {
        let contact = answer.contacts.first().map_or("", |contact| &contact.uri);
        reply = reply.header("Service-Route", service_route::header(secret, request, contact, flow));
    }
    let supports = |option: &str| request.list("Supported").iter().any(|supported| supported == option);
    for value in request.all("Path").filter(|_| supports("path")) {
        reply = reply.header("Path", value);
    }
    if supports("outbound") && added.is_some_and(|added| added.reg_id != 0) {
        reply = reply.header("Require", "outbound");
        // Behind a proxy, the keep-alives are the proxy's to ask for.
        if request.header("Path").is_none() {
            let is_udp = flow.id().transport == Transport::Udp;
            reply = reply.header(
                "Flow-Timer",
                if is_udp { UDP_FLOW_TIMER_SECONDS } else { CONNECTION_FLOW_TIMER_SECONDS },
            );
        }
    }
    reply
}

/// Returns the 200 to a third-party REGISTER, which confirms the core's own Contact.
pub(super) fn accept_third_party(request: &Request, answer: &Answer) -> Reply {
    let contact = request.addresses("Contact").into_iter().next();
    let asked = contact.as_ref().and_then(|contact| contact.expires).or(request.expires());
    let mut granted = asked.unwrap_or(DEFAULT_EXPIRES);
    if let Standing::Reached(_, binding) = &answer.standing {
        granted = granted.min(seconds_until(binding.expires_at));
    }
    let mut reply = Reply::new(Status::OK);
    if let Some(contact) = contact.filter(|_| granted > 0) {
        reply = reply.header("Contact", format_args!("<{}>;expires={granted}", contact.uri));
    }
    reply.header("Expires", granted)
}
