#![no_main]

use mcdata_sip::sdp::Sdp;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = Sdp::parse(input).map(|sdp| sdp.encode());
});
