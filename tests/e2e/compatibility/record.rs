//! Writes the fixtures, by driving the released binary. `tests/upgrade/record` runs this, and nothing else should.

use std::{env, fs, path::PathBuf, time::Duration};

use axum::{Router, routing::get};
use mcdata_client::{Change, Handset, Message, SessionRequest, Target, TunnelAnswer};
use mcdata_proto::api::Door;
use mcdata_wire::{
    Point,
    binary::{Disposition, ReportRequest},
};
use rdkafka::producer::{FutureProducer, FutureRecord};
use redis::Commands;
use serde_json::json;
use tokio::{net::TcpListener, time::sleep};

use super::{
    fixed, fixture,
    formats::{UNDECODABLE, assert_complete},
    interface::{self, output_of},
    log_on, next_data,
    snapshot::{Snapshot, kafka_config, redis_connection},
    times::now_ms,
};
use crate::lab::*;

const FRED: &str = "sip:fred@fire.example";

#[tokio::test]
#[ignore = "run by tests/upgrade/record"]
async fn record_fixtures() {
    let binary = env::var("MCDATA_RELEASE_BINARY").unwrap();
    let source = PathBuf::from(env::var("MCDATA_RELEASE_SOURCE").unwrap());
    fs::create_dir_all(fixture("resources")).unwrap();
    fs::copy(source.join("deploy/resources/railway.yaml"), fixture("resources/railway.yaml")).unwrap();
    let inputs = ["alice.xml", "members.csv", "service.xml", "yard.xml"];
    let [a, b, c, d] = inputs.map(|name| format!("{}/examples/import/{name}", source.display()));
    fs::write(fixture("resources/imported.yaml"), output_of(&binary, &["import", &a, &b, &c, &d])).unwrap();

    let mut setup = Setup::embedded();
    setup.binary = binary.clone();
    let server = interface::busy_server(setup).await;
    // Lag and mailboxes are measured every 5 s.
    sleep(Duration::from_secs(10)).await;
    let mut names = interface::metrics(&server).await;
    names.extend(interface::command_line(&binary, &[]));
    names.extend(interface::resource_fields(&binary));
    names.extend(interface::helm_values(&source));
    fs::write(fixture("interface.txt"), names.into_iter().map(|name| name + "\n").collect::<String>())
        .unwrap();

    let (mut lab, peer) = start(&binary, &source).await;
    fs::copy(lab.path("resources.yaml"), fixture("resources/system.yaml")).unwrap();
    let snapshot = fill(&mut lab, &peer).await;
    assert_complete(&snapshot);
    snapshot.save();
}

/// Starts the system that is recorded, its peer and its group management server.
async fn start(binary: &str, source: &std::path::Path) -> (Lab, Lab) {
    let (mut rail, mut fire) = (Setup::cluster(), Setup::embedded().neighbour("fire.example"));
    // The fixtures hold these addresses, and a restored system calls them. No other test uses these networks.
    (rail.network, fire.network) = ([255, 1], [255, 2]);
    (rail.binary, fire.binary) = (binary.into(), binary.into());

    let document = fs::read_to_string(source.join("examples/import/yard.xml")).unwrap();
    let document = ([("ETag", "\"1\"")], document.replace("sip:yard", "sip:shunters"));
    let listener = TcpListener::bind((rail.host(1), 8080)).await.unwrap();
    let root = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().fallback(get(async move || document))).into_future());

    let members = |names: &[&str]| names.iter().map(|name| json!({"id": id(name)})).collect::<Vec<_>>();
    let crew = members(&["alice", "carol", "dave"]);
    let area = json!({"circle": {"centre": {"latitude": 51.5, "longitude": -0.1}, "radiusMetres": 500}});
    let rule = json!({
        "name": "contractors-on-site",
        "deny": {"kinds": ["OneToOne"], "contentTypes": ["Binary"], "applications": [7, "signals"], "overBytes": 160},
        "from": {"users": ["sip:contractor-*@rail.example"], "outside": [area], "unknownLocation": "Deny"},
    });
    let fire = fire
        .with("UserProfile", "all", json!({"users": [FRED], "rights": ["Transmit"]}))
        .with_peer(&rail, json!({}));
    // A restored system is ten minutes older. By then the two delays have passed, and nothing has expired.
    let rail = rail
        .service(json!({
            "aggregationDelay": "5m", "redeliveryDelay": "5m", "duplicateWindow": "1h", "locationMaxAge": "1h",
            "groupManagement": {"root": root, "groups": [id("shunters")]},
        }))
        .with("UserProfile", "alice", json!({"organisation": "Control", "ipConnectivity": {"dailyBytes": 1 << 30}}))
        .profile("hilda", json!({"holdMessages": true}))
        .with("Group", "yard", json!({"members": members(&["alice", "bob", "carol", "frank", "george"])}))
        .with("Group", "crew", json!({"id": id("crew"), "members": crew, "aggregateDispositions": true}))
        .with("Policy", "safety", json!({"rules": [rule]}))
        .with_peer(&fire, json!({}))
        .flags(&["--otlp", "http://127.255.1.1:4317", "--trace-ratio", "1"]);
    tokio::join!(rail.start(), fire.start())
}

