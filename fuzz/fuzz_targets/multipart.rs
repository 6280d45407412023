#![no_main]

use bytes::Bytes;
use mcdata_wire::multipart::Body;

// The first line is the Content-Type.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (content_type, body) = input.split_at(input.iter().position(|byte| *byte == b'\n').unwrap_or(0));
    let body = Bytes::copy_from_slice(body.get(1..).unwrap_or_default());
    let _ = Body::parse(str::from_utf8(content_type).ok(), &body).map(|body| body.encode("boundary"));
});
