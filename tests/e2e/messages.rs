//! What is accepted, what is refused, and the bytes that arrive.

use futures::{StreamExt, stream};
use mcdata_client::{Handset, Message};
use mcdata_sip::Method;
use mcdata_wire::{
    Point, Service,
    binary::{Application, ContentType, ReportRequest},
    media_type,
    multipart::{Body, Part},
    xml::{Info, RequestType, ResourceLists},
};
use serde_json::json;
use uuid::Uuid;

use crate::lab::*;

scenarios![
    one_to_one_arrives_with_the_headers_and_octets_of_the_standard,
    protected_and_base64_parts_pass_through,
    identities_are_compared_as_uris_and_the_sender_is_never_taken_on_trust,
    a_group_message_reaches_the_affiliated_or_the_chosen,
    one_to_one_refusals_carry_their_warning,
    group_refusals_carry_their_warning,
    a_group_of_a_thousand,
];

async fn one_to_one_arrives_with_the_headers_and_octets_of_the_standard(setup: Setup) {
    let lab = setup.start().await;
    let (alice, bob) = (lab.user("alice").await, lab.udp_user("bob").await);
    let awkward: Vec<u8> = b" \r\n\0--\r".iter().copied().chain(0..=255).chain(*b"\r\n\r\n ").collect();
    let mut message =
        Message::new(to("bob", "").target, ContentType::Binary, awkward).with_report(ReportRequest::Read);
    message.location = Some(Point { latitude: -33.9, longitude: 151.2 });
    message.signalling.in_reply_to = Some(Uuid::new_v4());
    message.signalling.application = Application { id: Some(7), extended_id: Some("\x02urn:app".into()) };
    (message.signalling.user_location, message.signalling.metadata) =
        (Some("\0\r".into()), Some("k=v".into()));
    let mut body = alice.body_of(&message).unwrap();
    body.0.push(Part::new(media_type::MIKEY, &b"\x01\x1a\0key"[..]));
    assert_eq!(code(&alice.send_body(body.clone()).await), "202");

    let received = bob.next().await;
    for passed_on in [media_type::SIGNALLING, media_type::PAYLOAD, media_type::LOCATION, media_type::MIKEY] {
        assert_eq!(received.body.first(passed_on).unwrap(), body.first(passed_on).unwrap(), "{passed_on}");
    }
    assert_eq!(received.body.first(media_type::RESOURCE_LISTS), None);
    let expected = Info {
        request_type: Some(RequestType::OneToOneSds),
        request_uri: Some(id("bob")),
        calling_user: Some(id("alice")),
        used_priority: Some(0),
        ..Info::default()
    };
    assert_eq!(received.info, expected);
    let request = &received.request;
    assert_eq!(request.uri, bob.config().public_identity.as_str());
    assert_eq!(request.header("P-Asserted-Identity").unwrap(), "<sip:mcdata@rail.example>");
    assert_eq!(request.header("P-Asserted-Service").unwrap(), "urn:urn-7:3gpp-service.ims.icsi.mcdata.sds");
    assert_eq!(request.all("Accept-Contact").collect::<Vec<_>>(), Service::Sds.accept_contact());

    bob.say(&to("alice", "and back")).await;
    alice.hears("and back").await;
}

/// The body of `message`, with its parts of one type replaced or, given nothing, left out.
fn altered(sender: &Handset, message: &Message, media_type: &str, content: Option<&[u8]>) -> Body {
    let mut body = sender.body_of(message).unwrap();
    body.0.retain(|part| part.media_type != media_type);
    body.0.extend(content.map(|content| Part::new(media_type, content.to_vec())));
    body
}

async fn protected_and_base64_parts_pass_through(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    for (media_type, content) in [
        (media_type::PAYLOAD, &b"\x43\0sealed"[..]),
        (media_type::PAYLOAD, b"\x03\x01\x7A\0\x02??"),
        (media_type::SIGNALLING, b"\xC1sealed"),
    ] {
        assert_eq!(
            code(&alice.send_body(altered(&alice, &to("bob", "x"), media_type, Some(content))).await),
            "202"
        );
        assert_eq!(bob.next().await.body.first(media_type).unwrap(), content);
    }

    let (content_type, others) = altered(&alice, &to("bob", "x"), media_type::PAYLOAD, None).encode("b");
    let encoded = format!(
        "--b\r\nContent-Type: {}\r\nContent-Transfer-Encoding: base64\r\nContent-Length: 12\r\n\r\nAwF4AAMBaGk=\r\n",
        media_type::PAYLOAD
    );
    let draft = alice
        .draft(Method::Message, Service::Sds)
        .body(&content_type, [encoded.as_bytes(), &others].concat());
    assert_eq!(code(&alice.request(draft, Body::default()).await.unwrap()), "202");
    bob.hears("hi").await;
}

