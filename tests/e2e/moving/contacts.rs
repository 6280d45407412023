//! The Contacts of a REGISTER (RFC 3261 10.3).

use mcdata_wire::{
    media_type,
    multipart::{Body, Part},
};

use super::terminal::*;
use crate::lab::*;

const VOICE: &str =
    "<sip:voice@phone>;+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

scenarios![
    each_contact_has_its_own_expiry_and_removes_only_itself,
    a_query_and_an_overtaken_register_change_nothing,
    what_is_registered_for_voice_leaves_mcdata_alone,
    a_query_or_a_voice_contact_through_the_core_leaves_mcdata_alone,
];

async fn each_contact_has_its_own_expiry_and_removes_only_itself(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut line, mut bob) =
        (lab.user("alice").await, Line::tcp(lab.sip(1)).await, Terminal::new("bob"));
    let [brief, old, new] = ["brief", "old", "new:5060;transport=tcp;ob"].map(data_contact);
    let both = format!("{old};reg-id=0, {brief};expires=3");
    let answer = bob.register(&mut line, Some(&lab.token("bob")), &both, "Expires: 600\r\n").await;
    assert_eq!(listed_uris(&answer), ["sip:data@old", "sip:data@brief"]);
    assert!(matches!(listed(&answer)[..], [(_, 500..=600), (_, ..=3)]), "{}", answer.0);
    eventually("a Contact to expire", async || {
        listed(&bob.register(&mut line, None, "", "").await).len() == 1
    })
    .await;

    let answer =
        bob.register(&mut line, None, &format!("{old};expires=0, {new};expires=60"), "Expires: 0\r\n").await;
    assert_eq!(listed_uris(&answer), ["sip:data@new:5060;transport=tcp;ob"]);
    let nine = [old.as_str(); 9].join(", ");
    let long = format!("{old};x={}", "y".repeat(2048));
    for (contact, expires) in
        [("*", 60), (&format!("*, {old}"), 0), ("<sip:broken", 60), (&nine, 60), (&long, 60)]
    {
        assert_eq!(
            bob.register(&mut line, None, contact, &format!("Expires: {expires}\r\n")).await.status(),
            400
        );
    }
    reaches(&alice, "bob", &mut line).await;
    assert_eq!(listed(&bob.register(&mut line, None, "*", "Expires: 0\r\n").await), []);
    assert_eq!(outcome(alice.send(&to("bob", "x")).await), "404");
}

async fn a_query_and_an_overtaken_register_change_nothing(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut old, mut new) =
        (lab.user("alice").await, Line::udp(lab.sip(1)).await, Line::udp(lab.sip(2)).await);
    let (mut bob, token, contact) =
        (Terminal::logged_on(&lab, "bob", &mut old).await, lab.token("bob"), data_contact("phone"));
    let late = [(None, "Expires: 0\r\n"), (None, ""), (Some(&*token), "")]
        .map(|(token, headers)| bob.draft_register(&old, token, &contact, headers));
    assert_eq!(bob.refresh(&mut new).await, 200);
    for request in late {
        assert_eq!(old.ask(&request).await.status(), 500);
    }
    bob.cseq -= 1;
    assert_eq!(bob.register(&mut new, None, &contact, "Expires: 0\r\n").await.status(), 500);
    for (token, headers) in [(None, ""), (None, "Expires: 0\r\n"), (Some(&*token), "")] {
        assert_eq!(listed_uris(&bob.register(&mut old, token, "", headers).await), ["sip:data@phone"]);
    }
    reaches(&alice, "bob", &mut new).await;
}

async fn what_is_registered_for_voice_leaves_mcdata_alone(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut line, mut bob) =
        (lab.user("alice").await, Line::tcp(lab.sip(1)).await, Terminal::new("bob"));
    let body = Body(vec![
        Part::new("application/vnd.3gpp.mcptt-info+xml", "<mcpttinfo/>"),
        Part::new(media_type::MIKEY, "a key for voice"),
        bob.credentials(&lab.token("bob")),
    ]);
    let headers = format!("Contact: {VOICE};expires=60\r\nContact: {}\r\n", data_contact("phone"));
    let request = bob.request(&line, "REGISTER", &headers, &body);
    assert_eq!(listed_uris(&line.ask(&request).await), ["sip:voice@phone", "sip:data@phone"]);

    let mut elsewhere = Line::udp(lab.sip(2)).await;
    for expires in [1, 0] {
        let headers = format!("Expires: {expires}\r\n");
        for answer in [
            bob.register(&mut line, None, VOICE, &headers).await,
            bob.impostor().register(&mut line, None, VOICE, &headers).await,
            bob.register(&mut elsewhere, None, VOICE, &headers).await,
        ] {
            assert!(matches!(listed(&answer).last(), Some(("sip:data@phone", 3000..))), "{}", answer.0);
        }
        reaches(&alice, "bob", &mut line).await;
    }
    // A body for voice alone shows whose a Contact without tags is.
    let for_voice = Body(vec![Part::new("application/vnd.3gpp.mcptt-info+xml", "<mcpttinfo/>")]);
    for expires in [60, 0] {
        let headers = format!("Contact: <sip:untagged@phone>;expires={expires}\r\n");
        let request = bob.impostor().request(&line, "REGISTER", &headers, &for_voice);
        assert_eq!(line.ask(&request).await.status(), 200);
        reaches(&alice, "bob", &mut line).await;
    }
    // Nor does voice keep it logged on.
    let answer =
        bob.register(&mut line, None, &format!("{VOICE}, {};expires=0", data_contact("phone")), "").await;
    assert_eq!(listed_uris(&answer), ["sip:voice@phone"]);
    assert_eq!(outcome(alice.send(&to("bob", "x")).await), "404");
}

async fn a_query_or_a_voice_contact_through_the_core_leaves_mcdata_alone(setup: Setup) {
    let lab = setup.flags(&["--trusted-peer", "127.0.0.0/8"]).start().await;
    let (alice, mut core, mut bob) =
        (lab.user("alice").await, Line::tcp(lab.sip(1)).await, Terminal::new("bob"));
    let relay = async |core: &mut Line, enclosed: Vec<u8>, expires: u32| {
        let headers = format!("Contact: <sip:{}>\r\nExpires: {expires}\r\n", core.address);
        let body = Body(vec![Part::new(media_type::SIP, enclosed)]);
        let request = Terminal::new("bob").request(core, "REGISTER", &headers, &body);
        let answer = core.ask(&request).await;
        assert_eq!(answer.lines("Service-Route: "), [""; 0]);
        answer.status()
    };
    let (data, late) = (data_contact("phone"), bob.draft_register(&core, None, "*", "Expires: 0\r\n"));
    let log_on = bob.draft_register(&core, Some(&lab.token("bob")), &data, "");
    assert_eq!([relay(&mut core, log_on, 600).await, relay(&mut core, late, 0).await], [200, 500]);
    for (contact, expires) in [("", 600), ("", 0), (VOICE, 600), (&format!("{VOICE};expires=0"), 0)] {
        let enclosed = bob.draft_register(&core, None, contact, "");
        assert_eq!(relay(&mut core, enclosed, expires).await, 200);
        reaches(&alice, "bob", &mut core).await;
    }
    let removal = bob.draft_register(&core, None, &format!("{VOICE}, {data};expires=0"), "");
    assert_eq!(relay(&mut core, removal, 600).await, 200);
    assert_eq!(outcome(alice.send(&to("bob", "x")).await), "404");
}
