//! The flags for running behind a SIP core.

use std::net::IpAddr;

use anyhow::ensure;
use ipnet::IpNet;
use mcdata_resources::Network;
use mcdata_sip::Hop;

const CORE: &str = "Behind a SIP core";

#[derive(clap::Args)]
pub(super) struct CoreArgs {
    /// A network of the SIP core, whose P-Asserted-Identity and third-party REGISTER are believed; repeatable
    #[arg(long, env = "MCDATA_TRUSTED_PEER", value_name = "CIDR", value_delimiter = ',', value_parser = network, help_heading = CORE)]
    pub(super) trusted_peer: Vec<IpNet>,
    /// Where to send requests for clients behind the core, such as sip:scscf.example:6060;transport=tcp; repeat it
    /// for failover [default: the node that registered the client]
    #[arg(long, env = "MCDATA_SIP_CORE", value_name = "URI", value_delimiter = ',', requires = "trusted_peer", help_heading = CORE)]
    sip_core: Vec<Hop>,
}

impl CoreArgs {
    pub(super) fn hops(&self) -> anyhow::Result<Vec<Hop>> {
        for hop in &self.sip_core {
            let is_trusted =
                |address: IpAddr| self.trusted_peer.iter().any(|network| network.contains(&address));
            ensure!(
                hop.host.parse().ok().is_none_or(is_trusted),
                "--sip-core {hop} is in no --trusted-peer network"
            );
        }
        Ok(self.sip_core.clone())
    }
}

pub(super) fn network(text: &str) -> Result<IpNet, &'static str> {
    Network::try_from(text.to_owned()).map(Into::into)
}
