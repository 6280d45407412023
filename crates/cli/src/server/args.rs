//! The flags of `mcdata dev` and `mcdata serve`.

use std::{net::SocketAddr, num::NonZeroU32, time::Duration};

use mcdata_platform::telemetry::LogFormat;

use super::{
    Service, backends::BackendArgs, balancers::BalancerArgs, core::CoreArgs, media::MediaArgs,
    policy::PolicyArgs, tls::TlsArgs,
};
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
    /// Threads that serve requests. Where processes share cores, fewer cost less [default: one for each core]
    #[arg(long, env = "MCDATA_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(crate) threads: Option<u16>,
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
    /// SIP over TLS; repeatable
    #[arg(
        long,
        env = "MCDATA_SIPS",
        value_name = "ADDR",
        value_delimiter = ',',
        requires = "tls_cert",
        help_heading = "Clients"
    )]
    pub(super) sips: Vec<SocketAddr>,
    /// Leave the ports of --sip closed
    #[arg(long, env = "MCDATA_SIPS_ONLY", requires = "sips", help_heading = "Clients")]
    pub(super) sips_only: bool,
    /// The address to give in Via and Contact, when clients cannot reach the one that is bound
    #[arg(long, env = "MCDATA_SIP_ADVERTISE", value_name = "ADDR", help_heading = "Clients")]
    pub(super) sip_advertise: Option<SocketAddr>,
    /// SIP connections beyond this are closed at once, and so are API connections
    #[arg(long, env = "MCDATA_MAX_CONNECTIONS", default_value_t = 100_000, help_heading = "Clients")]
    pub(super) max_connections: usize,
    /// A connection on which no one has logged on is closed after this
    #[arg(long, env = "MCDATA_LOG_ON_TIMEOUT", default_value = "2m", value_parser = up_to_a_day, help_heading = "Clients")]
    pub(super) log_on_timeout: Duration,
    /// Ordinary requests in hand beyond this are refused, and so are log-ons
    #[arg(long, env = "MCDATA_MAX_IN_HAND", default_value = "16384", help_heading = "Clients")]
    pub(super) max_in_hand: NonZeroU32,
    /// Ordinary requests are shed once every message takes longer than this to pass through
    #[arg(long, env = "MCDATA_MAX_DELAY", default_value = "500ms", value_parser = up_to_a_day, help_heading = "Clients")]
    pub(super) max_delay: Duration,
    /// Ordinary requests that one user may make in a second; ten times as many may come in a burst
    #[arg(long, env = "MCDATA_USER_RATE", default_value = "10000", help_heading = "Clients")]
    pub(super) user_rate: NonZeroU32,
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
    /// Serve the API over TLS, and no longer without
    #[arg(long, env = "MCDATA_API_TLS", requires = "tls_cert", help_heading = "Clients")]
    pub(super) api_tls: bool,

    #[command(flatten)]
    pub(super) core: CoreArgs,

    #[command(flatten)]
    pub(super) balancers: BalancerArgs,

    #[command(flatten)]
    pub(super) tls: TlsArgs,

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
    /// After that delay, how many connections of each door to close in a second
    #[arg(long, env = "MCDATA_DRAIN_RATE", default_value_t = 1000, help_heading = "Operations")]
    pub(super) drain_rate: u32,
    /// The longest that this takes; the rate is raised to fit
    #[arg(long, env = "MCDATA_DRAIN_TIME", default_value = "5s", value_parser = up_to_a_day, help_heading = "Operations")]
    pub(super) drain_time: Duration,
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

fn up_to_a_day(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 86_400);
    time.ok_or("expected a time of up to a day, such as 30s")
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)).ok_or("expected a number from 0 to 1")
}
