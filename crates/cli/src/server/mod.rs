//! `mcdata dev` and `mcdata serve`: a process that runs services until it is told to stop.

mod args;
mod backends;
mod balancers;
mod core;
mod media;
mod policy;
mod reserved_ports;
mod tls;
mod wiring;

use std::{net::SocketAddr, process::ExitCode, time::Duration};

use anyhow::{Context, bail, ensure};
pub(crate) use args::{Common, DevArgs, ServeArgs};
use mcdata_platform::{
    admin,
    shutdown::Signals,
    telemetry::{self, LogFormat, Tracing},
};
use mcdata_policy::KeySource;
use reserved_ports::ReservedPorts;
use tokio::time::{sleep, timeout};
pub(crate) use wiring::System;

/// With the default `--drain-time`, inside the 30 s that Kubernetes gives a pod by default.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);
const GRPC_PORTS: u16 = 7000;
const ADMIN_PORTS: u16 = 9400;

/// The number is what the service adds to the first gRPC port and the first admin port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum Service {
    Ingress = 1,
    Policy = 2,
    Alias = 3,
    Fanout = 4,
    Media = 5,
    Disposition = 6,
}

fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

pub(crate) async fn dev(DevArgs { key, mut common }: DevArgs) -> anyhow::Result<ExitCode> {
    let admin = common.admin.unwrap_or(loopback(ADMIN_PORTS));
    let mut reserved = ReservedPorts::of(&common, admin).await;
    let process = Process::start(&common, "mcdata", LogFormat::Text)?;
    let has_own_key = common.policy_input.jwks.is_none();
    if has_own_key {
        common.policy_input.jwks = Some(KeySource::Fixed(key.issuer()?.jwks().into()));
    }
    let system = System::all_in_one(&common, |service| reserved.release_for(service)).await?;
    let admin = system.serve_admin(admin).await?;
    drop(reserved);
    let (plain, secure) = system.sip.split_at(system.sip.len() - common.sips.len());
    for (addresses, transports) in [(plain, "UDP and TCP"), (secure, "TLS")] {
        let addresses: Vec<String> = addresses.iter().map(ToString::to_string).collect();
        if !addresses.is_empty() {
            println!("SIP      {} ({transports})", addresses.join(", "));
        }
    }
    println!("Admin    http://{admin}/readyz and /metrics");
    let scheme = if common.api_tls { "https" } else { "http" };
    system.api.iter().for_each(|api| println!("gRPC     {scheme}://{api}"));
    if has_own_key {
        println!("Tokens   from `mcdata token alice`");
    }
    match (&common.backends.kafka, &common.backends.redis) {
        (Some(_), Some(_)) => {}
        (None, None) => println!("Storage  in memory: nothing will be kept when this process ends"),
        _ => println!(
            "Storage  partly in memory: give both --kafka and --redis, or not everything will be kept"
        ),
    }
    process.run(system, &common).await
}

pub(crate) async fn serve(
    ServeArgs { service, grpc, advertise, common, .. }: ServeArgs,
) -> anyhow::Result<ExitCode> {
    ensure!(
        common.backends.kafka.is_some() && common.backends.redis.is_some(),
        "`mcdata serve` needs --kafka and --redis; the in-memory back ends are only for `mcdata dev`"
    );
    if service == Service::Policy {
        common.policy_input.require_all()?;
    }
    let process = Process::start(&common, &format!("mcdata-{service}"), LogFormat::Json)?;
    let grpc = grpc.unwrap_or(loopback(GRPC_PORTS + service as u16));
    let system = System::one_service(service, grpc, advertise, &common).await?;
    system.serve_admin(common.admin.unwrap_or(loopback(ADMIN_PORTS + service as u16))).await?;
    process.run(system, &common).await
}

impl System {
    async fn serve_admin(&self, address: SocketAddr) -> anyhow::Result<SocketAddr> {
        let listener = wiring::listen(address, "the admin port").await?;
        let bound = listener.local_addr()?;
        tracing::info!(address = %bound, "admin port is open");
        let tasks = self.platform.metrics.gauge("tasks", "Tasks that are alive in this process");
        tokio::spawn(async move {
            loop {
                tasks.set(tokio::runtime::Handle::current().metrics().num_alive_tasks() as i64);
                sleep(Duration::from_secs(1)).await;
            }
        });
        tokio::spawn(admin::serve(listener, self.platform.health.clone(), self.platform.metrics.clone()));
        Ok(bound)
    }
}

struct Process {
    signals: Signals,
    tracing: Option<Tracing>,
}

impl Process {
    fn start(args: &Common, name: &str, default_format: LogFormat) -> anyhow::Result<Self> {
        let signals = Signals::catch()?;
        telemetry::init_logs(&args.log, args.log_format.unwrap_or(default_format))
            .context("--log is not valid")?;
        // Each client on TCP takes a descriptor, and the soft limit is often 1,024.
        if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
            tracing::warn!(%error, "could not raise the limit on open files");
        }
        let tracing = args.otlp.as_ref().map(|endpoint| Tracing::start(name, endpoint, args.trace_ratio));
        Ok(Self { signals, tracing: tracing.transpose().context("--otlp is not valid")? })
    }

    async fn run(mut self, mut system: System, args: &Common) -> anyhow::Result<ExitCode> {
        let health = system.platform.health.clone();
        let announce_readiness = async {
            health.ready().await;
            tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
            std::future::pending().await
        };
        tokio::select! {
            () = self.signals.next() => {}
            () = announce_readiness => {}
            service = system.first_to_end() => bail!("the {service} service ended by itself"),
        }
        tracing::info!("stopping");
        health.set_stopping();
        let stop = async {
            sleep(args.shutdown_delay).await;
            timeout(args.drain_time + STOP_TIMEOUT, system.stop()).await
        };
        let finished = tokio::select! {
            outcome = stop => outcome.is_ok(),
            () = self.signals.next() => false,
        };
        if !finished {
            tracing::warn!("stopped with work in hand, which is still on the bus for the next process");
        }
        if let Some(tracing) = self.tracing {
            tracing.stop().await;
        }
        Ok(ExitCode::SUCCESS)
    }
}
