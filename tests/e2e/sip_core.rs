//! Behind a SIP core, which the tests play themselves, so that they choose each flow and each fault.

use std::net::SocketAddr;

use bytes::Bytes;
use mcdata_client::{Handset, Message};
use mcdata_sip::{Config, Dialog, Draft, Endpoint, Flow, Incoming, Method, Reply, Status, Transport};
use mcdata_wire::{Service, media_type, xml::Info};
use tokio::sync::mpsc;
use uuid::Uuid;

use crate::lab::*;

const TRUSTING: [&str; 2] = ["--trusted-peer", "127.0.0.0/8"];

scenarios![
    the_core_binds_and_speaks_for_its_users_on_any_flow,
    no_one_else_is_believed,
    letters_go_to_the_next_address_when_one_falls_silent,
    the_registering_node_is_dialled_when_its_connection_has_gone,
    one_users_flood_costs_no_other_on_the_same_connection,
];

struct Node {
    endpoint: Endpoint,
    address: SocketAddr,
    /// All but OPTIONS, which are answered while `prober` runs.
    requests: mpsc::Receiver<Incoming>,
    prober: tokio::task::JoinHandle<mpsc::Receiver<Incoming>>,
    silence: tokio_util::sync::CancellationToken,
}

fn public(name: &str) -> String {
    format!("sip:phone-of-{name}@ims.example")
}

impl Node {
    fn start() -> Self {
        let (endpoint, mut all) = Endpoint::new(Config::default());
        let address = endpoint.listen("127.0.0.1:0".parse().unwrap()).unwrap();
        let ((pass_on, requests), silence) = (mpsc::channel(64), tokio_util::sync::CancellationToken::new());
        let silent = silence.clone();
        let prober = tokio::spawn(async move {
            while let Some(Some(incoming)) = silent.run_until_cancelled(all.recv()).await {
                match incoming.request.method {
                    Method::Options => incoming.responder.send(&Reply::new(Status::OK)),
                    _ => drop(pass_on.send(incoming).await),
                }
            }
            all
        });
        Self { endpoint, address, requests, prober, silence }
    }

    fn uri(&self) -> String {
        format!("sip:{};transport=tcp", self.address)
    }

    async fn connect(&self, lab: &Lab, replica: u8) -> Flow {
        self.endpoint.connect(Transport::Tcp, lab.sip(replica)).await.unwrap()
    }

    fn register(&self, name: &str, expires: u32) -> Draft {
        let draft = Dialog::start("sip:scscf.ims.example", &public(name)).request(Method::Register);
        draft.header("Contact", format_args!("<{}>", self.uri())).header("Expires", expires)
    }

    /// Encloses the client's REGISTER after the response to it.
    async fn log_on(&self, flow: &Flow, name: &str, token: String) -> String {
        let client_id = Some(Uuid::new_v4().into());
        let info = Info { access_token: Some(token), client_id, ..Info::default() }.encode();
        let (identity, tags) = (public(name), Service::contact_parameters(&[Service::Base, Service::Sds]));
        let common = format!(
            "Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nFrom: <{identity}>;tag=1\r\nTo: <{identity}>\r\n\
             Call-ID: 1\r\nCSeq: 1 REGISTER\r\nContact: <sip:192.0.2.1>{tags}\r\n"
        );
        let body = format!(
            "--b\r\nContent-Type: message/sip\r\n\r\nSIP/2.0 200 OK\r\n{common}\r\n\r\n\
             --b\r\nContent-Type: message/sip\r\n\r\nREGISTER sip:ims.example SIP/2.0\r\n{common}\
             Content-Type: {}\r\nContent-Length: {}\r\n\r\n{info}\r\n--b--\r\n",
            media_type::INFO,
            info.len()
        );
        ask(flow, self.register(name, 600).body("multipart/mixed;boundary=b", body)).await
    }

    async fn relays(&mut self, name: &str, text: &str, status: Status) {
        let Incoming { request, responder, .. } =
            soon("a request at the core", self.requests.recv()).await.unwrap();
        assert_eq!((request.method, &request.uri), (Method::Message, &public(name)));
        assert_eq!(request.header("Route").unwrap(), format!("<{};lr>", self.uri()));
        assert!(String::from_utf8_lossy(&request.body).contains(text));
        responder.send(&Reply::new(status));
    }
}

async fn ask(flow: &Flow, draft: Draft) -> String {
    code(&soon("an answer", flow.request(&draft)).await.unwrap())
}

/// `writer` only composes the body.
fn asserted(writer: &Handset, name: &str, message: &Message) -> Draft {
    let (content_type, body): (_, Bytes) = writer.body_of(message).unwrap().encode("b");
    let draft =
        Dialog::start("sip:anonymous@anonymous.invalid", id("mcdata").as_str()).request(Method::Message);
    draft
        .header("P-Asserted-Identity", format_args!("<tel:+15550100>, <{}>", public(name)))
        .header("P-Asserted-Service", Service::Sds.icsi())
        .body(&content_type, body)
}

