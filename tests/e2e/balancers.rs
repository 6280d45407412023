//! Behind a load balancer that speaks the PROXY protocol, which the tests play themselves.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use mcdata_client::{Handset, HandsetConfig, Target};
use mcdata_platform::rpc::Address;
use mcdata_proto::api::mcdata_service_client::McdataServiceClient;
use mcdata_sip::{Dialog, Method};
use mcdata_wire::{
    Service,
    msrp::Uri,
    multipart::Body,
    xml::{Info, RequestType},
};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::{TcpListener, TcpSocket, TcpStream},
};

use crate::lab::{
    authority::Authority,
    door::*,
    raw_msrp::{Link, content},
    raw_sip::{Phone, Text, offer},
    *,
};

scenarios![
    every_tcp_port_takes_either_header,
    only_a_listed_balancer_can_give_the_address_of_a_core_or_a_peer,
];

const LISTED: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
const UNLISTED: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 3);
const CLIENT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(127, 0, 0, 8), 4008);
const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(127, 0, 0, 9), 4009);
const LISTING: [&str; 2] = ["--proxy-protocol-from", "127.0.0.2"];
const OPTIONS: &[u8] = b"OPTIONS sip:mcdata@rail.example SIP/2.0\r\nVia: SIP/2.0/TCP probe.invalid;branch=z9hG4bK1\r\n\
    From: <sip:probe@x>;tag=1\r\nTo: <sip:mcdata@rail.example>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n";

fn version_1(source: SocketAddrV4) -> Vec<u8> {
    format!("PROXY TCP4 {} {LISTED} {} 5060\r\n", source.ip(), source.port()).into()
}

/// It ends with a padding field, as those of cloud balancers do.
fn version_2(source: SocketAddrV4) -> Vec<u8> {
    let (ip, port) = (source.ip().octets(), source.port().to_be_bytes());
    [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x11"[..], &ip, &LISTED.octets(), &port, b"\x13\xC4\x04\0\x02\0\0"]
        .concat()
}

async fn connect_from(source: Ipv4Addr, server: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((source, 0).into()).unwrap();
    socket.connect(server).await.unwrap()
}

/// Returns where a listed balancer takes connections for `server`. It sends `header` in two pieces.
async fn balancer(server: SocketAddr, header: Vec<u8>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let mut far = connect_from(LISTED, server).await;
            far.set_nodelay(true).unwrap();
            for piece in [&header[..7], &header[7..]] {
                far.write_all(piece).await.unwrap();
            }
            tokio::spawn(async move { copy_bidirectional(&mut near, &mut far).await });
        }
    });
    address
}

/// The head of the first response, or nothing if the server closes the connection instead.
async fn answer_to(source: Ipv4Addr, server: SocketAddr, bytes: &[u8]) -> String {
    let (mut stream, mut head) = (connect_from(source, server).await, Vec::new());
    stream.write_all(bytes).await.unwrap();
    while !head.ends_with(b"\r\n\r\n") {
        let Ok(byte) = soon("a response or the end", stream.read_u8()).await else { break };
        head.push(byte);
    }
    String::from_utf8(head).unwrap()
}

async fn every_tcp_port_takes_either_header(setup: Setup) {
    let (authority, files) = (Authority::new(), tempfile::tempdir().unwrap());
    authority.write(&files.path().join("own"), &["rail.example"]);
    let tls =
        format!("--sips {{host}}:5161 --tls-cert {0}/own.crt --tls-key {0}/own.key", files.path().display());
    let lab = setup.flags(&LISTING).flags(&tls.split(' ').collect::<Vec<_>>()).start().await;
    // Those who do not come by way of a balancer need no header.
    let (bob, carol) = (lab.user("bob").await, Phone::log_on(&lab, "carol").await);
    for header in [version_1(CLIENT), version_2(CLIENT)] {
        let secure = lab.config("alice").over_tls(authority.trust("rail.example", None));
        for (config, port) in [(lab.config("alice"), lab.sip(1).port()), (secure, 5161)] {
            let server = balancer((lab.host(1), port).into(), header.clone()).await;
            let alice = lab.log_on(HandsetConfig { server, ..config }).await;
            let response = alice.send_body(alice.body_of(&to("bob", "in")).unwrap()).await;
            assert!(response.header("Via").unwrap().ends_with(";received=127.0.0.8;rport=4008"));
            bob.hears("in").await;
            bob.say(&to("alice", "out")).await;
            alice.hears("out").await;
            alice.log_off().await.unwrap();
        }

        let api = balancer((lab.host(1), API_PORT).into(), header.clone()).await;
        let mut api = McdataServiceClient::new(api.to_string().parse::<Address>().unwrap().channel());
        api.send(bearing(&lab.token("erin"), send_request("bob", "by gRPC", false))).await.unwrap();
        bob.hears("by gRPC").await;

        let (_, answer) = carol.call("", &offer(RequestType::OneToOneSds, &Target::User(id("bob")))).await;
        let path: Uri = answer.line("a=path:").parse().unwrap();
        let front = balancer((path.host.parse::<Ipv4Addr>().unwrap(), path.port).into(), header).await;
        let mut link = Link::connect(&Text(format!("a=path:msrp://{front}/front;tcp"))).await;
        link.to_path = path.to_string();
        let content = content(&to("bob", "by MSRP"));
        assert_eq!(link.send("one", &format!("1-{0}/{0}", content.len()), &content, '$').await, 200);
        bob.hears("by MSRP").await;
    }
}

