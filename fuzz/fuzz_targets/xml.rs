#![no_main]

use mcdata_wire::xml::{HoldersPresence, Info, LocationReport, PocSettings, Presence, ResourceLists, filtered_client};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = Info::parse(input).map(|info| info.encode());
    let _ = HoldersPresence::parse(input).map(|presence| presence.encode());
    let _ = LocationReport::parse(input).map(|report| report.encode());
    let _ = PocSettings::parse(input).map(|settings| settings.encode());
    let _ = Presence::parse(input).map(|presence| presence.encode_state());
    let _ = ResourceLists::parse(input).map(|lists| lists.encode());
    let _ = filtered_client(input);
});
