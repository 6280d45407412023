//! Policy's answers.

use std::time::Duration;

use mcdata_proto::{
    api::Denial,
    internal::{self as proto, verdict::Outcome},
};

use super::text;
use crate::{AliasId, Grant, SessionTerms, Terms, UserId, Verdict};

impl Verdict {
    pub fn from_outcome(outcome: Outcome) -> Result<Self, Denial> {
        match outcome {
            Outcome::Grant(grant) => Ok(Self::Grant(grant.into())),
            Outcome::Redirect(holder) => Ok(Self::Redirect(UserId::new(holder))),
            Outcome::Denial(denial) => Err(denial),
        }
    }

    pub fn to_outcome(verdict: Result<Self, Denial>) -> Outcome {
        match verdict {
            Ok(Self::Grant(grant)) => Outcome::Grant(grant.into()),
            Ok(Self::Redirect(holder)) => Outcome::Redirect((&holder).into()),
            Err(denial) => Outcome::Denial(denial),
        }
    }
}

impl From<proto::Grant> for Grant {
    fn from(grant: proto::Grant) -> Self {
        Self {
            recipients: grant.recipients.into_iter().map(Into::into).collect(),
            hunt: grant.hunt,
            sender_alias: AliasId::non_empty(grant.sender_alias),
            called_alias: AliasId::non_empty(grant.called_alias),
            priority: grant.priority.unwrap_or_default().into(),
            indicators: grant.indicators.unwrap_or_default(),
            terms: grant.terms.unwrap_or_default().into(),
            organisation: grant.organisation,
            outside_group: grant.outside_group,
            session: grant.session.map(|terms| Box::new(terms.into())),
            peers_group: grant.peers_group,
            not_before: crate::Timestamp(grant.not_before),
        }
    }
}

impl From<Grant> for proto::Grant {
    fn from(grant: Grant) -> Self {
        Self {
            recipients: grant.recipients.iter().map(Into::into).collect(),
            hunt: grant.hunt,
            sender_alias: text(&grant.sender_alias),
            called_alias: text(&grant.called_alias),
            priority: Some((&grant.priority).into()),
            indicators: Some(grant.indicators),
            terms: (grant.terms != Terms::default()).then(|| grant.terms.into()),
            organisation: grant.organisation,
            outside_group: grant.outside_group,
            session: grant.session.as_deref().map(Into::into),
            peers_group: grant.peers_group,
            not_before: grant.not_before.0,
        }
    }
}

impl From<proto::SessionTerms> for SessionTerms {
    fn from(terms: proto::SessionTerms) -> Self {
        Self {
            invite_timeout: Duration::from_millis(terms.invite_timeout_ms),
            max_payload_bytes: terms.max_payload_bytes,
            undecided: terms.undecided.iter().map(UserId::new).collect(),
            tunnel_limits: terms
                .tunnel_limits
                .into_iter()
                .map(|(user, limits)| (UserId::new(user), limits))
                .collect(),
            ordinary_priority: terms.ordinary_priority.unwrap_or_default().into(),
        }
    }
}

impl From<&SessionTerms> for proto::SessionTerms {
    fn from(terms: &SessionTerms) -> Self {
        Self {
            invite_timeout_ms: terms.invite_timeout.as_millis() as u64,
            max_payload_bytes: terms.max_payload_bytes,
            undecided: terms.undecided.iter().map(Into::into).collect(),
            tunnel_limits: terms.tunnel_limits.iter().map(|(user, limits)| (user.into(), *limits)).collect(),
            ordinary_priority: Some((&terms.ordinary_priority).into()),
        }
    }
}