async fn the_core_binds_and_speaks_for_its_users_on_any_flow(setup: Setup) {
    let lab = setup.flags(&TRUSTING).start().await;
    let (mut core, bob) = (Node::start(), lab.user("bob").await);
    let (first, second) = (core.connect(&lab, 1).await, core.connect(&lab, 2).await);
    assert_eq!(core.log_on(&first, "alice", "not a token".into()).await, "403/101");
    assert_eq!(ask(&first, asserted(&bob, "alice", &to("bob", "early"))).await, "404/141");

    // The second process has cached the first log-on when the second one comes.
    for text in ["one", "two"] {
        assert_eq!(core.log_on(&first, "alice", lab.token("alice")).await, "200");
        assert_eq!(ask(&second, asserted(&bob, "alice", &to("bob", text))).await, "202");
        assert_eq!(bob.hears(text).await.info.calling_user, Some(id("alice")));
    }
    assert_eq!(ask(&second, core.register("alice", 600)).await, "200");
    bob.say(&to("alice", "back")).await;
    core.relays("alice", "back", Status::NOT_FOUND).await;
    core.relays("alice", "back", Status::OK).await;

    assert_eq!(ask(&first, core.register("alice", 0)).await, "200");
    assert_eq!(ask(&second, asserted(&bob, "alice", &to("bob", "late"))).await, "404/141");
    assert!(outcome(bob.send(&to("alice", "gone")).await).starts_with("404"));
}

async fn no_one_else_is_believed(setup: Setup) {
    let lab = setup.flags(&["--trusted-peer", "192.0.2.0/24"]).start().await;
    let (stranger, [alice, bob]) = (Node::start(), lab.users(["alice", "bob"]).await);
    let flow = stranger.connect(&lab, 1).await;
    assert_eq!(stranger.log_on(&flow, "carol", lab.token("carol")).await, "200");
    assert_eq!(ask(&flow, asserted(&bob, "carol", &to("bob", "forged"))).await, "404/141");
    assert!(outcome(bob.send(&to("carol", "anyone?")).await).starts_with("404"));

    let claim = alice
        .draft(Method::Message, Service::Sds)
        .header("P-Asserted-Identity", &bob.config().public_identity);
    alice.request(claim, alice.body_of(&to("bob", "own")).unwrap()).await.unwrap();
    assert_eq!(bob.hears("own").await.info.calling_user, Some(id("alice")));
}

async fn letters_go_to_the_next_address_when_one_falls_silent(setup: Setup) {
    let (mut spare, mut serving) = (Node::start(), Node::start());
    let lab = setup
        .flags(&TRUSTING)
        .flags(&["--sip-core", &spare.uri(), "--sip-core", &serving.uri()])
        .start()
        .await;
    let bob = lab.user("bob").await;
    let trunks = if lab.setup.is_cluster { 4 } else { 2 };
    eventually("the trunks", async || lab.logs().matches("a SIP server is reachable").count() >= trunks)
        .await;
    assert_eq!(serving.log_on(&serving.connect(&lab, 1).await, "alice", lab.token("alice")).await, "200");
    bob.say(&to("alice", "first")).await;
    serving.relays("alice", "first", Status::OK).await;

    serving.silence.cancel();
    let _unread = serving.prober.await;
    for text in ["second", "third"] {
        bob.say(&to("alice", text)).await;
    }
    for text in ["second", "third"] {
        spare.relays("alice", text, Status::OK).await;
    }
}

async fn the_registering_node_is_dialled_when_its_connection_has_gone(setup: Setup) {
    let mut lab = setup.flags(&TRUSTING).start().await;
    let (mut core, (outgoing, _)) = (Node::start(), Endpoint::new(Config::default()));
    let flow = outgoing.connect(Transport::Tcp, lab.sip(2)).await.unwrap();
    assert_eq!(core.log_on(&flow, "alice", lab.token("alice")).await, "200");
    let bob = lab.user("bob").await;
    outgoing.close().await;
    if lab.setup.is_cluster {
        // Fanout's way to any ingress is the one with its own number.
        lab.process("fanout-2").terminate().await;
        lab.process("ingress-2").kill();
    }
    bob.say(&to("alice", "still there")).await;
    core.relays("alice", "still there", Status::OK).await;
}

async fn one_users_flood_costs_no_other_on_the_same_connection(setup: Setup) {
    let lab = setup.flags(&TRUSTING).flags(&["--user-rate", "1"]).start().await;
    let (core, bob) = (Node::start(), lab.user("bob").await);
    let flow = core.connect(&lab, 1).await;
    for name in ["alice", "carol"] {
        assert_eq!(core.log_on(&flow, name, lab.token(name)).await, "200");
    }
    let flood = (0..300).map(|_| ask(&flow, asserted(&bob, "alice", &to("bob", "again"))));
    let answers = futures::future::join_all(flood).await;
    assert!(answers.iter().any(|answer| answer.starts_with("503")), "{answers:?}");
    assert_eq!(ask(&flow, asserted(&bob, "carol", &to("bob", "calm"))).await, "202");
}
