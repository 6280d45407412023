#![no_main]

use bytes::Bytes;
use mcdata_wire::binary::{Data, Signalling};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let input = Bytes::copy_from_slice(input);
    let _ = Data::decode(&input).map(|payload| (payload.size(), payload.content_types()));
    let Ok(signalling) = Signalling::decode(&input) else { return };
    let encoded = match &signalling {
        Signalling::Sds(sds) => sds.encode(),
        Signalling::Notification(notification) => notification.encode(),
        Signalling::ProtectedSds | Signalling::ProtectedNotification => return,
    };
    assert_eq!(encoded.and_then(|bytes| Signalling::decode(&bytes)), Ok(signalling));
});
