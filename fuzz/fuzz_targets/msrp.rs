#![no_main]

use mcdata_wire::msrp::{Decoder, Piece, Uri};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut decoder = Decoder::default();
    for segment in input.chunks(1 + input.len() % 61) {
        decoder.buffer.extend_from_slice(segment);
        loop {
            match decoder.decode() {
                Ok(Some(Piece::Head(head))) => {
                    drop((head.byte_range(), head.header("To-Path").map(Uri::path)))
                }
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => return,
            }
        }
    }
});
