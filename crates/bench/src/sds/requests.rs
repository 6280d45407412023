//! Writes the load's SIP requests. They are those of a handset, but the parts that never change are encoded once.

use std::{io::Write, net::SocketAddr};

use mcdata_client::{Message, Target};
use mcdata_wire::{
    Service,
    binary::ContentType,
    media_type,
    multipart::{self, Body, Part},
    xml::{Info, RequestType, ResourceLists},
};
use uuid::Uuid;

use super::ledger::{Class, SentMessage};
use crate::Population;

const BOUNDARY: &str = "mcdata-bench-boundary";

pub(super) struct RequestWriter {
    population: Population,
    /// This is `None` for a plain proxy, which routes by the Request-URI.
    psi: Option<String>,
    /// This token tells this run's requests from an earlier one's.
    run: String,
    service_headers: String,
    /// The first is the info part of an ordinary message, and the second is that of an emergency.
    one_to_one: [Part; 2],
}

impl RequestWriter {
    pub(super) fn new(population: &Population, is_plain: bool) -> anyhow::Result<Self> {
        let ([by_tag, by_icsi], icsi) = (Service::Sds.accept_contact(), Service::Sds.icsi());
        let info = |is_urgent: bool| {
            let (emergency, alert) = is_urgent.then_some((true, false)).unzip();
            let info =
                Info { request_type: Some(RequestType::OneToOneSds), emergency, alert, ..Info::default() };
            Part::new(media_type::INFO, info.encode())
        };
        Ok(Self {
            population: population.clone(),
            psi: Some(population.psi()?.into()).filter(|_| !is_plain),
            run: mcdata_sip::random_token()[..8].into(),
            service_headers: format!(
                "Accept-Contact: {by_tag}\r\nAccept-Contact: {by_icsi}\r\nP-Preferred-Service: {icsi}\r\n"
            ),
            one_to_one: [info(false), info(true)],
        })
    }

    /// Each user has one client, the same in every run, so that runs do not use up its allowance of clients.
    pub(super) fn register(&self, user: u32, token: String, local: SocketAddr, out: &mut Vec<u8>) {
        let client_id = Some(Uuid::from_u128(user.into()).into());
        let info = Info { access_token: Some(token), client_id, ..Info::default() }.encode();
        let tags = Service::contact_parameters(&[Service::Base, Service::Sds]);
        let headers = format!(
            "Contact: <sip:bench-{user}@{local};transport=tcp>{tags}\r\nExpires: 3600\r\nContent-Type: {}\r\n",
            media_type::INFO
        );
        let (id, registrar) = (self.population.user(user), format!("sip:{}", self.population.domain));
        self.write(
            ["REGISTER", &registrar, &id, &id, &format!("r{user}"), &headers],
            local,
            info.as_bytes(),
            out,
        );
    }

    pub(super) fn message(
        &self,
        number: u64,
        SentMessage { class, sender, recipients, .. }: &SentMessage,
        payload: Vec<u8>,
        local: SocketAddr,
        out: &mut Vec<u8>,
    ) -> anyhow::Result<()> {
        let (target, mut parts) = if recipients.len() == 1 {
            let user = self.population.user(recipients.start);
            let list = Part::new(media_type::RESOURCE_LISTS, ResourceLists(vec![user.parse()?]).encode());
            (user, vec![self.one_to_one[usize::from(*class != Class::Ordinary)].clone(), list])
        } else {
            let group = self.population.group(recipients.start / recipients.len() as u32);
            if self.psi.is_none() {
                // A chat room takes the body for text, and ends it at the first zero byte.
                let (from, name) = (self.population.user(*sender), number.to_string());
                let head = ["MESSAGE", &group, &from, &group, &name, "Content-Type: text/plain\r\n"];
                self.write(head, local, &payload, out);
                return Ok(());
            }
            let request_uri = Some(group.parse()?);
            let info = Info { request_type: Some(RequestType::GroupSds), request_uri, ..Info::default() };
            (group, vec![Part::new(media_type::INFO, info.encode())])
        };
        let message = Message::new(Target::User(target.parse()?), ContentType::Text, payload);
        parts.push(Part::new(media_type::SIGNALLING, message.signalling.encode()?));
        parts.push(Part::new(media_type::PAYLOAD, message.payload.encode()?));
        let headers =
            format!("{}Content-Type: {}\r\n", self.service_headers, multipart::content_type(BOUNDARY));
        let (uri, from) = (self.psi.as_ref().unwrap_or(&target), self.population.user(*sender));
        let (_, body) = Body(parts).encode(BOUNDARY);
        self.write(["MESSAGE", uri, &from, uri, &number.to_string(), &headers], local, &body, out);
        Ok(())
    }

    /// The Call-ID starts with `name`, by which the response is known.
    fn write(
        &self,
        [method, uri, from, to, name, headers]: [&str; 6],
        local: SocketAddr,
        body: &[u8],
        out: &mut Vec<u8>,
    ) {
        let (run, length) = (&self.run, body.len());
        let _ = write!(
            out,
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/TCP {local};branch=z9hG4bK{run}{name};rport\r\n\
             Max-Forwards: 70\r\nFrom: <{from}>;tag={run}\r\nTo: <{to}>\r\nCall-ID: {name}@{run}\r\n\
             CSeq: 1 {method}\r\n{headers}Content-Length: {length}\r\n\r\n"
        );
        out.extend_from_slice(body);
    }
}
