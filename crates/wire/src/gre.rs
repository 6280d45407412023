//! GRE in UDP (RFC 8086, RFC 2784), as IP connectivity uses it: no key and no sequence number (TS 24.582 13.4).

pub const HEADER_BYTES: usize = 4;
const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xDD];
const HAS_CHECKSUM: u8 = 0x80;

/// The header for an IP packet, or `None` if it is not one.
pub fn header_for(packet: &[u8]) -> Option<[u8; HEADER_BYTES]> {
    let [high, low] = match packet.first()? >> 4 {
        4 if packet.len() >= 20 => IPV4,
        6 if packet.len() >= 40 => IPV6,
        _ => return None,
    };
    Some([0, 0, high, low])
}

/// The IP packet in a datagram, or `None` if the datagram is anything else.
pub fn packet_in(datagram: &[u8]) -> Option<&[u8]> {
    let packet = match datagram {
        [0, 0, _, _, packet @ ..] | [HAS_CHECKSUM, 0, _, _, _, _, _, _, packet @ ..] => packet,
        _ => return None,
    };
    (header_for(packet)?[2..] == datagram[2..4]).then_some(packet)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ip_under_the_right_type_comes_out() {
        let (v4, v6) = ([0x45; 20], [0x60; 40]);
        let inner_length =
            |header: &[u8], packet: &[u8]| packet_in(&[header, packet].concat()).map(<[u8]>::len);
        assert_eq!(inner_length(&header_for(&v4).unwrap(), &v4), Some(20));
        assert_eq!(inner_length(&[0, 0, 0x86, 0xDD], &v6), Some(40));
        assert_eq!(inner_length(&[0x80, 0, 8, 0, 1, 2, 0, 0], &v4), Some(20));
        assert_eq!(inner_length(&[0, 0, 8, 0], &v6), None, "the type and the packet disagree");
        assert_eq!(inner_length(&[0x20, 0, 8, 0], &v4), None, "a key");
        assert_eq!(inner_length(&[0, 0, 8, 0], &v4[..19]), None, "cut short");
    }
}
