//! Delivers a whole letter in an invitation of its own.

use std::time::Duration;

use mcdata_model::{Binding, Content, DeliveryResult, Letter, UserId};
use mcdata_msrp::SendError;
use mcdata_proto::internal::{Invitation, Particulars, SessionKind};

use super::{failed, succeeded};
use crate::{Media, content::OutboundMessage, invite::AcceptedLeg};

const RINGING_TIMEOUT: Duration = Duration::from_secs(32);

pub(super) fn result_of(outcome: &Result<(), SendError>) -> DeliveryResult {
    match outcome {
        Ok(()) => DeliveryResult::Delivered,
        Err(error) if error.is_refusal() => DeliveryResult::Refused,
        Err(_) => DeliveryResult::Unreachable,
    }
}

impl Media {
    pub(crate) async fn carry(&self, mut letter: Letter, user: &UserId, binding: Binding) -> DeliveryResult {
        let Some(Content::Sds(sds)) = letter.content.take() else { return DeliveryResult::Refused };
        let plane = sds.media_plane.clone().unwrap_or_default();
        let ringing_time = if plane.hunt_ringing_ms == 0 {
            RINGING_TIMEOUT
        } else {
            Duration::from_millis(plane.hunt_ringing_ms)
        };
        let invitation = Invitation {
            kind: SessionKind::Standalone.into(),
            user: user.into(),
            binding: Some(binding),
            about: Some((&letter).into()),
            particulars: Some(Particulars {
                key_management: plane.key_management,
                referred_by: plane.referred_by,
                ..Particulars::default()
            }),
            session_id: uuid::Uuid::new_v4().simple().to_string(),
            ..Invitation::default()
        };
        let AcceptedLeg { mut leg, port, .. } =
            match self.ring_for_sds(invitation, plane.plain, 0, ringing_time).await {
                Ok(accepted_leg) => accepted_leg,
                Err(rejection) => return DeliveryResult::of_rejection(&rejection),
            };
        let connecting = leg.connect(port);
        let deliver = async {
            let (mut writer, _) = connecting.await.map_err(|_| SendError::Closed)?;
            writer.send(&OutboundMessage::new(&sds, None, None)).await
        };
        let outcome = tokio::select! {
            biased;
            outcome = deliver => outcome,
            () = super::gone_for_good(&mut leg) => Err(SendError::Closed),
        };
        leg.hang_up(if outcome.is_ok() { succeeded() } else { failed() }).await;
        self.metrics.count_message("out");
        result_of(&outcome)
    }
}
