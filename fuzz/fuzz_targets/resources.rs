#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = mcdata_resources::import::read_group_document("sip:yard@rail.example", input);
    let _ = str::from_utf8(input).map(|text| mcdata_resources::from_yaml("input", text));
});
