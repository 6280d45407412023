//! A session in a group that a peer controls. It has two members, our user's client and the peer, which judges what
//! is sent and passes it to everyone else.

use std::{sync::Arc, time::Duration};

use mcdata_model::{Caller, Procedure, Proposal, UserId};
use mcdata_msrp::SendError;
use mcdata_proto::api::{Denial, Refusal};
use tokio::time::timeout;

use super::SdsSession;
use crate::content::OutboundMessage;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

impl SdsSession {
    /// `named` is whom the member says that it is from, which only the peer is believed about.
    pub(super) async fn receive_in_peers_group(
        &self,
        member: &Caller,
        named: Option<&UserId>,
        proposal: Proposal,
    ) -> Result<(), Denial> {
        if member.is_remote() {
            let message = OutboundMessage::new(&proposal.sds, named, proposal.request.sender_alias.as_ref());
            self.send_to_others(member, &message.into(), |_| true);
            return Ok(());
        }
        // The peer matches a report to its message, so only the notifier's alias is decided here.
        let is_report = proposal.request.procedure == Procedure::Report;
        let procedure = if is_report { Procedure::ShowAlias } else { Procedure::SessionMessage };
        let (_, message) = self.authorise(member, &self.in_session(member, procedure, proposal)?).await?;
        let message = Arc::new(message);
        self.send_to_others(member, &message, |_| true);
        match timeout(ANSWER_TIMEOUT, message.first_answer.wait()).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(SendError::Refused { comment, .. })) => Err(Denial::from_text(comment)),
            _ => Err(Refusal::Unavailable.because("the group's server did not answer")),
        }
    }
}
