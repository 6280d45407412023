//! Which addresses the server may connect or send to, when a client's SDP names them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;

/// Where one cloud serves instance metadata over IPv6. Over IPv4 they all use a link-local address.
const METADATA_V6: Ipv6Addr = Ipv6Addr::new(0xFD00, 0xEC2, 0, 0, 0, 0, 0, 0x254);

#[derive(Debug, Clone, Default)]
pub struct AddressRule {
    /// When not empty, the only networks that are allowed, whatever kind of address they hold.
    pub allow: Vec<IpNet>,
    /// Wins over `allow`.
    pub deny: Vec<IpNet>,
    /// Whether loopback is allowed when `allow` is empty.
    pub loopback: bool,
}

impl AddressRule {
    pub(crate) fn permits(&self, address: SocketAddr) -> bool {
        let ip = reached_by(address.ip());
        let (is_one_host, is_link_local) = match ip {
            IpAddr::V4(ip) => {
                (ip.octets()[0] != 0 && !ip.is_multicast() && !ip.is_broadcast(), ip.is_link_local())
            }
            IpAddr::V6(ip) => {
                (!ip.is_unspecified() && !ip.is_multicast(), ip.is_unicast_link_local() || ip == METADATA_V6)
            }
        };
        let is_in = |networks: &[IpNet]| {
            networks.iter().any(|network| network.contains(&ip) || network.contains(&address.ip()))
        };
        let by_default = !is_link_local && (self.loopback || !ip.is_loopback());
        address.port() != 0
            && is_one_host
            && !is_in(&self.deny)
            && if self.allow.is_empty() { by_default } else { is_in(&self.allow) }
    }
}

/// The IPv4 address behind a mapped or NAT64 one.
fn reached_by(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V6(ip) if ip.segments()[..6] == [0x64, 0xFF9B, 0, 0, 0, 0] => {
            Ipv4Addr::from_bits(ip.to_bits() as u32).into()
        }
        _ => ip.to_canonical(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permits(rule: &AddressRule, ip: &str) -> bool {
        rule.permits((ip.parse::<IpAddr>().unwrap(), 2855).into())
    }

    #[test]
    fn by_default_neither_loopback_nor_link_local_in_any_disguise() {
        let (served, development) =
            (AddressRule::default(), AddressRule { loopback: true, ..AddressRule::default() });
        for ip in ["192.0.2.1", "10.1.2.3", "2001:db8::1"] {
            assert!(permits(&served, ip), "{ip}");
        }
        for ip in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"] {
            assert!(!permits(&served, ip) && permits(&development, ip), "{ip}");
        }
        for ip in [
            "169.254.0.1",
            "::ffff:169.254.0.1",
            "64:ff9b::a9fe:1",
            "fe80::1",
            "0.0.0.0",
            "0.1.2.3",
            "::",
            "224.0.0.1",
            "255.255.255.255",
            "ff02::1",
        ] {
            assert!(!permits(&development, ip), "{ip}");
        }
        assert!(!served.permits("192.0.2.1:0".parse().unwrap()));
    }

    #[test]
    fn an_allow_list_is_all_that_is_allowed_and_deny_wins() {
        let networks = |list: &[&str]| list.iter().map(|network| network.parse().unwrap()).collect();
        let rule = AddressRule {
            allow: networks(&["10.0.0.0/8", "127.0.0.0/8"]),
            deny: networks(&["10.96.0.0/12"]),
            loopback: false,
        };
        let verdicts = ["10.1.0.1", "127.0.0.1", "10.96.0.1", "::ffff:10.96.0.1", "192.0.2.1"]
            .map(|ip| permits(&rule, ip));
        assert_eq!(verdicts, [true, true, false, false, false]);
    }
}
