#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mcdata_sip::fuzzing::datagram(input);
    mcdata_sip::fuzzing::stream(input.chunks(1 + input.len() % 61));
});
