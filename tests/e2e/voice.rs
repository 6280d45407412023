//! Handsets that also do voice and video, on the same flow and under the same public identity.

use mcdata_client::Handset;
use mcdata_sip::{Dialog, Method};
use mcdata_wire::{
    FOREVER, Service, media_type,
    multipart::{Body, Part},
    xml::{Info, PocSettings},
};
use serde_json::json;

use crate::lab::*;

scenarios![
    nothing_for_another_service_changes_a_clients_state,
    nothing_for_another_service_changes_it_through_the_core,
    nothing_for_another_service_changes_it_from_a_peer,
    a_body_for_two_services_counts_for_mcdata_alone,
];

const PUBLIC: &str = "tel:+15550100";

fn info_of(service: &str) -> Part {
    Part::new(&format!("application/vnd.3gpp.{service}-info+xml"), format!("<{service}info/>"))
}

/// `entries` may use the prefixes `own` for MCData and `other` for `service`.
fn pidf(service: &str, (entity, tuple): (&str, &str), entries: &str) -> Part {
    let own = if entries.contains("own:") { "xmlns:own='urn:3gpp:ns:mcdataPresInfo:1.0'" } else { "" };
    let xml = format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:other='urn:3gpp:ns:{service}PresInfo:1.0' {own} \
         entity='{entity}'><tuple id='{tuple}'><status>{entries}</status></tuple></presence>"
    );
    Part::new(media_type::PIDF, xml)
}

/// One who speaks for a user: its own handset, the core or a peer.
struct Speaker<'a> {
    line: &'a Handset,
    asserted: Option<&'a str>,
    /// The entity and the tuple of its PIDF documents.
    names: (&'a str, &'a str),
    /// What its MCData requests carry.
    info: Info,
}

impl Speaker<'_> {
    async fn ask(&self, method: Method, headers: &[(&'static str, &str)], parts: Vec<Part>) -> String {
        let mut draft = self.line.new_dialog().request(method);
        for (name, value) in
            headers.iter().copied().chain(self.asserted.map(|id| ("P-Asserted-Identity", id)))
        {
            draft.headers.add(name, value);
        }
        code(&self.line.request(draft, Body(parts)).await.unwrap())
    }

    /// Each of these would end an affiliation, a log-on or an emergency, or start a session, if it were MCData's.
    async fn is_refused_whatever_it_asks_of(&self, service: &str) {
        let icsi = format!("urn:urn-7:3gpp-service.ims.icsi.{service}");
        let by_reference = format!("*;+g.3gpp.icsi-ref=\"{}\";require;explicit", icsi.replace(':', "%3A"));
        let (forever, own) = (FOREVER.to_string(), info_part(&self.info));
        let cancellation = info_part(&Info { emergency: Some(false), ..self.info.clone() });
        let settings = PocSettings { client: self.line.config().client_id.clone() };
        let settings = Part::new(media_type::POC_SETTINGS, settings.encode());
        let requests = [
            (Method::Publish, "presence", "0", vec![own.clone()]),
            (Method::Publish, "poc-settings", "0", vec![own.clone(), settings]),
            (Method::Subscribe, "presence", &forever, vec![own.clone()]),
            (Method::Message, "", "0", vec![cancellation]),
            (Method::Invite, "", "60", vec![own.clone()]),
        ];
        for (method, event, expires, mut parts) in requests {
            let usual = [("Event", event), ("Expires", expires), ("Contact", &self.line.contact())];
            let usual = &usual[usize::from(event.is_empty())..];
            for named in [
                [("P-Preferred-Service", &*icsi), ("Accept-Contact", "*;+g.3gpp.mcdata")],
                [("P-Asserted-Service", &icsi), ("P-Preferred-Service", Service::Base.icsi())],
                [("Accept-Contact", &by_reference), ("Subject", "")],
            ] {
                let headers = [usual, &named].concat();
                assert_eq!(self.ask(method, &headers, parts.clone()).await, "403", "{method} {headers:?}");
            }
            parts[0] = info_of(service);
            assert_eq!(self.ask(method, usual, parts).await, "403", "{method} {event} by its body");
        }
        for entries in ["", "<other:affiliation group='sip:shunters@rail.example'/>"] {
            for expires in ["0", &forever] {
                let headers = [
                    ("Event", "presence"),
                    ("Expires", expires),
                    ("P-Preferred-Service", Service::Base.icsi()),
                ];
                let parts = vec![own.clone(), pidf(service, self.names, entries)];
                assert_eq!(self.ask(Method::Publish, &headers, parts).await, "403", "{entries} {expires}");
            }
        }
    }

    /// The user is affiliated to the yard before, and can send to it after.
    async fn changes_nothing(&self, bob: &Handset) {
        for service in ["mcptt", "mcvideo"] {
            self.is_refused_whatever_it_asks_of(service).await;
        }
        let mut parts = self.line.body_of(&to_group("yard", "still here")).unwrap().0;
        let request_type = Info::parse(&parts[0].content).unwrap().request_type;
        parts[0] = info_part(&Info { request_type, request_uri: Some(id("yard")), ..self.info.clone() });
        assert_eq!(
            self.ask(Method::Message, &[("P-Asserted-Service", Service::Sds.icsi())], parts).await,
            "202"
        );
        bob.hears("still here").await;
    }

    async fn publishes(&self, mut parts: Vec<Part>) {
        parts.push(info_part(&self.info));
        let headers = [("Event", "presence"), ("Expires", "4294967295")];
        assert_eq!(self.ask(Method::Publish, &headers, parts).await, "200");
    }

    async fn joins_the_yard(&self) {
        self.publishes(vec![pidf("mcptt", self.names, "<own:affiliation group='sip:yard@rail.example'/>")])
            .await;
    }
}

fn own_handset(line: &Handset) -> Speaker<'_> {
    let names = (line.config().user.as_str(), line.config().client_id.as_str());
    Speaker { line, asserted: None, names, info: Info::default() }
}

