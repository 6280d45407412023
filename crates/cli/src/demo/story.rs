//! A morning at a railway yard.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, bail, ensure};
use mcdata_client::{Error, Handset, HandsetConfig, Issuer, Message, Received, Sent, Target};
use mcdata_sip::Transport;
use mcdata_wire::{
    Identity, Point,
    binary::{Disposition, ReportRequest},
};

use super::{ladder::Ladder, media_scenes};
use crate::example::DOMAIN;

const CAST: &str =
    "alice is the dispatcher, bob and carol are drivers, and dave is a trainee who may only listen.";

struct Stage {
    server: SocketAddr,
    issuer: Issuer,
    ladder: Ladder,
}

pub(super) fn id(name: &str) -> anyhow::Result<Identity> {
    Ok(Identity::in_domain(name, DOMAIN)?)
}

async fn next(handset: &Handset) -> anyhow::Result<Received> {
    handset.receive().await.context("a connection closed")
}

async fn expect_text(handset: &Handset, text: &str) -> anyhow::Result<Received> {
    let received = next(handset).await?;
    ensure!(
        received.data().as_deref() == Some(text.as_bytes()),
        "{} did not get {text:?}",
        handset.config().user
    );
    Ok(received)
}

impl Stage {
    async fn log_on(&self, name: &str, transport: Transport) -> anyhow::Result<Handset> {
        let config = HandsetConfig::new(self.server, id("mcdata")?, id(name)?);
        self.connect(HandsetConfig { transport, observer: Some(self.ladder.observer(name)), ..config }).await
    }

    async fn connect(&self, config: HandsetConfig) -> anyhow::Result<Handset> {
        let token = self.issuer.token(&config.user, Duration::from_secs(3600))?;
        let handset = Handset::connect(config).await?;
        handset.register(Some(&token), 3600).await?;
        Ok(handset)
    }
}

pub(super) async fn play(server: SocketAddr, issuer: Issuer) -> anyhow::Result<()> {
    println!("An MCData server is running on {server}, with four SIP clients on real sockets.\n{CAST}");
    let stage = Stage { server, issuer, ladder: Ladder::new(&["alice", "bob", "carol", "dave"]) };
    let ladder = &stage.ladder;
    let (alice, bob) =
        (stage.log_on("alice", Transport::Tcp).await?, stage.log_on("bob", Transport::Udp).await?);
    let (carol, dave) =
        (stage.log_on("carol", Transport::Tcp).await?, stage.log_on("dave", Transport::Tcp).await?);
    for handset in [&alice, &bob, &carol, &dave] {
        ensure!(handset.affiliate(&[id("yard")?]).await? == [id("yard")?], "an affiliation was refused");
    }
    ladder.show_scene("The shift begins: everyone logs on (bob over UDP) and joins the yard group")?;

    one_to_one(&alice, &bob).await?;
    ladder.show_scene("An order to one driver, with delivery and read reports")?;

    to_the_group(&alice, [&bob, &carol, &dave]).await?;
    ladder.show_scene("A message to the group, whose reports come back together")?;

    let Err(Error::Refused(_)) = dave.send(&Message::text(Target::Group(id("yard")?), "Hello?")).await else {
        bail!("dave was let through")
    };
    ladder.show_scene("The trainee tries to speak")?;

    let in_the_tunnel = carol.disconnect().await;
    alice.send(&Message::text(Target::User(id("carol")?), "Platform 2 today")).await?;
    let carol = stage.connect(in_the_tunnel).await?;
    expect_text(&carol, "Platform 2 today").await?;
    ladder.show_scene("carol loses her connection in a tunnel, and the message waits for her")?;

    by_alias(&alice, &bob).await?;
    ladder.show_scene("The dispatcher addresses a role, not a person")?;

    media_scenes::session(&alice, &carol).await?;
    ladder.show_scene("A session on the media plane, which becomes an emergency")?;

    media_scenes::tunnel(ladder, &alice, &bob).await?;
    ladder.show_scene("An IP tunnel to the diagnostics of bob's train")?;

    emergency(&alice, &bob, [&carol, &dave]).await?;
    ladder.show_scene("An alert, an emergency, and the all-clear")?;
    println!("\nEvery line above is something that a client sent or received; → is the SIP response.");
    Ok(())
}

async fn one_to_one(alice: &Handset, bob: &Handset) -> anyhow::Result<()> {
    let text = "Hold at signal 14";
    alice
        .send(&Message::text(Target::User(id("bob")?), text).with_report(ReportRequest::DeliveryAndRead))
        .await?;
    let order = expect_text(bob, text).await?;
    for disposition in [Disposition::Delivered, Disposition::Read] {
        bob.report(&order, disposition, None).await?;
        ensure!(
            next(alice).await?.reports().iter().any(|report| report.disposition == disposition),
            "a report is missing"
        );
    }
    Ok(())
}

async fn to_the_group(alice: &Handset, members: [&Handset; 3]) -> anyhow::Result<()> {
    let text = "Shunting on track 3";
    alice.send(&Message::text(Target::Group(id("yard")?), text).with_report(ReportRequest::Delivery)).await?;
    for member in members {
        member.report(&expect_text(member, text).await?, Disposition::Delivered, None).await?;
    }
    let mut heard = 0;
    while heard < members.len() {
        heard += next(alice).await?.reports().len();
    }
    Ok(())
}

async fn by_alias(alice: &Handset, bob: &Handset) -> anyhow::Result<()> {
    let (alias, text) = (id("driver-7")?, "Cleared to depart");
    bob.activate(std::slice::from_ref(&alias), false).await?;
    let message = Message::text(Target::Alias(alias.clone()), text);
    let Sent::Redirected(holder) = alice.send(&message).await? else { bail!("the alias was not resolved") };
    alice
        .send(&Message { target: Target::User(holder), called_alias: Some(alias.clone()), ..message })
        .await?;
    let original = expect_text(bob, text).await?.sds().context("the message has no signalling")?;
    bob.send(&Message {
        alias: Some(alias),
        ..Message::text(Target::User(id("alice")?), "Departing").in_reply_to(&original)
    })
    .await?;
    ensure!(expect_text(alice, "Departing").await?.info.alias.is_some(), "the alias was not shown");
    Ok(())
}

async fn emergency(alice: &Handset, bob: &Handset, others: [&Handset; 2]) -> anyhow::Result<()> {
    let (yard, everyone) = (Target::Group(id("yard")?), [alice, bob, others[0], others[1]]);
    bob.alert(&yard, Some(Point { latitude: 51.532, longitude: -0.124 })).await?;
    for handset in everyone {
        ensure!(next(handset).await?.info.alert == Some(true), "the alert did not arrive");
    }
    alice.send(&Message { emergency: true, ..Message::text(yard.clone(), "Stop all trains") }).await?;
    for handset in &everyone[1..] {
        ensure!(
            expect_text(handset, "Stop all trains").await?.info.emergency == Some(true),
            "it was no emergency"
        );
    }
    alice.cancel_emergency(&yard).await?;
    for handset in everyone {
        ensure!(next(handset).await?.info.emergency == Some(false), "the all-clear did not arrive");
    }
    Ok(())
}
