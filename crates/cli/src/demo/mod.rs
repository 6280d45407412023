//! `mcdata demo`: real clients and an embedded server on loopback sockets. The ladder is drawn from what each
//! client sent and received, and the story fails if anything is not as it should be.

mod caption;
mod ladder;
mod media_scenes;
mod story;

use std::{process::ExitCode, time::Duration};

use anyhow::Context;
use mcdata_client::Issuer;
use tokio::time::timeout;

use crate::server::System;

const TIME_LIMIT: Duration = Duration::from_secs(60);

pub(crate) async fn run() -> anyhow::Result<ExitCode> {
    let issuer = Issuer::generate()?;
    let system = System::embedded(issuer.jwks()).await?;
    let server = *system.sip.first().context("the server has no SIP address")?;
    let play = async {
        system.platform.health.ready().await;
        story::play(server, issuer).await
    };
    timeout(TIME_LIMIT, play).await.context("the story did not finish in time")??;
    system.stop().await;
    Ok(ExitCode::SUCCESS)
}
