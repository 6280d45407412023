//! SIPp plays bob, so that our own client is not the only witness.

use std::net::UdpSocket;

use mcdata_wire::binary::{Disposition, ReportRequest};
use tokio::process::Command;
use uuid::Uuid;

use crate::lab::*;

async fn play(lab: &Lab, scenario: &str, port: u16) {
    let output = Command::new("sipp")
        .args([
            "-sf",
            &format!("{}/../../tests/sipp/{scenario}.xml", env!("CARGO_MANIFEST_DIR")),
            &lab.sip(2).to_string(),
        ])
        .args([
            "-i",
            "127.0.0.1",
            "-p",
            &port.to_string(),
            "-bind_local",
            "-ci",
            "127.0.0.1",
            "-mi",
            "127.0.0.1",
        ])
        .args(["-key", "token", &lab.token("bob"), "-key", "padding", &"x".repeat(290)])
        .args(["-m", "1", "-timeout", "60s", "-timeout_error", "-nostdin"])
        .current_dir(lab.path(""))
        .kill_on_drop(true)
        .output()
        .await
        .expect("SIPp is not installed");
    assert!(output.status.success(), "{scenario}: {}", String::from_utf8_lossy(&output.stderr));
}

async fn converse(setup: Setup) {
    let lab = setup.start().await;
    let alice = lab.user("alice").await;
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    play(&lab, "log-on-and-send", port).await;
    let received = alice.hears(&format!("from SIPp{}", "x".repeat(290))).await;
    assert_eq!(received.info.calling_user, Some(id("bob")));

    let mut reply =
        to("bob", "for SIPp").in_reply_to(&received.sds().unwrap()).with_report(ReportRequest::Delivery);
    reply.signalling.message = Uuid::from_bytes(*b"the-reply-to-bob");
    alice.say(&reply).await;
    play(&lab, "receive-and-report", port).await;
    let report = alice.next().await.reports().remove(0);
    assert_eq!((report.disposition, report.message), (Disposition::Delivered, reply.signalling.message));
}

#[tokio::test]
#[ignore = "needs SIPp"]
async fn embedded() {
    converse(Setup::embedded()).await;
}

#[tokio::test]
#[ignore = "needs SIPp, Kafka and Redis"]
async fn cluster() {
    converse(Setup::cluster()).await;
}
