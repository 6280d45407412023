//! This build reads the release's values, records and resource files without losing anything.

use std::{collections::BTreeSet, fs, process::Command};

use mcdata_proto::internal::{Envelope, NoticeKind, letter::Content};
use prost::Message;

use super::{
    families::{FAMILIES, family_of, recode},
    fixture,
    snapshot::Snapshot,
};
use crate::lab::BINARY;

/// The payload of the record that the release set aside. It is on the ordinary topic and on the dead-letter topic.
pub(super) const UNDECODABLE: &[u8] = b"not protobuf";

/// Returns the name of each kind of record, and whether this record is of that kind.
fn kinds(envelope: &Envelope) -> Vec<(&'static str, bool)> {
    let letter = envelope.letter.as_ref().unwrap();
    let sds = if let Some(Content::Sds(sds)) = &letter.content { Some(sds) } else { None };
    let is_notice = |kind| matches!(&letter.content, Some(Content::Notice(notice)) if notice.kind() == kind);
    vec![
        ("one-to-one message", sds.is_some() && letter.group.is_empty()),
        ("group message", sds.is_some() && !letter.group.is_empty()),
        ("message on the media plane", sds.is_some_and(|sds| sds.media_plane.is_some())),
        ("held message", envelope.recipients.iter().any(|recipient| recipient.clients.is_empty())),
        ("hunt", envelope.hunt),
        ("re-delivery", !letter.redelivery_id.is_empty()),
        ("message for a peer", letter.for_peer),
        ("report", matches!(&letter.content, Some(Content::Reports(all)) if all.notifications.len() == 1)),
        ("aggregate", matches!(&letter.content, Some(Content::Reports(all)) if all.notifications.len() > 1)),
        ("request notice", is_notice(NoticeKind::Request)),
        ("state notice", is_notice(NoticeKind::State)),
        ("receipt notice", is_notice(NoticeKind::Receipt)),
        ("session notice", is_notice(NoticeKind::Session)),
    ]
}

pub(super) fn assert_complete(snapshot: &Snapshot) {
    let mut missing: BTreeSet<_> = FAMILIES.iter().map(|family| family.prefix).collect();
    missing.extend(["ordinary", "urgent", "dead-letter"]);
    let mut found: BTreeSet<_> = snapshot.keys.iter().map(|key| family_of(&key.name).prefix).collect();
    found.extend(snapshot.records.iter().map(|record| record.topic.as_str()));
    for record in snapshot.records.iter().filter(|record| record.payload.bytes() != UNDECODABLE) {
        for (kind, applies) in kinds(&Envelope::decode(&record.payload.bytes()[..]).unwrap()) {
            missing.insert(kind);
            found.extend(applies.then_some(kind));
        }
    }
    missing.retain(|name| !found.contains(name));
    assert!(missing.is_empty(), "the fixtures have no {missing:?}");
}

#[test]
fn the_fixtures_have_every_key_family_and_every_kind_of_record() {
    assert_complete(&Snapshot::load());
}

/// prost drops a field that it does not know, so equal bytes show that it knew them all.
#[test]
fn no_field_of_a_value_or_a_record_is_lost() {
    let snapshot = Snapshot::load();
    for key in &snapshot.keys {
        let family = family_of(&key.name);
        for (_, value) in &key.values {
            let stored = value.bytes();
            let protobuf = &stored[family.layout.start_of_protobuf(&stored)..];
            assert_eq!((family.recode)(protobuf), protobuf, "in {}", key.name);
        }
    }
    for (index, record) in
        snapshot.records.iter().enumerate().filter(|(_, record)| record.payload.bytes() != UNDECODABLE)
    {
        assert_eq!(recode::<Envelope>(&record.payload.bytes()), record.payload.bytes(), "in record {index}");
    }
}

/// An unknown field is an error, so a file that passes has been read whole.
#[test]
fn the_resource_files_are_valid() {
    let files: Vec<_> =
        fs::read_dir(fixture("resources")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(files.len(), 3);
    for file in files {
        let output = Command::new(BINARY).arg("check").arg(&file).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}
