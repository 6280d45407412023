use proptest::{collection::vec, option, prelude::*};
use uuid::Uuid;

use super::*;

const CONVERSATION: Uuid = Uuid::from_u128(0xC0);
const MESSAGE: Uuid = Uuid::from_u128(0x3E);

/// `before`, then the time 0x0102030405 and the two IDs, then `after`.
fn message(before: &[u8], after: &[u8]) -> Bytes {
    [before, &[1, 2, 3, 4, 5], CONVERSATION.as_bytes(), MESSAGE.as_bytes(), after].concat().into()
}

fn sds(optional: &[u8]) -> Result<SdsSignalling, BinaryError> {
    match Signalling::decode(&message(&[1], optional))? {
        Signalling::Sds(sds) => Ok(sds),
        other => panic!("{other:?}"),
    }
}

#[test]
fn sds_elements_are_written_in_table_order() {
    let optional =
        [&[0x21][..], &[9; 16], b"\x22\x07\x83\x7D\0\x02\x01a\x7E\0\x01L\x51\0\x01s\x53\0\x01m"].concat();
    let expected = SdsSignalling {
        time: 0x01_0203_0405,
        conversation: CONVERSATION,
        message: MESSAGE,
        in_reply_to: Some(Uuid::from_bytes([9; 16])),
        application: Application { id: Some(7), extended_id: Some("\x01a".into()) },
        report: Some(ReportRequest::DeliveryAndRead),
        user_location: Some("L".into()),
        sender: Some("s".into()),
        metadata: Some("m".into()),
    };
    assert_eq!(sds(&optional).unwrap(), expected);
    assert_eq!(expected.encode().unwrap(), message(&[1], &optional));
    assert_eq!(expected.application.names().collect::<Vec<_>>(), ["7", "a"]);
}

#[test]
fn a_notification_has_its_type_before_the_date() {
    let bytes = message(&[5, 3], b"\x51\0\x07sip:b@x");
    let Ok(Signalling::Notification(report)) = Signalling::decode(&bytes) else { panic!() };
    assert_eq!((report.disposition, report.message), (Disposition::Read, MESSAGE));
    assert_eq!(report.sender.as_deref(), Some("sip:b@x"));
    assert_eq!(report.encode().unwrap(), bytes);
}

#[test]
fn decoding_stops_at_an_unknown_element() {
    assert_eq!(sds(b"\x81\x6F\x22").unwrap().report, Some(ReportRequest::Delivery));
}

#[test]
fn broken_signalling_names_its_fault() {
    assert_eq!(sds(b"\x84"), Err(BinaryError::Reserved("disposition request")));
    assert_eq!(sds(b"\x81\x82"), Err(BinaryError::Repeated("disposition request")));
    assert_eq!(sds(b"\x7E\0\x05abc"), Err(BinaryError::Truncated("user location")));
    assert_eq!(Signalling::decode(&message(&[4], &[])), Err(BinaryError::MessageType(4)));
}

#[test]
fn protected_messages_are_not_parsed() {
    assert_eq!(Signalling::decode(&"\x41?".into()), Ok(Signalling::ProtectedSds));
    assert_eq!(Data::decode(&"\x43????".into()).unwrap().size(), 5);
    assert_eq!(Data::decode(&"\x03\x01\x7A\0\x01?".into()), Ok(Data::Opaque { length: 6 }));
}

#[test]
fn payload_size_counts_the_data_alone() {
    assert_eq!(Data::decode(&"\x03\x02\x78\0\x04\x01abc\x78\0\x03\x02de".into()).unwrap().size(), 5);
    assert_eq!(Data::decode(&"\x03\x02\x78\0\x02\x01a".into()), Err(BinaryError::PayloadCount));
    assert_eq!(Data::decode(&"\x03\x00".into()), Err(BinaryError::PayloadCount));
    let too_long = Payload { content_type: ContentType::Binary, data: vec![0; 65_535].into() };
    assert_eq!(DataPayload(vec![too_long]).encode(), Err(BinaryError::TooLong("payload")));
}

fn bytes() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..24).prop_map(Bytes::from)
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn sds_signalling_survives(
        time in 0..1u64 << 40,
        ids in any::<(u128, u128, Option<u128>, Option<u8>)>(),
        report in 0..4u8,
        values in (option::of(bytes()), option::of(bytes()), option::of(bytes())),
        sender in option::of(".{0,12}"),
    ) {
        let sds = SdsSignalling {
            time,
            conversation: Uuid::from_u128(ids.0),
            message: Uuid::from_u128(ids.1),
            in_reply_to: ids.2.map(Uuid::from_u128),
            application: Application { id: ids.3, extended_id: values.0 },
            report: ReportRequest::from_repr(report),
            user_location: values.1,
            sender,
            metadata: values.2,
        };
        prop_assert_eq!(Signalling::decode(&sds.encode().unwrap()), Ok(Signalling::Sds(sds)));
    }

    #[test]
    fn payloads_survive_and_no_prefix_of_them_decodes(items in vec((1..=10u8, bytes()), 1..4)) {
        let payload = |(code, data)| Payload { content_type: ContentType::from_repr(code).unwrap(), data };
        let payloads = DataPayload(items.into_iter().map(payload).collect());
        let encoded = payloads.encode().unwrap();
        prop_assert_eq!(Data::decode(&encoded), Ok(Data::Clear(payloads)));
        for length in 0..encoded.len() {
            prop_assert!(Data::decode(&encoded.slice(..length)).is_err());
        }
    }

    #[test]
    fn noise_after_the_fixed_part_never_changes_the_ids(noise in bytes()) {
        prop_assert!(sds(&noise).ok().is_none_or(|sds| sds.message == MESSAGE));
    }
}
