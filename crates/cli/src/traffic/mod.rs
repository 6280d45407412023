//! A little of every kind of traffic, so that dashboards and traces have something to show. The users are
//! those of `deploy/compose/traffic/`.

mod media;

use std::{process::ExitCode, time::Duration};

use anyhow::ensure;
use mcdata_client::{Error, Handset, Message, Target};
use mcdata_proto::api::{DescribeRequest, mcdata_service_client::McdataServiceClient};
use mcdata_wire::Identity;
use tokio::time::sleep;

use crate::{
    example::DOMAIN,
    probe::{Server, join, receive, send_with_report, step},
};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    server: Server,
    /// The public gRPC API
    #[arg(
        long = "server",
        env = "MCDATA_SERVER",
        value_name = "URL",
        default_value = "http://127.0.0.1:50051"
    )]
    server_url: String,
    /// Each takes a few seconds
    #[arg(long, env = "MCDATA_ROUNDS", default_value_t = 1000)]
    rounds: u32,
    /// How long a client is away in each round, while a message waits in its mailbox
    #[arg(long, env = "MCDATA_OUT_OF_REACH", default_value = "3s", value_parser = humantime::parse_duration)]
    out_of_reach: Duration,
}

fn id(name: &str) -> anyhow::Result<Identity> {
    Ok(Identity::in_domain(&format!("traffic-{name}"), DOMAIN)?)
}

pub(crate) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (rounds, mut failures) = (args.rounds, 0);
    for round in 1..=rounds {
        // It goes on, so that a service can be stopped to see what the dashboards make of that.
        match play(&args).await {
            Ok(()) => println!("round {round} of {rounds}"),
            Err(error) => {
                eprintln!("round {round} of {rounds}: {error:#}");
                failures += 1;
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
    ensure!(failures == 0, "{failures} of {rounds} rounds failed");
    Ok(ExitCode::SUCCESS)
}

async fn play(args: &Args) -> anyhow::Result<()> {
    let server = &args.server;
    let log_on = async |name| server.log_on(server.new_client(&id(name)?).await?, None).await;
    let (control, driver) = (log_on("control").await?, log_on("driver").await?);
    // First, so that the notice which ends the emergency has arrived before anyone leaves.
    to_the_group(&control, &driver).await?;
    to_a_user_and_an_alias(&control, &driver).await?;
    media::play(&control, &driver).await?;
    step("call the API", call_the_api(args)).await?;
    let refused = control.send(&Message::text(Target::User(id("nobody")?), "Anyone there?")).await;
    ensure!(matches!(refused, Err(Error::Refused(_))), "a message to nobody was not refused");
    let driver = through_a_mailbox(args, &control, driver).await?;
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
    let line = id("line")?;
    for handset in [control, driver] {
        join(handset, &line).await?;
    }
    let line = Target::Group(line);
    send_with_report(control, driver, Message::text(line.clone(), "Signal 14 is clear")).await?;
    send_with_report(control, driver, Message { emergency: true, ..Message::text(line.clone(), "Stop") })
        .await?;
    step("end the emergency", control.cancel_emergency(&line)).await
}

async fn call_the_api(args: &Args) -> anyhow::Result<()> {
    let mut request = tonic::Request::new(DescribeRequest::default());
    let token = args.server.token(&id("control")?)?;
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse()?);
    McdataServiceClient::connect(args.server_url.clone()).await?.describe(request).await?;
    Ok(())
}

async fn through_a_mailbox(
    Args { server, out_of_reach, .. }: &Args,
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
