//! Makes a little of every kind of traffic, so that dashboards and traces have something to show. The users are
//! those of `deploy/compose/traffic/`.

mod media;

use std::time::Duration;

use anyhow::ensure;
use mcdata_client::{Error, Handset, Message, Target};
use mcdata_proto::api::{DescribeRequest, mcdata_service_client::McdataServiceClient};
use mcdata_wire::Identity;
use tokio::time::sleep;

use crate::probe::{Server, join, receive, send_with_report, step};

/// The domain of the users, which is that of the example resources.
const DOMAIN: &str = "rail.example";

pub struct Config {
    pub server: Server,
    /// The URL of the public gRPC API.
    pub server_url: String,
    /// How long a client is away in each round, while a message waits in its mailbox.
    pub out_of_reach: Duration,
}

fn id(name: &str) -> anyhow::Result<Identity> {
    Ok(Identity::in_domain(&format!("traffic-{name}"), DOMAIN)?)
}

/// Runs one round, which takes a few seconds.
pub async fn round(config: &Config) -> anyhow::Result<()> {
    let server = &config.server;
    let log_on = async |name| server.log_on(server.new_client(&id(name)?).await?, None).await;
    let (control, driver) = (log_on("control").await?, log_on("driver").await?);
    // This comes first, so that the notice which ends the emergency has arrived before anyone leaves.
    to_the_group(&control, &driver).await?;
    to_a_user_and_an_alias(&control, &driver).await?;
    media::round(&control, &driver).await?;
    step("call the API", call_the_api(config)).await?;
    let refused = control.send(&Message::text(Target::User(id("nobody")?), "Anyone there?")).await;
    ensure!(matches!(refused, Err(Error::Refused(_))), "a message to nobody was not refused");
    let driver = through_a_mailbox(config, &control, driver).await?;
    for handset in [control, driver] {
        step("log off", handset.log_off()).await?;
    }
    Ok(())
}

async fn to_a_user_and_an_alias(control: &Handset, driver: &Handset) -> anyhow::Result<()> {
    for _ in 0..10 {
        send_with_report(control, driver, Message::text(Target::User(id("driver")?), "Proceed")).await?;
    }
    step("take an alias", driver.activate(&[id("train")?], false)).await?;
    let message = Message::text(Target::Alias(id("train")?), "Slow to 40");
    step("send to an alias", control.send(&message)).await?;
    receive(driver, &message).await.map(drop)
}

async fn to_the_group(control: &Handset, driver: &Handset) -> anyhow::Result<()> {
    let group = id("line")?;
    for handset in [control, driver] {
        join(handset, &group).await?;
    }
    let group = Target::Group(group);
    send_with_report(control, driver, Message::text(group.clone(), "Signal 14 is clear")).await?;
    send_with_report(control, driver, Message { emergency: true, ..Message::text(group.clone(), "Stop") })
        .await?;
    step("end the emergency", control.cancel_emergency(&group)).await
}

async fn call_the_api(config: &Config) -> anyhow::Result<()> {
    let mut request = tonic::Request::new(DescribeRequest::default());
    let token = config.server.token(&id("control")?)?;
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse()?);
    McdataServiceClient::connect(config.server_url.clone()).await?.describe(request).await?;
    Ok(())
}

async fn through_a_mailbox(
    Config { server, out_of_reach, .. }: &Config,
    control: &Handset,
    driver: Handset,
) -> anyhow::Result<Handset> {
    let client = driver.disconnect().await;
    let message = Message::text(Target::User(id("driver")?), "Platform 2 today");
    step("send", control.send(&message)).await?;
    sleep(*out_of_reach).await;
    let driver = server.log_on(client, None).await?;
    receive(&driver, &message).await?;
    Ok(driver)
}
