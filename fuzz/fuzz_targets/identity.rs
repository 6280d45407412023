#![no_main]

use mcdata_wire::{ClientId, Hop, Identity, Service};

libfuzzer_sys::fuzz_target!(|input: &str| {
    let _ = (input.parse::<ClientId>(), Service::named_in(input).count());
    if let Ok(hop) = input.parse::<Hop>() {
        let _ = hop.to_string().parse::<Hop>().expect("a hop reads back");
    }
    if let Ok(identity) = input.parse::<Identity>() {
        let _ = (identity.domain(), identity.short_name());
        assert_eq!(identity.as_str().parse::<Identity>().ok(), Some(identity));
    }
});
