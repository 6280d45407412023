//! The flags of the media plane.

use std::{
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use anyhow::ensure;
use ipnet::IpNet;
use mcdata_media::{AddressRule, Config};
use mcdata_platform::rpc::Address;
use mcdata_proxy::Balancers;

use super::tls::TlsArgs;

const DEFAULT_TUNNEL_PORTS: RangeInclusive<u16> = 20_000..=20_003;
const MAX_TUNNEL_PORTS: usize = 256;
const MAX_RETURN_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub(super) struct MediaArgs {
    /// MSRP over TCP
    #[arg(
        long,
        env = "MCDATA_MSRP",
        value_name = "ADDR",
        default_value = "127.0.0.1:2855",
        help_heading = "Media"
    )]
    msrp: SocketAddr,
    /// MSRP over TLS
    #[arg(long, env = "MCDATA_MSRPS", value_name = "ADDR", requires_all = ["tls_cert", "tls_key"], help_heading = "Media")]
    msrps: Option<SocketAddr>,
    /// The address to give in SDP [default: that of --msrp]
    #[arg(long, env = "MCDATA_MEDIA_ADVERTISE", value_name = "IP", help_heading = "Media")]
    media_advertise: Option<IpAddr>,
    /// UDP ports for tunnels, on the address of --msrp [default: 20000-20003 for serve, any free for dev]
    #[arg(long, env = "MCDATA_TUNNEL_PORTS", value_name = "FIRST-LAST", value_parser = port_range, help_heading = "Media")]
    tunnel_ports: Option<RangeInclusive<u16>>,
    /// Connect and send media only to these networks [default: all but link-local, and loopback only in dev]
    #[arg(
        long,
        env = "MCDATA_MEDIA_ALLOW",
        value_name = "CIDR",
        value_delimiter = ',',
        help_heading = "Media"
    )]
    media_allow: Vec<IpNet>,
    /// Never connect or send media to these networks
    #[arg(
        long,
        env = "MCDATA_MEDIA_DENY",
        value_name = "CIDR",
        value_delimiter = ',',
        help_heading = "Media"
    )]
    media_deny: Vec<IpNet>,
    /// How long a session or tunnel waits for a SIP client that has lost its connection
    #[arg(long, env = "MCDATA_RETURN_TIMEOUT", default_value = "30s", value_parser = return_timeout, help_heading = "Media")]
    return_timeout: Duration,
}

impl MediaArgs {
    pub(super) fn tcp_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        [self.msrp].into_iter().chain(self.msrps)
    }

    /// Returns the addresses that `--tunnel-ports` names.
    pub(super) fn udp_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.tunnel_ports.clone().into_iter().flatten().map(|port| (self.msrp.ip(), port).into())
    }

    pub(super) fn config(
        &self,
        advertise: String,
        [policy, ingress, disposition]: [Address; 3],
        tls: &TlsArgs,
        balancers: Balancers,
        is_development: bool,
    ) -> anyhow::Result<Config> {
        let media_address = self.media_advertise.unwrap_or(self.msrp.ip());
        ensure!(
            !media_address.is_unspecified(),
            "with --msrp {}, give --media-advertise, the address to put in SDP",
            self.msrp
        );
        Ok(Config {
            advertise,
            msrp: self.msrp,
            msrps: self.msrps.map(|address| tls.public().map(|tls| (address, tls.into()))).transpose()?,
            balancers,
            media_address,
            tunnel_ports: self.tunnel_ports.clone().or((!is_development).then_some(DEFAULT_TUNNEL_PORTS)),
            allowed: AddressRule {
                allow: self.media_allow.clone(),
                deny: self.media_deny.clone(),
                loopback: is_development,
            },
            return_timeout: self.return_timeout,
            policy,
            disposition,
            ingress,
        })
    }
}

fn return_timeout(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| *time <= MAX_RETURN_TIMEOUT);
    time.ok_or("expected a time of up to 5m, such as 30s")
}

fn port_range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.parse().ok().zip(last.parse().ok()).map(|(first, last)| first..=last);
    let is_sound =
        |range: &RangeInclusive<u16>| *range.start() > 0 && (1..=MAX_TUNNEL_PORTS).contains(&range.len());
    range.filter(is_sound).ok_or(format!("expected from 1 to {MAX_TUNNEL_PORTS} ports, such as 20000-20003"))
}
