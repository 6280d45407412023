//! Groups from a group management server, which the tests play themselves.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::get,
};
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::TcpListener;

use crate::{import::example, lab::*};

scenarios![a_document_is_revalidated_and_its_last_good_copy_outlasts_an_outage];

/// The document of `sip:shunters@rail.example`, the only group. With `None` the server fails every request.
type Document = Arc<Mutex<Option<String>>>;

async fn serve(State(document): State<Document>, Path(group): Path<String>, headers: HeaderMap) -> Response {
    let Some(xml) = document.lock().clone() else { return StatusCode::INTERNAL_SERVER_ERROR.into_response() };
    let etag = format!("\"{}\"", xml.len());
    match headers.get("If-None-Match") {
        _ if headers.get("Authorization").is_none_or(|token| token != "Bearer sesame") => {
            StatusCode::UNAUTHORIZED.into_response()
        }
        _ if group != id("shunters").as_str() || xml.is_empty() => StatusCode::NOT_FOUND.into_response(),
        Some(known) if *known == etag => StatusCode::NOT_MODIFIED.into_response(),
        _ => ([("ETag", etag)], xml).into_response(),
    }
}

async fn a_document_is_revalidated_and_its_last_good_copy_outlasts_an_outage(setup: Setup) {
    let whole = example("yard.xml").replace("sip:yard", "sip:shunters");
    let document = Document::new(Some(whole.clone()).into());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let root = format!("http://{}/xcap/", listener.local_addr().unwrap());
    let routes =
        Router::new().route("/xcap/org.openmobilealliance.groups/global/byGroupID/{group}", get(serve));
    tokio::spawn(axum::serve(listener, routes.with_state(document.clone())).into_future());
    let server = json!({"root": root, "groups": ["sip:*@rail.example"], "maxAge": "100ms"});
    let setup = setup.service(json!({"groupManagement": server})).flags(&["--xcap-token", "token"]);
    let mut lab = setup.profile("bob", json!({"implicitAffiliations": [id("shunters")]})).start().await;
    lab.write("token", "sesame\n");
    let [alice, bob, carol, dave] = lab.users(["alice", "bob", "carol", "dave"]).await;
    let shunters = [id("shunters")];
    for (handset, expected) in [(&alice, &shunters[..]), (&dave, &shunters), (&carol, &[])] {
        assert_eq!(handset.affiliate(&[id("shunters"), id("nowhere")]).await.unwrap(), expected);
    }
    let send = async |group: &str| outcome(alice.send(&to_group(group, "shunt")).await);
    let counts = async |lab: &Lab, label: &str, at_least| {
        let name = format!("mcdata_group_fetches_total{{outcome=\"{label}\"}}");
        eventually(label, async || {
            assert_eq!(outcome(dave.send(&to_group("shunters", "mute")).await), "403/201");
            lab.metric(&name).await >= at_least
        })
        .await;
    };
    assert_eq!([send("shunters").await, send("nowhere").await], ["ok", "404/113"]);
    bob.hears("shunt").await;
    let (at_alice, [at_bob]) = session(&alice, &call_group("shunters"), [&bob]).await;
    at_alice.say("in a session").await;
    at_bob.hears("alice", "in a session").await;
    counts(&lab, "unchanged", 2.0).await;
    assert_eq!(lab.metric("mcdata_group_fetches_total{outcome=\"fetched\"}").await, 1.0);

    for (broken, failures) in [(Some("<group>".to_owned()), 1.0), (None, 3.0)] {
        *document.lock() = broken;
        counts(&lab, "failed", failures).await;
    }
    if lab.setup.is_cluster {
        lab.process("policy-1").kill();
        lab.restart("policy-1").await;
    }
    eventually("a message on the last good copy", async || send("shunters").await == "ok").await;
    bob.hears("shunt").await;
    assert_eq!(send("nowhere").await, "503/114");

    *document.lock() = Some(whole.replace("<list>", "<gi:on-network-disabled/><list>"));
    eventually("the change", async || send("shunters").await == "403/115").await;
    *document.lock() = Some(String::new());
    eventually("the removal", async || send("shunters").await == "404/113").await;
}
