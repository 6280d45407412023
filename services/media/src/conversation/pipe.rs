//! A session in a group that a peer controls. It has two members, our user's client and the peer, which judges what
//! is said and passes it to everyone else.

use std::{sync::Arc, time::Duration};

use mcdata_msrp::SendError;
use mcdata_proto::{
    Proposal,
    api::{Denial, Refusal},
    internal::{Action, Caller},
};
use tokio::time::timeout;

use super::Conversation;
use crate::content::Speech;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

impl Conversation {
    /// `named` is whom the member says that it is from, which only the peer is believed about.
    pub(super) async fn pass_through(
        &self,
        member: &Caller,
        named: &str,
        mut proposal: Proposal,
    ) -> Result<(), Denial> {
        let alias = std::mem::take(&mut proposal.facts.sender_alias);
        if member.is_remote() {
            let speech = Speech::new(&proposal.sds.signalling, &proposal.sds.payload, named, &alias);
            self.tell(member, &Arc::new(speech), |_| true);
            return Ok(());
        }
        let action =
            if proposal.facts.action() == Action::Report { Action::ShowAlias } else { Action::Speak };
        let mut proposal = proposal.within(&self.facts_of(member, alias), action);
        proposal.sign(member, self.session.span.traceparent())?;
        let grant = self.media.ask(proposal.facts).await?;
        let speech =
            Speech::new(&proposal.sds.signalling, &proposal.sds.payload, &member.user, &grant.sender_alias);
        let speech = Arc::new(speech);
        self.tell(member, &speech, |_| true);
        match timeout(ANSWER_TIMEOUT, speech.first_answer.wait()).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(SendError::Refused { comment, .. })) => Err(Denial::from_text(comment)),
            _ => Err(Refusal::Unavailable.because("the group's server did not answer")),
        }
    }
}
