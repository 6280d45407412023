//! Subscriptions whose client moves, or cannot take a NOTIFY.

use mcdata_client::Handset;
use mcdata_sip::{
    Transport::{Tcp, Udp},
    random_token,
};
use mcdata_wire::multipart::Body;

use crate::lab::{
    raw_sip::{Dialog, Phone, Text},
    *,
};

scenarios![
    a_refresh_from_a_client_that_has_logged_on_again_changes_the_target,
    the_tags_alone_move_a_subscription_and_nothing_else,
    a_subscription_is_not_a_strangers_to_move_or_end,
    a_notify_is_repeated_after_a_passing_fault_and_not_after_a_lasting_one,
    a_subscription_stays_on_the_flow_of_its_last_refresh,
];

const PRESENCE: &str = "Event: presence\r\nExpires: 3600\r\n";

/// Bob's phone with its subscription, and another client of his, whose affiliations the phone is told of.
async fn subscribed(lab: &Lab) -> (Phone, Dialog, Handset) {
    let (phone, console) = (Phone::log_on_over(lab, "bob", Udp).await, lab.user("bob").await);
    let mut dialog = phone.new_dialog();
    dialog.to = phone.ask(&dialog, "1 SUBSCRIBE", PRESENCE, &Body::default()).await.line("To: ").into();
    let notify = phone.take("NOTIFY").await;
    assert_eq!(notify.line("P-Asserted-Identity: "), format!("<{}>", id("mcdata")));
    assert_eq!((notify.line("From: "), notify.line("To: ")), (&*dialog.to, &*dialog.from));
    (phone, dialog, console)
}

async fn refresh(phone: &Phone, dialog: &Dialog, number: u32) -> u16 {
    phone.ask(dialog, &format!("{number} SUBSCRIBE"), PRESENCE, &Body::default()).await.status()
}

/// Answers each NOTIFY up to the first that is `wanted`.
async fn notified(phone: &Phone, wanted: impl Fn(&Text) -> bool) -> Text {
    loop {
        let notify = phone.take("NOTIFY").await;
        if wanted(&notify) {
            return notify;
        }
    }
}

fn is_to(phone: &Phone) -> impl Fn(&Text) -> bool {
    |notify| notify.0.starts_with(&format!("NOTIFY {} ", phone.contact()))
}

fn has_yard(notify: &Text) -> bool {
    notify.0.contains("sip:yard@")
}

async fn a_refresh_from_a_client_that_has_logged_on_again_changes_the_target(setup: Setup) {
    let lab = setup.start().await;
    let (first, dialog, console) = subscribed(&lab).await;
    let second = first.elsewhere(lab.sip(2), Tcp).await;
    second.register(&lab).await;
    notified(&second, is_to(&first)).await;
    assert_eq!(refresh(&second, &dialog, 5).await, 200);
    notified(&second, is_to(&second)).await;

    // A refresh that has been overtaken changes nothing.
    assert_eq!(refresh(&first.elsewhere(lab.sip(1), Udp).await, &dialog, 4).await, 500);
    console.affiliate(&[id("yard")]).await.unwrap();
    assert!(is_to(&second)(&notified(&second, has_yard).await));
}