async fn only_a_listed_balancer_can_give_the_address_of_a_core_or_a_peer(setup: Setup) {
    let fire = setup.neighbour("fire.example");
    let setup = setup.with_peer(&fire, json!({"networks": ["127.0.0.9"]}));
    let lab = setup.flags(&LISTING).flags(&["--trusted-peer", "127.0.0.9"]).start().await;
    let bob = lab.user("bob").await;
    let line_from = async |source| {
        let server = balancer(lab.sip(1), version_2(source)).await;
        Handset::connect(HandsetConfig { server, ..lab.config("nobody") }).await.unwrap()
    };
    let (server, client) = (line_from(SERVER).await, line_from(CLIENT).await);
    let credentials =
        Info { access_token: Some(lab.token("alice")), client_id: "urn:x:1".parse().ok(), ..Info::default() };
    let register = Dialog::start("sip:scscf.ims.example", "tel:+15550100").request(Method::Register);
    let register = register.header("Contact", format_args!("<sip:{SERVER}>")).header("Expires", 600);
    assert_eq!(code(&server.request(register, Body(vec![info_part(&credentials)])).await.unwrap()), "200");

    for (asserted, refusal) in [("<tel:+15550100>", "404/141"), ("<sip:mcdata@fire.example>", "403/101")] {
        for (line, expected) in [(&client, refusal), (&server, "202")] {
            let mut body = line.body_of(&to("bob", asserted)).unwrap();
            let info = Info::parse(&body.0[0].content).unwrap();
            body.0[0] = info_part(&Info { calling_user: Some(fire.id("fred")), ..info });
            let draft = line.draft(Method::Message, Service::Sds).header("P-Asserted-Identity", asserted);
            assert_eq!(code(&line.request(draft, body).await.unwrap()), expected, "{asserted}");
        }
        bob.hears(asserted).await;
    }

    for claim in [version_1(SERVER), version_2(SERVER)] {
        let claimed = [&claim[..], OPTIONS].concat();
        assert!(answer_to(LISTED, lab.sip(1), &claimed).await.contains("received=127.0.0.9"));
        // A client's own header, which it sends directly or behind the balancer's, is just bad SIP.
        for (source, before) in [(UNLISTED, Vec::new()), (LISTED, version_1(CLIENT))] {
            let answer = answer_to(source, lab.sip(1), &[&before[..], &claimed].concat()).await;
            assert!(!answer.contains("SIP/2.0 200") && !answer.contains("127.0.0.9"), "{answer}");
        }
    }
}

#[tokio::test]
async fn a_balancer_must_send_the_header_to_the_ports_that_are_named_and_to_no_others() {
    let lab = Setup::embedded().flags(&LISTING).flags(&["--proxy-protocol-on", "sip"]).start().await;
    assert_eq!(answer_to(LISTED, lab.sip(1), OPTIONS).await, "");
    for health_check in [&b"PROXY UNKNOWN\r\n"[..], b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0"] {
        let answer = answer_to(LISTED, lab.sip(1), &[health_check, OPTIONS].concat()).await;
        assert!(answer.starts_with("SIP/2.0 200 ") && answer.contains("received=127.0.0.2"), "{answer}");
    }
    // An HTTP/2 server speaks first, with its settings, unless it is waiting for a header.
    let (mut api, mut frame) = (connect_from(LISTED, (lab.host(1), API_PORT).into()).await, [0; 4]);
    api.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
    soon("the settings", api.read_exact(&mut frame)).await.unwrap();
    assert_eq!(frame[3], 4);
}
