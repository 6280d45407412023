//! The flags for running behind a load balancer that speaks the PROXY protocol.

use ipnet::IpNet;
use mcdata_proxy::Balancers;

use super::core::network;

const HEADING: &str = "Behind a load balancer";

/// The TCP ports of one protocol, with TLS and without.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Ports {
    Sip,
    Api,
    Msrp,
}

#[derive(clap::Args)]
pub(super) struct BalancerArgs {
    /// A network of load balancers. Its TCP connections must start with a PROXY header, version 1 or 2, whose source
    /// address is believed; repeatable
    #[arg(long, env = "MCDATA_PROXY_PROTOCOL_FROM", value_name = "CIDR", value_delimiter = ',', value_parser = network, help_heading = HEADING)]
    proxy_protocol_from: Vec<IpNet>,
    /// The ports to which they send that header
    #[arg(long, env = "MCDATA_PROXY_PROTOCOL_ON", value_name = "PORTS", value_delimiter = ',', default_value = "sip,api,msrp", help_heading = HEADING)]
    proxy_protocol_on: Vec<Ports>,
}

impl BalancerArgs {
    pub(super) fn in_front_of(&self, ports: Ports) -> Balancers {
        Balancers::new(if self.proxy_protocol_on.contains(&ports) { &self.proxy_protocol_from } else { &[] })
    }

    /// What a balancer passes on over UDP has the balancer's own address.
    pub(super) fn warn_if_within(&self, core: &[IpNet]) {
        let is_shared = |one: &&IpNet| core.iter().any(|other| one.contains(other) || other.contains(*one));
        if let Some(network) = self.proxy_protocol_from.iter().find(is_shared) {
            tracing::warn!(%network, "a load balancer is within --trusted-peer, so what it passes on over UDP counts as the core's");
        }
    }
}
