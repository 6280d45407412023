//! Delivers a whole letter in an invitation of its own.

use std::time::Duration;

use mcdata_msrp::SendError;
use mcdata_proto::internal::{
    Binding, Handover, Invitation, Letter, Particulars, SessionKind, letter::Content,
};

use super::{failed, succeeded};
use crate::{Media, content::Speech, ringing::Joined};

const RINGING_TIMEOUT: Duration = Duration::from_secs(32);

pub(super) fn handover_of(outcome: &Result<(), SendError>) -> Handover {
    match outcome {
        Ok(()) => Handover::Delivered,
        // These say that the session or a relay failed, not that the message is unwanted.
        Err(SendError::Refused { status: 408 | 481 | 506, .. } | SendError::Closed | SendError::Timeout) => {
            Handover::Unreachable
        }
        Err(SendError::Refused { .. }) => Handover::Refused,
    }
}

impl Media {
    pub(crate) async fn carry(&self, mut letter: Letter, user: String, binding: Binding) -> Handover {
        let Some(Content::Sds(sds)) = letter.content.take() else { return Handover::Refused };
        let plane = sds.media_plane.unwrap_or_default();
        let invitation = Invitation {
            kind: SessionKind::Standalone.into(),
            user,
            binding: Some(binding),
            about: Some(letter),
            particulars: Some(Particulars { key_management: plane.key_management, ..Particulars::default() }),
            session_id: uuid::Uuid::new_v4().simple().to_string(),
            ..Invitation::default()
        };
        let Joined { mut leg, port, .. } =
            match self.ring_for_sds(invitation, plane.plain, 0, RINGING_TIMEOUT).await {
                Ok(joined) => joined,
                Err(rejection) => return rejection.handover(),
            };
        let connecting = leg.connect(port);
        let deliver = async {
            let (mut outlet, _) = connecting.await.map_err(|_| SendError::Closed)?;
            outlet.send(&Speech::new(&sds.signalling, &sds.payload, "", "")).await
        };
        let outcome = tokio::select! {
            biased;
            outcome = deliver => outcome,
            () = super::gone_for_good(&mut leg) => Err(SendError::Closed),
        };
        leg.hang_up(if outcome.is_ok() { succeeded() } else { failed() }).await;
        self.metrics.count_message("out");
        handover_of(&outcome)
    }
}
