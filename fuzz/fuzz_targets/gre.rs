#![no_main]

use mcdata_wire::gre;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(packet) = gre::packet_in(input) {
        assert!(input.ends_with(packet));
        let _ = gre::header_for(packet);
    }
});