async fn identities_are_compared_as_uris_and_the_sender_is_never_taken_on_trust(setup: Setup) {
    let lab = setup.with("UserProfile", "phones", json!({"users": ["tel:+44*"]})).start().await;
    let [alice, quoted, phone] = lab.users(["alice", "o'neil&co", "tel:+442079460000"]).await;
    for (written, handset) in
        [("SIP:%6F'neil&amp;co@RAIL.example;transport=tcp", &quoted), ("tel:+44-20-7946-0000", &phone)]
    {
        let list = format!("<resource-lists><list><entry uri=\"{written}\"/></list></resource-lists>");
        alice
            .send_body(altered(
                &alice,
                &to("bob", "found"),
                media_type::RESOURCE_LISTS,
                Some(list.as_bytes()),
            ))
            .await;
        assert_eq!(handset.hears("found").await.info.request_uri.as_ref(), Some(&handset.config().user));
    }

    let claim = Info {
        request_type: Some(RequestType::OneToOneSds),
        calling_user: Some(id("alice")),
        ..Info::default()
    };
    quoted
        .send_body(altered(&quoted, &to("alice", "who"), media_type::INFO, Some(claim.encode().as_bytes())))
        .await;
    assert_eq!(alice.hears("who").await.info.calling_user, Some(id("o'neil&co")));
    let mut forged = to("alice", "x");
    forged.signalling.sender = Some(id("bob").into());
    assert_eq!(outcome(quoted.send(&forged).await), "403");
}

async fn a_group_message_reaches_the_affiliated_or_the_chosen(setup: Setup) {
    let lab = setup.start().await;
    let ([alice, bob, carol], dave) = (lab.yard(["alice", "bob", "carol"]).await, lab.user("dave").await);
    alice.say(&Message { chosen_members: vec![id("carol"), id("dave")], ..to_group("yard", "chosen") }).await;
    alice.say(&to_group("yard", "all")).await;
    carol.hears("chosen").await;
    for member in [&bob, &carol] {
        let info = member.hears("all").await.info;
        assert_eq!((info.request_type, info.calling_group), (Some(RequestType::GroupSds), Some(id("yard"))));
        assert_eq!(
            (info.request_uri.as_ref(), info.client_id, info.chosen_members),
            (Some(&member.config().user), None, vec![])
        );
    }
    tokio::join!(alice.hears_nothing(), dave.hears_nothing());
    assert_eq!(
        outcome(alice.send(&Message { chosen_members: vec![id("erin")], ..to_group("yard", "x") }).await),
        "403/116"
    );
}

async fn one_to_one_refusals_carry_their_warning(setup: Setup) {
    let setup = setup.service(json!({"maxSignallingPayloadBytes": 100, "maxSdsBytes": 50}));
    let setup = setup
        .profile("muted", json!({"rights": []}))
        .profile("terse", json!({"maxOneToOneBytes": 5, "maySendTo": [id("alice")]}));
    let lab = setup.profile("shy", json!({"mayReceiveFrom": ["sip:b*@rail.example"]})).start().await;
    let [alice, bob, muted, terse, _shy] = lab.users(["alice", "bob", "muted", "terse", "shy"]).await;
    for (sender, target, size, expected) in [
        (&muted, "bob", 1, "403/200"),
        (&terse, "alice", 6, "403/202"),
        (&terse, "alice", 5, "ok"),
        (&terse, "bob", 5, "403/229"),
        (&alice, "bob", 101, "403/203"),
        (&alice, "bob", 51, "403/218"),
        (&alice, "nobody", 1, "404"),
        (&alice, "shy", 1, "403/230"),
        (&bob, "shy", 1, "ok"),
    ] {
        assert_eq!(outcome(sender.send(&to(target, &"x".repeat(size))).await), expected);
    }
    let two = ResourceLists(vec![id("bob"), id("shy")]).encode();
    for (media_type, content, expected) in [
        (media_type::INFO, None, "403/199"),
        (media_type::SIGNALLING, None, "403/199"),
        (media_type::PAYLOAD, None, "403/199"),
        (media_type::RESOURCE_LISTS, None, "403/204"),
        (media_type::RESOURCE_LISTS, Some(two.as_str()), "403/204"),
        (
            media_type::INFO,
            Some("<mcdatainfo><request-type>telepathy</request-type></mcdatainfo>"),
            "404/142",
        ),
        (
            media_type::INFO,
            Some("<mcdatainfo><mcdata-request-uri type='Encrypted'/></mcdatainfo>"),
            "403/140",
        ),
    ] {
        assert_eq!(
            code(
                &alice
                    .send_body(altered(&alice, &to("bob", "x"), media_type, content.map(str::as_bytes)))
                    .await
            ),
            expected
        );
    }
    let for_files = alice.draft(Method::Message, Service::FileDistribution);
    assert_eq!(
        code(&alice.request(for_files, alice.body_of(&to("bob", "x")).unwrap()).await.unwrap()),
        "403"
    );

    let answer = muted.send_body(muted.body_of(&to("bob", "x")).unwrap()).await;
    assert_eq!(
        answer.header("Warning").unwrap(),
        "399 rail.example \"200 user not authorised to transmit data\""
    );
    alice.say(&to("bob", "the first to arrive")).await;
    bob.hears("the first to arrive").await;
}