async fn the_tags_alone_move_a_subscription_and_nothing_else(setup: Setup) {
    let lab = setup.start().await;
    let (home, dialog, console) = subscribed(&lab).await;
    let away = home.elsewhere(lab.sip(2), Tcp).await;
    assert_eq!(refresh(&away, &dialog, 2).await, 200);
    notified(&away, is_to(&away)).await;
    console.affiliate(&[id("yard")]).await.unwrap();
    notified(&away, has_yard).await;

    assert_eq!(refresh(&away, &away.new_dialog(), 1).await, 404);
    lab.user("alice").await.send(&to("bob", "to the binding")).await.unwrap();
    assert!(home.take("MESSAGE").await.0.contains("to the binding"));

    // Once that flow has closed, the binding is the way again.
    drop(away);
    eventually("a NOTIFY at home", async || {
        console.affiliate(&[]).await.unwrap();
        console.affiliate(&[id("yard")]).await.unwrap();
        tokio::time::timeout(std::time::Duration::from_secs(1), home.take("NOTIFY")).await.is_ok()
    })
    .await;

    let last = home.elsewhere(lab.sip(2), Udp).await;
    let ended = last.ask(&dialog, "3 SUBSCRIBE", "Event: presence\r\nExpires: 0\r\n", &Body::default()).await;
    assert_eq!(ended.status(), 200);
    notified(&last, |notify| notify.line("Subscription-State: ").starts_with("terminated")).await;
    assert_eq!(refresh(&home, &dialog, 4).await, 481);
}

async fn a_subscription_is_not_a_strangers_to_move_or_end(setup: Setup) {
    let lab = setup.start().await;
    let (phone, dialog, console) = subscribed(&lab).await;
    let retagged =
        |address: &str| format!("{};tag={}", address.split(";tag=").next().unwrap(), random_token());
    let stranger = phone.elsewhere(lab.sip(2), Udp).await;
    for (number, guess) in (10..).zip([
        Dialog { to: retagged(&dialog.to), ..dialog.clone() },
        Dialog { from: retagged(&dialog.from), ..dialog.clone() },
        Dialog { call_id: random_token(), ..dialog.clone() },
    ]) {
        assert_eq!(
            (refresh(&stranger, &guess, number).await, refresh(&phone, &guess, number).await),
            (404, 481)
        );
    }
    console.affiliate(&[id("yard")]).await.unwrap();
    assert!(is_to(&phone)(&notified(&phone, has_yard).await));

    // The tags are worth nothing once their client has logged off.
    phone.log_off(&lab).await;
    assert_eq!(refresh(&stranger, &dialog, 20).await, 404);
}

async fn a_notify_is_repeated_after_a_passing_fault_and_not_after_a_lasting_one(setup: Setup) {
    let lab = setup.start().await;
    let (phone, dialog, console) = subscribed(&lab).await;
    console.affiliate(&[id("yard")]).await.unwrap();
    let mut notify = phone.first(has_yard).await;
    for (status, header) in [("503 Unavailable", "Retry-After: 1\r\n"), ("500 Busy", "")] {
        phone.reply(&notify, status, header, &Body::default()).await;
        notify = phone.first(|again| has_yard(again) && again.sequence() > notify.sequence()).await;
    }
    phone.reply(&notify, "410 Gone", "", &Body::default()).await;
    let mut numbers = 2..;
    eventually("the subscription to end", async || {
        refresh(&phone, &dialog, numbers.next().unwrap()).await == 481
    })
    .await;
}

async fn a_subscription_stays_on_the_flow_of_its_last_refresh(setup: Setup) {
    let lab = setup.start().await;
    let (first, dialog, console) = subscribed(&lab).await;
    let second = first.elsewhere(lab.sip(1), Tcp).await;
    // It gives the same Contact, so the first flow stays the client's.
    second.register_with(&lab, &format!("Expires: 3600\r\nContact: <{}>\r\n", first.contact())).await;
    second.take("NOTIFY").await;

    // The binding now leads to the second flow.
    assert_eq!(refresh(&first, &dialog, 2).await, 200);
    console.affiliate(&[id("yard")]).await.unwrap();
    notified(&first, has_yard).await;

    let third = first.elsewhere(lab.sip(1), Tcp).await;
    assert_eq!(refresh(&third, &dialog, 3).await, 200);
    notified(&third, has_yard).await;
    drop(second);
    lab.user("alice").await.send(&to("bob", "to the binding")).await.unwrap();
    first.take("MESSAGE").await;
    console.affiliate(&[]).await.unwrap();
    notified(&third, |notify| !has_yard(notify)).await;
}