async fn nothing_for_another_service_changes_a_clients_state(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    let speaker = own_handset(&alice);
    assert_eq!(speaker.ask(Method::Publish, &[("Event", "presence"), ("Expires", "0")], vec![]).await, "403");
    speaker.changes_nothing(&bob).await;
}

async fn nothing_for_another_service_changes_it_through_the_core(setup: Setup) {
    let lab = setup.flags(&["--trusted-peer", "127.0.0.1"]).start().await;
    let ([bob], core) = (lab.yard(["bob"]).await, lab.connect("alice").await);
    let client_id = Some(core.config().client_id.clone());
    let credentials = Info { access_token: Some(lab.token("alice")), client_id, ..Info::default() };
    let register = Dialog::start("sip:scscf.ims.example", PUBLIC).request(Method::Register);
    let register = register.header("Contact", core.contact()).header("Expires", 600);
    assert_eq!(code(&core.request(register, Body(vec![info_part(&credentials)])).await.unwrap()), "200");
    let speaker = Speaker { asserted: Some(&format!("<{PUBLIC}>")), ..own_handset(&core) };
    speaker.joins_the_yard().await;
    speaker.changes_nothing(&bob).await;
}

async fn nothing_for_another_service_changes_it_from_a_peer(setup: Setup) {
    let (fire, fred) = (setup.neighbour("fire.example"), "sip:fred@fire.example");
    let members = json!({"members": [{"id": id("bob")}, {"id": fred}]});
    let lab = setup.with_peer(&fire, json!({})).with("Group", "yard", members).start().await;
    let ([bob], line) = (lab.yard(["bob"]).await, lab.connect("nobody").await);
    let speaker = Speaker {
        line: &line,
        asserted: Some("<sip:mcdata@fire.example>"),
        names: ("sip:yard@rail.example", fred),
        info: Info { request_uri: Some(id("yard")), calling_user: Some(id(fred)), ..Info::default() },
    };
    speaker.joins_the_yard().await;
    speaker.changes_nothing(&bob).await;
}

async fn a_body_for_two_services_counts_for_mcdata_alone(setup: Setup) {
    let shunters = json!({"id": id("shunters"), "members": [{"id": id("alice")}]});
    let lab = setup.with("Group", "shunters", shunters).start().await;
    let ([bob], alice) = (lab.yard(["bob"]).await, lab.connect("alice").await);
    let client_id = Some(alice.config().client_id.clone());
    let credentials =
        info_part(&Info { access_token: Some(lab.token("alice")), client_id, ..Info::default() });
    let (speaker, key) = (own_handset(&alice), Part::new(media_type::MIKEY, "key"));
    let headers = [("Event", "poc-settings"), ("P-Preferred-Service", Service::Base.icsi())];
    let parts = vec![credentials, key, info_of("mcptt")];
    assert_eq!(speaker.ask(Method::Publish, &headers, parts[..2].to_vec()).await, "403/140");
    assert_eq!(speaker.ask(Method::Publish, &headers, parts).await, "200");

    let voice = "<other:affiliation group='sip:shunters@rail.example'/>";
    let both = format!("{voice}<own:affiliation group='sip:yard@rail.example'/>");
    let documents = [voice, &both].map(|entries| pidf("mcptt", speaker.names, entries));
    speaker.publishes([&[info_of("mcptt")], &documents[..]].concat()).await;
    assert_eq!(outcome(alice.send(&to_group("shunters", "no")).await), "403/120");
    alice.say(&to_group("yard", "yes")).await;
    bob.hears("yes").await;
}
