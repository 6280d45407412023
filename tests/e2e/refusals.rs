//! A client that asks for what is not its own. `log_on`, `messages`, `affiliation` and `reports` have more.

use std::{process::Command, sync::Arc};

use mcdata_client::{HandsetConfig, Issuer, Opened, SessionEvent, SessionRequest, Step, Target};
use mcdata_proto::api::{Denial, DescribeRequest, ListHistoryRequest, Refusal};
use mcdata_sip::{Dialog, Method};
use mcdata_wire::{
    FOREVER, Service, media_type,
    multipart::{Body, Part},
    xml::{Info, PresenceKind},
};
use parking_lot::Mutex;
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};
use tonic::Code;

use crate::lab::{door::*, *};

scenarios![
    the_api_takes_only_a_valid_token,
    the_history_of_another_user_takes_the_right,
    the_subscription_of_another_user_cannot_be_ended,
    the_dialog_and_msrp_path_of_another_user_cannot_be_used,
    a_log_on_with_signalling_protection_is_told_why_it_is_refused,
];

async fn the_api_takes_only_a_valid_token(setup: Setup) {
    let lab = setup.start().await;
    let claims = |scope, exp| json!({"mcdata_id": id("bob"), "scope": scope, "exp": exp});
    let good = lab.token("bob");
    let payload = good.split('.').nth(1).unwrap();
    for (what, token) in [
        ("expired", lab.issuer.sign(&claims(mcdata_wire::TOKEN_SCOPE, 1.0)).unwrap()),
        ("wrong scope", lab.issuer.sign(&claims("openid", 4e9)).unwrap()),
        ("an operator's", lab.issuer.operator_token("bob", PATIENCE).unwrap()),
        ("another key", Issuer::generate().unwrap().token(&id("bob"), PATIENCE).unwrap()),
        ("alg none", format!("eyJhbGciOiJub25lIn0.{payload}.")),
        ("alg HS256", format!("eyJhbGciOiJIUzI1NiJ9.{payload}.c2ln")),
        ("no signature", format!("{}.", good.rsplit_once('.').unwrap().0)),
    ] {
        let status = lab.door(None).describe(bearing(&token, DescribeRequest::default())).await.unwrap_err();
        assert_eq!(status.code(), Code::Unauthenticated, "{what}");
    }
    lab.door(None).describe(bearing(&good, DescribeRequest::default())).await.unwrap();
}

async fn the_history_of_another_user_takes_the_right(setup: Setup) {
    let lab = setup.start().await;
    let of_carol = || ListHistoryRequest { sender: id("carol").into(), ..ListHistoryRequest::default() };
    let status = lab.door(None).list_history(bearing(&lab.token("bob"), of_carol())).await.unwrap_err();
    assert_eq!(Denial::of(&status).unwrap().reason(), Refusal::OtherUser);
    for allowed in ["carol", "alice"] {
        lab.door(None).list_history(bearing(&lab.token(allowed), of_carol())).await.unwrap();
    }
}

async fn the_subscription_of_another_user_cannot_be_ended(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let mut dialog = alice.new_dialog();
    alice.subscribe(&mut dialog, PresenceKind::Affiliation, FOREVER).await.unwrap();
    // With alice's From, the server's tag would be proof.
    let (guessed, own) = (Some(mcdata_sip::random_token()), dialog.remote_tag.clone());
    for (from, remote_tag, expected) in [(&alice, guessed, "404/141"), (&bob, own, "481")] {
        let local_uri = from.config().public_identity.to_string();
        let mut copy = Dialog { local_uri, remote_tag, ..dialog.clone() };
        assert_eq!(outcome(bob.subscribe(&mut copy, PresenceKind::Affiliation, 0).await), expected);
    }
    alice.subscribe(&mut dialog, PresenceKind::Affiliation, FOREVER).await.unwrap();
}

/// The status of a SEND to `path`, on a connection of its own.
async fn msrp_status(path: &str) -> String {
    let mut stream = TcpStream::connect(path.split('/').nth(2).unwrap()).await.unwrap();
    let send = format!(
        "MSRP abcd1234 SEND\r\nTo-Path: {path}\r\nFrom-Path: msrp://127.0.0.1:9/other;tcp\r\nMessage-ID: one\r\n\
         Byte-Range: 1-0/0\r\n-------abcd1234$\r\n"
    );
    stream.write_all(send.as_bytes()).await.unwrap();
    let line = soon("an MSRP response", BufReader::new(stream).lines().next_line()).await.unwrap().unwrap();
    line.split(' ').nth(2).unwrap().into()
}

