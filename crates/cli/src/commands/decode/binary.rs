//! The binary parts (TS 24.282 clause 15).

use bytes::Bytes;
use mcdata_proto::Timestamp;
use mcdata_wire::binary::{Application, BinaryError, Data, Signalling};
use uuid::Uuid;

use super::Fields;
use crate::commands::output;

const MAX_SHOWN_BYTES: usize = 64;

pub(super) fn explain(bytes: &Bytes, fields: &mut Fields) -> anyhow::Result<()> {
    let signalling = match Signalling::decode(bytes) {
        Err(BinaryError::MessageType(_)) => {
            return Data::decode(bytes).map(|data| explain_data(&data, fields)).map_err(Into::into);
        }
        other => other?,
    };
    fields.part = "signalling";
    let sender = match signalling {
        Signalling::Sds(sds) => {
            fields.add("message type", "SDS SIGNALLING PAYLOAD", "describes the payload that goes with it");
            explain_common(sds.time, [sds.conversation, sds.message], &sds.application, fields);
            sds.in_reply_to
                .iter()
                .for_each(|id| fields.add("in reply to", id, "the message that this answers"));
            sds.report.iter().for_each(|request| {
                fields.add("disposition request", format!("{request:?}"), "the reports that are asked for")
            });
            sds.user_location.iter().for_each(|value| fields.add("user location", shown(value), ""));
            sds.metadata.iter().for_each(|value| fields.add("application metadata", shown(value), ""));
            sds.sender
        }
        Signalling::Notification(report) => {
            fields.add("message type", "SDS NOTIFICATION", "reports on an earlier message");
            fields.add("disposition", format!("{:?}", report.disposition), "what became of it");
            explain_common(report.time, [report.conversation, report.message], &report.application, fields);
            report.sender
        }
        Signalling::ProtectedSds | Signalling::ProtectedNotification => {
            fields.add(
                "message type",
                format!("{signalling:?}"),
                "signed or encrypted, so nothing more can be read",
            );
            None
        }
    };
    sender.iter().for_each(|sender| fields.add("sender", sender, "the MCData ID of whoever wrote this part"));
    Ok(())
}

fn explain_common(
    seconds: u64,
    [conversation, message]: [Uuid; 2],
    application: &Application,
    fields: &mut Fields,
) {
    let time = output::time(Some(Timestamp(seconds * 1000)));
    fields.add(
        "date and time",
        time.as_str().map_or_else(|| seconds.to_string(), Into::into),
        "by the sender's clock",
    );
    fields.add("conversation ID", conversation, "");
    fields.add("message ID", message, "");
    application
        .names()
        .for_each(|name| fields.add("application ID", name, "the payload is not for the user"));
}

fn explain_data(data: &Data, fields: &mut Fields) {
    fields.part = "payload";
    match data {
        Data::Opaque { length } => {
            fields.add("DATA PAYLOAD", format!("{length} bytes"), "protected, or with an unknown element")
        }
        Data::Clear(payloads) => payloads.0.iter().for_each(|payload| {
            fields.add(
                &format!("{:?}", payload.content_type),
                shown(&payload.data),
                &format!("{} bytes", payload.data.len()),
            )
        }),
    }
}

/// The start of it: as text if it is text, and otherwise in hex.
fn shown(bytes: &[u8]) -> String {
    let (start, is_cut): (String, _) = match std::str::from_utf8(bytes) {
        Ok(text) => {
            (text.chars().take(MAX_SHOWN_BYTES).collect(), text.chars().nth(MAX_SHOWN_BYTES).is_some())
        }
        Err(_) => (
            bytes.iter().take(MAX_SHOWN_BYTES / 2).map(|byte| format!("{byte:02x}")).collect(),
            bytes.len() > MAX_SHOWN_BYTES / 2,
        ),
    };
    if is_cut { start + "…" } else { start }
}
