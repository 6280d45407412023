//! What an ingress process is told when it starts.

use std::{net::SocketAddr, time::Duration};

use mcdata_platform::rpc::{self, Address};
use mcdata_tls::Credentials;

use crate::overload::Limits;

/// The addresses, limits and timers of one process.
pub struct Config {
    pub sip: Vec<SocketAddr>,
    /// SIP over TLS.
    pub sips: Vec<(SocketAddr, Credentials)>,
    pub sip_advertise: Option<SocketAddr>,
    /// The load balancers in front of the SIP ports.
    pub sip_balancers: mcdata_proxy::Balancers,
    /// For connections to other SIP servers: the certificate to show, and the authorities to believe.
    pub server_tls: Option<Credentials>,
    /// The networks of the SIP core.
    pub trusted_peers: Vec<ipnet::IpNet>,
    /// Where requests for clients behind the core go, in order of preference.
    pub cores: Vec<mcdata_sip::Hop>,
    /// The public gRPC API.
    pub api: rpc::Listener,
    /// The most connections, for SIP and again for the API.
    pub max_connections: usize,
    /// A connection on which no one has logged on is closed after this.
    pub log_on_timeout: Duration,
    pub limits: Limits,
    /// How many connections of each API are closed in a second while stopping, unless more are needed to finish in
    /// `drain_time`.
    pub drain_rate: u32,
    pub drain_time: Duration,
    pub session_timers: mcdata_sip::TimerConfig,
    /// Where other services reach this very process.
    pub advertise: String,
    pub policy: Address,
    pub fanout: Address,
    pub disposition: Address,
    pub alias: Address,
    pub media: Address,
    /// The media service is in this process. Calls are then ended when it stops, and not left for another to resume.
    pub media_stops_too: bool,
    /// Any ingress process.
    pub ingress: Address,
}
