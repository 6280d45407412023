//! The flags of `mcdata dev` and `mcdata serve`.

use std::{net::SocketAddr, time::Duration};

use mcdata_platform::telemetry::LogFormat;

use super::{Service, backends::BackendArgs, media::MediaArgs, policy::PolicyArgs};
use crate::dev_key;

#[derive(clap::Args)]
pub(crate) struct DevArgs {
    #[command(flatten)]
    pub(super) key: dev_key::Args,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(clap::Args)]
pub(crate) struct ServeArgs {
    pub(super) service: Service,
    /// Where this service's internal gRPC API listens [default: 127.0.0.1, and the service's own port]
    #[arg(long, env = "MCDATA_GRPC", value_name = "ADDR")]
    pub(super) grpc: Option<SocketAddr>,
    /// Where other services reach this very process [default: the --grpc address]
    #[arg(long, env = "MCDATA_ADVERTISE", value_name = "HOST:PORT")]
    pub(super) advertise: Option<String>,
    #[command(flatten)]
    pub(super) common: Common,
}

/// Every service takes all of these and uses those it needs, so that one environment can serve them all.
#[derive(clap::Parser)]
pub(crate) struct Common {
    #[command(flatten)]
    pub(super) policy_input: PolicyArgs,

    /// SIP on UDP and TCP; repeatable
    #[arg(
        long,
        env = "MCDATA_SIP",
        value_name = "ADDR",
        value_delimiter = ',',
        default_value = "127.0.0.1:5060",
        help_heading = "Clients"
    )]
    pub(super) sip: Vec<SocketAddr>,
    /// The address to give in Via and Contact, when clients cannot reach the one that is bound
    #[arg(long, env = "MCDATA_SIP_ADVERTISE", value_name = "ADDR", help_heading = "Clients")]
    pub(super) sip_advertise: Option<SocketAddr>,
    /// SIP connections beyond this are closed at once
    #[arg(long, env = "MCDATA_MAX_CONNECTIONS", default_value_t = 100_000, help_heading = "Clients")]
    pub(super) max_connections: usize,
    /// The longest that a SIP session goes without a refresh, in seconds
    #[arg(long, env = "MCDATA_SESSION_EXPIRES", default_value_t = 1800, value_parser = clap::value_parser!(u32).range(1..), help_heading = "Clients")]
    pub(super) session_expires: u32,
    /// The shortest such time that a client may ask for
    #[arg(long, env = "MCDATA_MIN_SESSION_EXPIRES", default_value_t = 90, value_parser = clap::value_parser!(u32).range(1..), help_heading = "Clients")]
    pub(super) min_session_expires: u32,
    /// The public gRPC API
    #[arg(
        long,
        env = "MCDATA_API",
        value_name = "ADDR",
        default_value = "127.0.0.1:50051",
        help_heading = "Clients"
    )]
    pub(super) api: SocketAddr,

    #[command(flatten)]
    pub(super) media_plane: MediaArgs,

    #[command(flatten)]
    pub(super) backends: BackendArgs,

    /// Any ingress process [port 7001]
    #[arg(long, env = "MCDATA_INGRESS", value_name = "HOST:PORT", help_heading = SERVICES)]
    pub(super) ingress: Option<String>,
    /// [port 7002]
    #[arg(long, env = "MCDATA_POLICY", value_name = "HOST:PORT", help_heading = SERVICES)]
    pub(super) policy: Option<String>,
    /// [port 7003]
    #[arg(long, env = "MCDATA_ALIAS", value_name = "HOST:PORT", help_heading = SERVICES)]
    pub(super) alias: Option<String>,
    /// [port 7004]
    #[arg(long, env = "MCDATA_FANOUT", value_name = "HOST:PORT", help_heading = SERVICES)]
    pub(super) fanout: Option<String>,
    /// [port 7005]
    #[arg(long, env = "MCDATA_MEDIA", value_name = "HOST:PORT", help_heading = SERVICES)]
    pub(super) media: Option<String>,
    /// [port 7006]
    #[arg(long, env = "MCDATA_DISPOSITION", value_name = "HOST:PORT", help_heading = SERVICES)]
    pub(super) disposition: Option<String>,
    /// The alias controlling role to follow [default: the --alias address]
    #[arg(long, env = "MCDATA_ALIAS_CONTROLLER", value_name = "HOST:PORT", help_heading = SERVICES)]
    pub(super) alias_controller: Option<String>,

    /// HTTP /healthz, /readyz and /metrics [default: 127.0.0.1:9400 for dev, 9401 to 9406 for serve]
    #[arg(long, env = "MCDATA_ADMIN", value_name = "ADDR", help_heading = "Operations")]
    pub(super) admin: Option<SocketAddr>,
    /// A level, or directives such as info,mcdata_sip=debug
    #[arg(long, env = "MCDATA_LOG", default_value = "info", help_heading = "Operations")]
    pub(super) log: String,
    /// text or json [default: text for dev, json for serve]
    #[arg(long, env = "MCDATA_LOG_FORMAT", value_name = "FORMAT", help_heading = "Operations")]
    pub(super) log_format: Option<LogFormat>,
    /// Where to send traces, by OTLP over gRPC
    #[arg(long, env = "MCDATA_OTLP", value_name = "URL", help_heading = "Operations")]
    pub(super) otlp: Option<String>,
    /// The share of requests that are traced, from 0 to 1
    #[arg(long, env = "MCDATA_TRACE_RATIO", default_value_t = 0.01, value_parser = ratio, help_heading = "Operations")]
    pub(super) trace_ratio: f64,
    /// After SIGTERM, how long to go on serving while not ready, for load balancers to notice
    #[arg(long, env = "MCDATA_SHUTDOWN_DELAY", default_value = "0s", value_parser = humantime::parse_duration, help_heading = "Operations")]
    pub(super) shutdown_delay: Duration,
}

const SERVICES: &str =
    "Services (for serve: where each is, by default on 127.0.0.1; for dev: where each listens)";

impl Common {
    pub(super) fn address_of(&self, service: Service) -> Option<&String> {
        match service {
            Service::Ingress => self.ingress.as_ref(),
            Service::Policy => self.policy.as_ref(),
            Service::Alias => self.alias.as_ref(),
            Service::Fanout => self.fanout.as_ref(),
            Service::Media => self.media.as_ref(),
            Service::Disposition => self.disposition.as_ref(),
        }
    }
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)).ok_or("expected a number from 0 to 1")
}