async fn the_dialog_and_msrp_path_of_another_user_cannot_be_used(setup: Setup) {
    let lab = setup.start().await;
    let answer = Arc::new(Mutex::new(None));
    let noted = answer.clone();
    let observer = move |step: Step| {
        if let Step::Answered(response) = step {
            *noted.lock() = Some(response.clone());
        }
    };
    let alice = lab.log_on(HandsetConfig { observer: Some(Arc::new(observer)), ..lab.config("alice") }).await;
    let [bob, carol] = lab.users(["bob", "carol"]).await;
    let call = SessionRequest::new(Target::User(id("bob")));
    let accept = async { bob.invitation().await.unwrap().accept_session().await.unwrap() };
    let (Ok(Opened::Open(calling)), called) = tokio::join!(alice.open_session(&call), accept) else {
        panic!("no session");
    };
    let is_heard = async || {
        calling.send(&to("bob", "ours")).await.unwrap();
        matches!(soon("a message", called.next()).await, SessionEvent::Message { .. })
    };
    assert!(is_heard().await);

    let answer = answer.lock().take().unwrap();
    let own = Dialog {
        call_id: answer.header("Call-ID").unwrap().into(),
        local_tag: answer.tag_of("From").unwrap(),
        remote_tag: answer.tag_of("To"),
        cseq: 100,
        ..alice.new_dialog()
    };
    // The Call-ID and both tags together are the proof, so carol lacks one of them each time.
    let guess = mcdata_sip::random_token;
    for mut copy in [
        Dialog { remote_tag: Some(guess()), ..own.clone() },
        Dialog { local_tag: guess(), ..own.clone() },
        Dialog { call_id: guess(), ..own },
    ] {
        for method in [Method::Invite, Method::Bye] {
            assert_eq!(code(&carol.request(copy.request(method), Body::default()).await.unwrap()), "481");
        }
    }
    let sdp = String::from_utf8_lossy(&answer.body);
    let path = sdp.lines().find_map(|line| line.strip_prefix("a=path:")).unwrap();
    assert_eq!(msrp_status(&path.replace(";tcp", "x;tcp")).await, "481");
    assert!(["481", "506"].contains(&msrp_status(path).await.as_str()));
    assert!(is_heard().await);
}

async fn a_log_on_with_signalling_protection_is_told_why_it_is_refused(setup: Setup) {
    let lab = setup.start().await;
    let bob = lab.connect("bob").await;
    let info = Info {
        access_token: Some(lab.token("bob")),
        client_id: Some(bob.config().client_id.clone()),
        ..Info::default()
    };
    for method in [Method::Register, Method::Publish] {
        let body = Body(vec![info_part(&info), Part::new(media_type::MIKEY, &b"\x01\x1a\0key"[..])]);
        let draft = bob.draft(method, Service::Base).header("Event", "poc-settings");
        let response = bob.request(draft, body).await.unwrap();
        assert_eq!(code(&response), "403/140");
        assert!(response.warnings().concat().contains("MIKEY-SAKKE signalling protection is not supported"));
    }
    assert_eq!(outcome(bob.send(&to("bob", "x")).await), "404/141");
}

#[tokio::test]
async fn the_development_key_is_never_trusted_beside_or_in_place_of_a_jwks() {
    let lab = Setup::embedded().with_own_key().flags(&["--jwks", "jwks.json"]).start().await;
    let run = |line: String| {
        let mut command = Command::new(BINARY);
        command
            .args(line.split(' '))
            .current_dir(lab.path(""))
            .env_clear()
            .env("MCDATA_DEV_KEY", "./dev-key");
        command.output().unwrap()
    };
    let token = String::from_utf8(run("token alice".into()).stdout).unwrap();
    assert_eq!(token.split('.').count(), 3);
    assert_eq!(outcome(lab.connect("alice").await.register(Some(token.trim()), 60).await), "403/101");

    let host = lab.host(1);
    let serve =
        run(format!("serve policy --kafka {host}:9 --redis redis://{host}:9 --resources resources.yaml"));
    assert!(!serve.status.success());
    assert!(String::from_utf8_lossy(&serve.stderr).contains("--jwks"));
}
