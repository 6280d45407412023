//! The STUN keep-alive of RFC 5626 4.4.2: a Binding request on the SIP port.

use std::net::{IpAddr, SocketAddr};

const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xA4, 0x42];

/// The Binding response that tells `source` its address, if `datagram` is a Binding request.
pub(crate) fn answer(datagram: &[u8], source: SocketAddr) -> Option<Vec<u8>> {
    let cookie_and_id =
        datagram.get(4..20).filter(|_| datagram[..2] == [0, 1] && datagram[4..8] == MAGIC_COOKIE)?;
    let (family, address) = match source.ip() {
        IpAddr::V4(ip) => (1, ip.octets().to_vec()),
        IpAddr::V6(ip) => (2, ip.octets().to_vec()),
    };
    let masked =
        |bytes: &[u8]| bytes.iter().zip(cookie_and_id).map(|(byte, mask)| byte ^ mask).collect::<Vec<_>>();
    let value = [vec![0, family], masked(&source.port().to_be_bytes()), masked(&address)].concat();
    let length = value.len() as u8;
    Some([&[1, 1, 0, length + 4], cookie_and_id, &[0, 0x20, 0, length], &value].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_binding_request_learns_its_masked_address() {
        let header = [&MAGIC_COOKIE[..], &[7; 12]].concat();
        let response = answer(&[&[0, 1, 0, 0], &header[..]].concat(), "192.0.2.1:32853".parse().unwrap());
        let attribute = [0, 0x20, 0, 8, 0, 1, 0xA1, 0x47, 0xE1, 0x12, 0xA6, 0x43];
        assert_eq!(response.unwrap(), [&[1, 1, 0, 12], &header[..], &attribute].concat());
        assert_eq!(answer(b"OPTIONS sip:x SIP/2.0\r\n", "192.0.2.1:1".parse().unwrap()), None);
    }
}