async fn group_refusals_carry_their_warning(mut setup: Setup) {
    let cases = [
        (json!({"preconfiguredOnly": true}), "403/167"),
        (json!({"disabled": true}), "403/115"),
        (json!({"members": []}), "403/116"),
        (json!({"allowSds": false}), "403/206"),
        (json!({"services": []}), "488/207"),
        (json!({"regrouped": true}), "403/148"),
        (json!({"members": [{"id": id("alice"), "receiveOnly": true}]}), "403/201"),
        (json!({"members": [{"id": id("alice"), "maxBytes": 4}]}), "403/208"),
        (json!({"maxSdsBytes": 4}), "403/217"),
        (json!({}), "403/120"),
    ];
    for (number, (change, _)) in cases.iter().enumerate() {
        let name = format!("g{number}");
        setup = setup.with("Group", &name, json!({"id": id(&name), "members": [{"id": id("alice")}]})).with(
            "Group",
            &name,
            change.clone(),
        );
    }
    let lab = setup.start().await;
    let [alice] = lab.yard(["alice"]).await;
    let in_cases = cases.iter().enumerate().map(|(number, (_, expected))| (format!("g{number}"), *expected));
    let others = [("yard", "403/198"), ("unknown", "404/113"), ("sip:yard@elsewhere.example", "404/142")];
    for (group, expected) in in_cases.chain(others.map(|(group, expected)| (group.into(), expected))) {
        assert_eq!(outcome(alice.send(&to_group(&group, "12345")).await), expected, "{group}");
    }
}

async fn a_group_of_a_thousand(setup: Setup) {
    let names: Vec<_> = (0..1000).map(|number| format!("driver-{number}")).collect();
    let members: Vec<_> = names.iter().chain([&"alice".into()]).map(|name| json!({"id": id(name)})).collect();
    let drivers = json!({"users": ["sip:driver-*@rail.example"], "implicitAffiliations": [id("yard")]});
    let setup = setup.with("Group", "yard", json!({"members": members, "aggregateDispositions": true}));
    let lab = setup.with("UserProfile", "drivers", drivers).start().await;
    let drivers: Vec<_> = stream::iter(&names).map(|name| lab.user(name)).buffered(16).collect().await;
    let [alice] = lab.yard(["alice"]).await;

    alice.say(&to_group("yard", "first")).await;
    alice.say(&to_group("yard", "second").with_report(ReportRequest::Delivery)).await;
    let answer = async |driver: &Handset| {
        assert_eq!(driver.hears("first").await.info.request_uri.as_ref(), Some(&driver.config().user));
        driver
            .report(&driver.hears("second").await, mcdata_wire::binary::Disposition::Delivered, None)
            .await
            .unwrap();
    };
    stream::iter(&drivers).for_each_concurrent(64, &answer).await;
    let mut notifiers = std::collections::HashSet::new();
    while notifiers.len() < drivers.len() {
        assert!(
            alice.next().await.reports().into_iter().all(|report| notifiers.insert(report.sender.unwrap()))
        );
    }
    lab.await_metric("mcdata_deliveries_total{outcome=\"delivered\",kind=\"message\"", 2000).await;
    futures::future::join_all(drivers.iter().map(Talk::hears_nothing)).await;
}
