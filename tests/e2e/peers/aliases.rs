use mcdata_client::{Message, Sent};

use super::*;

scenarios![the_owner_decides_who_holds_an_alias, both_sides_agree_again_after_an_outage];

async fn resolves(sender: &Handset, holder: Option<&str>) {
    let expected = holder.map(|name| Sent::Redirected(id(name)));
    eventually(&format!("{holder:?}"), async || sender.send(&to_alias("driver", "?")).await.ok() == expected)
        .await;
}

async fn activates(handset: &Handset, take_over: bool) -> bool {
    handset.activate(&[id("driver")], take_over).await.unwrap().entries == [id("driver")]
}

async fn the_owner_decides_who_holds_an_alias(setup: Setup) {
    let (rail, fire) = setups(setup);
    let fire = fire.with("Peer", "rail.example", json!({"aliases": [id("driver"), id("signaller")]}));
    let (rail, mut fire) = start((rail, fire)).await;
    let ([alice, bob], [fred, gina]) =
        (rail.users(["alice", "bob"]).await, fire.users(["fred", "gina"]).await);
    assert!(activates(&fred, false).await);
    assert!(!activates(&bob, false).await && !activates(&gina, false).await);
    for sender in [&bob, &gina] {
        resolves(sender, Some(FRED)).await;
    }
    fred.say(&Message { alias: Some(id("driver")), ..to("bob", "as the driver") }).await;
    assert_eq!(bob.hears("as the driver").await.info.alias, Some(id("driver")));

    let mut notifications = fred.notifications();
    assert!(activates(&alice, true).await);
    notified(&mut notifications, |notification| entries(notification).is_empty()).await;
    resolves(&gina, Some("alice")).await;
    assert!(activates(&gina, true).await);
    resolves(&bob, Some(GINA)).await;
    gina.log_off().await.unwrap();
    resolves(&bob, None).await;

    fred.activate(&[id("signaller")], false).await.unwrap();
    bob.say(&to_alias("signaller", "hunted")).await;
    assert_eq!(fred.hears("hunted").await.info.called_alias, Some(id("signaller")));
    assert!(activates(&bob, false).await);
    fire.setup.resources.set("Peer", "rail.example", json!({"aliasResolution": "Hunt"}));
    fire.save_resources();
    eventually("a hunt", async || fred.send(&to_alias("driver", "found")).await.ok() == Some(Sent::Accepted))
        .await;
    assert_eq!(bob.hears("found").await.info.called_alias, Some(id("driver")));
}

async fn both_sides_agree_again_after_an_outage(setup: Setup) {
    let (mut rail, fire) = pair(setup).await;
    let [fred, gina] = fire.users(["fred", "gina"]).await;
    assert!(activates(&fred, false).await);
    let names = kill(&mut rail);
    resolves(&gina, Some(FRED)).await;
    assert_eq!(outcome(gina.activate(&[id("driver")], true).await), "503");
    assert!(gina.activate(&[], false).await.unwrap().entries.is_empty());
    fred.log_off().await.unwrap();

    rail.restart_all(&names).await;
    let bob = rail.user("bob").await;
    eventually("the alias to be free", async || activates(&bob, false).await).await;
    resolves(&gina, Some("bob")).await;
}
