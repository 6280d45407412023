//! Wireshark reads every procedure of the media plane, so that our own decoders are not the only witness.

use std::process::Stdio;

use mcdata_client::{Change, Target, TunnelAnswer};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};

use crate::lab::{namespace::isolated, *};

/// An ICMP echo request from 10.7.0.1 to 10.7.0.2.
const PING: [u8; 28] =
    [0x45, 0, 0, 28, 0, 0, 0, 0, 64, 1, 0x66, 0xD1, 10, 7, 0, 1, 10, 7, 0, 2, 8, 0, 0xF7, 0xFF, 0, 0, 0, 0];

/// A line for each frame that matches `filter`.
async fn frames(lab: &Lab, filter: &str, field: &str) -> Vec<String> {
    let ports =
        ["tcp.port==5160,sip", "udp.port==5160,sip", "tcp.port==2955,msrp", "udp.port==21000-21003,gre"];
    let output = Command::new("tshark")
        .args(["-n", "-r", "media.pcapng", "-Y", filter, "-T", "fields", "-e", field])
        .args(ports.iter().flat_map(|port| ["-d", port]))
        .current_dir(lab.path(""))
        .output()
        .await
        .expect("tshark is not installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).lines().map(Into::into).collect()
}

async fn play_each_procedure(lab: &Lab) {
    let (alice, bob, carol) = (lab.user("alice").await, lab.udp_user("bob").await, lab.user("carol").await);
    for member in [&alice, &bob, &carol] {
        member.affiliate(&[id("yard")]).await.unwrap();
    }
    transfer(&alice, &bulk(Target::User(id("bob")), 3000)).await.unwrap();
    bob.next().await;
    transfer(&alice, &to_group("yard", "to all")).await.unwrap();
    tokio::join!(bob.hears("to all"), carol.hears("to all"));

    let (at_alice, [at_bob]) = session(&alice, &call("bob"), [&bob]).await;
    at_bob.say("one to one").await;
    at_alice.hears("bob", "one to one").await;
    at_alice.change(Change { emergency: Some(true), ..Change::default() }).await.unwrap();
    at_alice.hang_up().await;
    let (at_alice, members) = session(&alice, &call_group("yard"), [&bob, &carol]).await;
    at_alice.say("in the group").await;
    for member in members {
        member.hears("alice", "in the group").await;
        member.hang_up().await;
    }
    let (at_alice, at_bob) = tunnel(&alice, &call("bob"), &bob, &TunnelAnswer::default()).await;
    crosses(&at_alice, &at_bob, &PING).await;
    at_alice.hang_up().await;
    soon("the end", at_bob.ended()).await;
    bob.log_off().await.unwrap();
}

async fn capture_and_decode() {
    let lab = Setup::embedded().start().await;
    let mut dumpcap = Command::new("dumpcap")
        .args([
            "-q",
            "-i",
            "lo",
            "-f",
            "port 5160 or port 2955 or udp portrange 21000-21003",
            "-w",
            "media.pcapng",
        ])
        .current_dir(lab.path(""))
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .expect("dumpcap is not installed");
    let mut said = BufReader::new(dumpcap.stderr.take().unwrap()).lines();
    while !soon("dumpcap", said.next_line()).await.unwrap().expect("dumpcap has ended").starts_with("File:") {
    }
    play_each_procedure(&lab).await;
    eventually("the last request to be written", async || {
        std::fs::read(lab.path("media.pcapng")).unwrap().windows(12).any(|bytes| bytes == b"Expires: 0\r\n")
    })
    .await;
    namespace::run(&format!("kill {}", dumpcap.id().unwrap()));
    dumpcap.wait().await.unwrap();

    // TCP's own warnings, such as for a reset, are not about what is carried.
    let faulty = "_ws.malformed || _ws.expert.severity == error || (udp && _ws.expert.severity == warning)";
    let (of_tunnel, message) = ("sdp.media.format == \"MCDATA\"", "_ws.expert.message");
    assert_eq!(frames(&lab, &format!("({faulty}) && !({of_tunnel})"), message).await, [""; 0]);
    // Wireshark 4.0 wants a number after fmtp, where TS 24.582 13.5 has MCDATA and RFC 8866 allows any token.
    // It also remarks on any port from 33434 up that traceroute might use, which the kernel may give a client.
    let remarks = frames(&lab, of_tunnel, message).await;
    let is_expected = |part: &str| {
        ["", "Invalid media format"].contains(&part)
            || ["Possible traceroute: hop #", " attempt #"].iter().any(|start| part.starts_with(start))
    };
    assert!(
        remarks.len() >= 4 && remarks.iter().flat_map(|line| line.split(',')).all(is_expected),
        "{remarks:?}"
    );
    let protocols = frames(&lab, "tcp.len > 0 || udp", "frame.protocols").await;
    let count = |protocol: &str| protocols.iter().filter(|stack| stack.contains(protocol)).count();
    assert_eq!(count(":sip") + count(":msrp") + count(":gre"), protocols.len(), "{protocols:?}");
    assert_eq!(count(":gre:ip:icmp"), 2);
    // Twelve legs, each with an offer and an answer; ten have MSRP, with an empty SEND and a message.
    assert!(count(":sdp") >= 24 && count(":msrp") >= 30, "{protocols:?}");
    let types = frames(&lab, "sip.Method == \"INVITE\"", "xml.cdata").await.join(",");
    for kind in
        ["one-to-one-sds", "group-sds", "one-to-one-sds-session", "group-sds-session", "one-to-one-ipconn"]
    {
        assert!(types.split(',').any(|text| text == kind), "no {kind} in {types}");
    }
}

#[tokio::test]
#[ignore = "needs tshark, iproute2 and user namespaces"]
async fn tshark_decodes_each_procedure() {
    isolated(capture_and_decode()).await;
}
