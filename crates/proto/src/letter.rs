use sha2::{Digest, Sha256};

use crate::{
    Timestamp,
    internal::{
        Attachment, Envelope, FailureReason, Indicators, Letter, Notice, Recipient, Terms, Urgency,
        letter::Content,
    },
    nonce,
};

/// The order of service: urgency first, and among ordinary letters the priority level. The higher goes first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank(pub u16);

impl Rank {
    pub fn is_urgent(self) -> bool {
        self.0 > 0xFF
    }
}

impl Urgency {
    pub fn label(self) -> &'static str {
        match self {
            Self::Unspecified => "ordinary",
            Self::ImminentPeril => "imminent_peril",
            Self::Emergency => "emergency",
        }
    }
}

impl Letter {
    /// The ID of the letter that `parts` identify.
    pub fn id_from<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
        let mut digest = Sha256::new();
        for part in parts {
            digest.update((part.len() as u64).to_be_bytes());
            digest.update(part);
        }
        let mut id = format!("{:x}", digest.finalize());
        id.truncate(32);
        id
    }

    /// Unlike `id`, this differs for each re-delivery.
    pub fn delivery_id(&self) -> &str {
        if self.is_redelivery() { &self.redelivery_id } else { &self.id }
    }

    pub fn is_redelivery(&self) -> bool {
        !self.redelivery_id.is_empty()
    }

    /// Starts the letter's lifetime.
    pub fn dated(self, now: Timestamp) -> Self {
        Self { accepted_at: now.0, expires_at: now.0.saturating_add(self.terms().lifetime_ms), ..self }
    }

    pub fn urgency(&self) -> Urgency {
        self.priority.as_ref().map_or(Urgency::Unspecified, |priority| priority.urgency())
    }

    pub fn rank(&self) -> Rank {
        // Urgent letters keep their order whoever sent them, or a cancellation could overtake what it cancels.
        Rank(match self.urgency() {
            Urgency::Unspecified => {
                self.priority.as_ref().map_or(0, |priority| priority.level.min(0xFF) as u16)
            }
            urgency => (urgency as u16) << 8,
        })
    }

    pub fn terms(&self) -> Terms {
        self.terms.unwrap_or_default()
    }

    pub fn indicators(&self) -> Indicators {
        self.indicators.unwrap_or_default()
    }

    pub fn wants_reports(&self) -> bool {
        matches!(&self.content, Some(Content::Sds(sds)) if sds.wants_reports)
    }

    /// Near enough to the encoded size to bound a batch by.
    pub fn content_bytes(&self) -> usize {
        let content = match &self.content {
            Some(Content::Sds(sds)) => sds.signalling.len() + sds.payload.len(),
            Some(Content::Reports(reports)) => reports.notifications.iter().map(|report| report.len()).sum(),
            Some(Content::Notice(_)) | None => 0,
        };
        content + self.attachments.iter().map(|attachment| attachment.content.len()).sum::<usize>()
    }

    pub fn notice(&self) -> Option<&Notice> {
        match &self.content {
            Some(Content::Notice(notice)) => Some(notice),
            _ => None,
        }
    }

    /// The kind of content, as metrics name it.
    pub fn kind(&self) -> &'static str {
        match self.content {
            Some(Content::Sds(_)) => "message",
            Some(Content::Reports(_)) => "report",
            Some(Content::Notice(_)) | None => "notice",
        }
    }
}

impl Envelope {
    pub fn new(letter: Letter, recipients: Vec<Recipient>) -> Self {
        Self { letter: Some(letter), recipients, acceptance: nonce(), ..Self::default() }
    }
}

impl Indicators {
    /// Beside a declaration, `alert: false` says only that no alert is raised.
    pub fn cancels_alert(&self) -> bool {
        self.alert == Some(false) && !self.emergency() && self.imminent_peril.is_none()
    }
}

impl FailureReason {
    pub fn label(self) -> &'static str {
        match self {
            Self::Unspecified => "unknown",
            Self::Expired => "expired",
            Self::Refused => "refused",
            Self::MailboxFull => "mailbox_full",
            Self::Undelivered => "undelivered",
            Self::NotTaken => "not_taken",
        }
    }
}

impl Attachment {
    pub fn is_location(&self) -> bool {
        self.media_type == mcdata_wire::media_type::LOCATION
    }
}

impl Recipient {
    pub fn one_client(user: &str, client: &str) -> Self {
        Self { user: user.into(), clients: vec![client.into()], ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::internal::{Priority, Sds};

    fn rank(urgency: Urgency, level: u32) -> Rank {
        let priority = Priority { urgency: urgency.into(), level, ..Priority::default() };
        Letter { priority: Some(priority), ..Letter::default() }.rank()
    }

    #[test]
    fn no_priority_level_outranks_an_urgency() {
        assert!(rank(Urgency::Unspecified, 9999) < rank(Urgency::ImminentPeril, 0));
        assert_eq!(rank(Urgency::Emergency, 0), rank(Urgency::Emergency, 5));
        assert!(rank(Urgency::ImminentPeril, 255) < rank(Urgency::Emergency, 0));
        assert!(!rank(Urgency::Unspecified, 9999).is_urgent() && rank(Urgency::ImminentPeril, 0).is_urgent());
    }

    #[test]
    fn an_id_depends_on_where_its_parts_are_cut() {
        assert_ne!(Letter::id_from([&b"ab"[..], b"c"]), Letter::id_from([&b"a"[..], b"bc"]));
    }

    #[test]
    fn a_payload_is_not_shown() {
        let sds = Sds { payload: "secret".into(), ..Sds::default() };
        assert!(
            !format!("{:?}", Letter { content: Some(Content::Sds(sds)), ..Letter::default() })
                .contains("secret")
        );
    }
}