fn with_report(make: fn(&str, &str) -> Message, target: &str, text: &str) -> Message {
    fixed(make, target, text).with_report(ReportRequest::Delivery)
}

async fn report_on(handset: &Handset, text: &str, disposition: Disposition) {
    let received = next_data(handset).await;
    assert_eq!(text_of(&received), text);
    handset.report(&received, disposition, None).await.unwrap();
}

/// Leaves something in every key family and topic. `restored.rs` expects these very users and texts.
async fn fill(lab: &mut Lab, peer: &Lab) -> Snapshot {
    let mut handsets = Vec::new();
    for (name, groups) in [
        ("alice", &["yard", "crew", "shunters"][..]),
        ("bob", &["yard"]),
        ("carol", &["yard", "crew"]),
        ("dave", &["crew", "shunters"]),
        ("frank", &[]),
        ("silent", &[]),
    ] {
        let (handset, groups) =
            (log_on(lab, name).await, groups.iter().map(|name| id(name)).collect::<Vec<_>>());
        assert_eq!(handset.affiliate(&groups).await.unwrap().len(), groups.len());
        handsets.push(handset);
    }
    let [alice, bob, carol, dave, frank, silent] = handsets.try_into().ok().unwrap();
    let (_erin, _fred) = (lab.party("erin", Door::Grpc).await, peer.user("fred").await);
    bob.activate(&[id("driver")], false).await.unwrap();
    carol.activate(&[id("signaller")], false).await.unwrap();
    carol.report_location(Point { latitude: 51.5, longitude: -0.1 }).await.unwrap();
    alice.say(&fixed(to_alias, "signaller", "hunted")).await;
    carol.hears("hunted").await;

    leave_reports(lab, [&alice, &carol, &dave]).await;
    alice.say(&with_report(to, "carol", "reported on the bus")).await;
    let unreported = next_data(&carol).await;
    use_the_media_plane([&alice, &carol, &dave]).await;
    leave_waiting_letters(&alice, bob).await;
    leave_a_dead_letter(lab).await;

    // What follows lasts only for seconds: a timer's lease, the timers that guard a change, and a peer's answer.
    silent.answer_by_itself(false);
    alice.say(&fixed(to, "silent", "unanswered")).await;
    let (mut redis, leased) =
        (redis_connection(), format!("{}:v1:timers:{{mailboxes}}:leased", lab.namespace));
    eventually("a lease on the silent client's mailbox", async || {
        redis.zrange::<_, Vec<String>>(&leased, 0, -1).unwrap().iter().any(|name| name.contains("silent"))
    })
    .await;
    frank.affiliate(&[id("yard")]).await.unwrap();
    frank.activate(&[id("signaller")], false).await.unwrap();
    alice.say(&fixed(to, FRED, "for a peer")).await;
    for name in ["fanout-1", "fanout-2", "alias-1", "alias-2"] {
        lab.process(name).kill();
    }

    let unread_since = now_ms();
    alice.say(&fixed(to, "bob", "third")).await;
    alice.say(&fixed(to, "hilda", "held on the bus")).await;
    alice.say(&emergency(fixed(to, "carol", "urgent on the bus"))).await;
    alice.say(&fixed(to_group, "crew", "for the crew on the bus")).await;
    carol.report(&unreported, Disposition::Delivered, None).await.unwrap();
    lab.processes.iter_mut().for_each(Process::kill);
    Snapshot::take(&lab.namespace, unread_since)
}

