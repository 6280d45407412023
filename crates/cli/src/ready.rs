//! A health check for a container, whose image has no other HTTP client.

use std::{process::ExitCode, time::Duration};

use anyhow::{Context, ensure};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The admin port of the process
    #[arg(long, env = "MCDATA_ADMIN", value_name = "HOST:PORT", default_value = "127.0.0.1:9400")]
    admin: String,
}

pub(crate) async fn run(Args { admin }: Args) -> anyhow::Result<ExitCode> {
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(TIMEOUT).build()?;
    let request = client.get(format!("http://{admin}/readyz")).send();
    let response = request.await.with_context(|| format!("cannot reach {admin}"))?;
    let (status, text) = (response.status(), response.text().await?);
    ensure!(status.is_success(), "not ready:\n{}", text.trim_end());
    print!("{text}");
    Ok(ExitCode::SUCCESS)
}