/// Leaves history, a finished and a pending aggregate, and a finished and a pending re-delivery.
async fn leave_reports(lab: &Lab, [alice, carol, dave]: [&Handset; 3]) {
    alice.say(&with_report(to, "carol", "confirmed")).await;
    report_on(carol, "confirmed", Disposition::Delivered).await;
    alice.say(&with_report(to_group, "crew", "confirmed by all")).await;
    report_on(carol, "confirmed by all", Disposition::Delivered).await;
    report_on(dave, "confirmed by all", Disposition::Delivered).await;
    alice.say(&with_report(to_group, "crew", "confirmed by one")).await;
    report_on(carol, "confirmed by one", Disposition::Delivered).await;
    next_data(dave).await;

    alice.say(&with_report(to, "dave", "re-delivered")).await;
    report_on(dave, "re-delivered", Disposition::Undelivered).await;
    // The timer is brought forward, so as not to wait five minutes for the record.
    let (mut redis, due) = (redis_connection(), format!("{}:v1:timers:{{redelivery}}:due", lab.namespace));
    let names: Vec<String> = redis.zrange(&due, 0, -1).unwrap();
    redis.zadd::<_, _, _, ()>(&due, &names[0], 0).unwrap();
    report_on(dave, "re-delivered", Disposition::Delivered).await;
    alice.say(&with_report(to, "dave", "to be re-delivered")).await;
    report_on(dave, "to be re-delivered", Disposition::Undelivered).await;
}

/// Leaves a tunnel's usage, and the notices that a session sends to a member who is not in it.
async fn use_the_media_plane([alice, carol, dave]: [&Handset; 3]) {
    let (near, far) = tunnel(alice, &call("carol"), carol, &TunnelAnswer::default()).await;
    crosses(&near, &far, &packet(4, 100, 1)).await;
    near.hang_up().await;
    let request = SessionRequest { chosen_members: vec![id("carol")], ..call_group("crew") };
    let (at_alice, [_at_carol]) = session(alice, &request, [carol]).await;
    for is_on in [true, false] {
        at_alice.change(Change { imminent_peril: Some(is_on), ..Change::default() }).await.unwrap();
        assert_eq!(dave.next().await.info.imminent_peril, Some(is_on));
    }
    at_alice.hang_up().await;
}

/// Leaves letters in bob's mailbox and in hilda's, and an emergency and an alert in the yard.
async fn leave_waiting_letters(alice: &Handset, bob: Handset) {
    bob.disconnect().await;
    alice.say(&fixed(to, "bob", "first")).await;
    transfer(alice, &fixed(to_group, "yard", "second, on the media plane")).await.unwrap();
    alice.say(&fixed(to, "hilda", "held")).await;
    alice.say(&emergency(fixed(to_group, "yard", "stop all trains"))).await;
    alice.alert(&Target::Group(id("yard")), Some(Point { latitude: 51.5, longitude: -0.1 })).await.unwrap();
}

async fn leave_a_dead_letter(lab: &Lab) {
    let producer: FutureProducer = kafka_config().create().unwrap();
    let topic = format!("{}.v1.ordinary", lab.namespace);
    producer.send(FutureRecord::to(&topic).key("").payload(UNDECODABLE), PATIENCE).await.unwrap();
    lab.await_metric("mcdata_dead_letters_total", 1).await;
}
