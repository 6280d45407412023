//! Short data and reports within a session (TS 24.582 6.3.2.3).

use std::{collections::HashSet, sync::Arc};

use mcdata_contracts::OrUnavailable;
use mcdata_model::{
    AliasId, Caller, Grant, Procedure, Proposal, Reported, Request, Target, Timestamp, UserId,
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Dispatched, event},
};

use super::SdsSession;
use crate::content::OutboundMessage;

impl SdsSession {
    /// Takes a message or a report from a member. `named` is whom its MSRP header says that it is from.
    pub(super) async fn receive(
        &self,
        sender: &Caller,
        named: Option<&UserId>,
        proposal: Proposal,
    ) -> Result<(), Denial> {
        if self.session.grant.peers_group {
            self.receive_in_peers_group(sender, named, proposal).await
        } else if proposal.request.procedure == Procedure::Report {
            self.forward_report(sender, self.in_session(sender, Procedure::Report, proposal)?).await
        } else {
            self.forward_message(sender, self.in_session(sender, Procedure::SessionMessage, proposal)?).await
        }
    }

    /// Gives a member's content the session's addressing.
    pub(super) fn in_session(
        &self,
        sender: &Caller,
        procedure: Procedure,
        mut proposal: Proposal,
    ) -> Result<Proposal, Denial> {
        proposal.check_sender(sender)?;
        let context = self.request_from(sender, procedure, proposal.request.sender_alias.take());
        Ok(proposal.within(context))
    }

    /// A request by a member, with the addressing and the urgency of the session.
    pub(super) fn request_from(
        &self,
        sender: &Caller,
        procedure: Procedure,
        alias: Option<AliasId>,
    ) -> Request {
        let session = &self.session;
        let target = match session.opening.target.group().cloned() {
            Some(group) if session.grant.peers_group && sender.is_remote() => {
                Target::Relayed { group, member: None }
            }
            Some(group) => Target::whole_group(group),
            None => {
                let (members, own) = (self.members.lock(), sender.to_client());
                let others = members.keys().filter(|client| **client != own);
                Target::of_user(others.map(|client| client.user.clone()).collect(), None)
            }
        };
        Request {
            sender_alias: alias
                .or_else(|| session.opening.sender_alias.clone().filter(|_| *sender == session.initiator)),
            indicators: self.current().letter.indicators,
            ..Request::new(session.opening.service, procedure, target)
        }
    }

    /// Has policy decide, and returns the grant with the message as the other members are to get it.
    pub(super) async fn authorise(
        &self,
        sender: &Caller,
        proposal: &Proposal,
    ) -> Result<(Grant, OutboundMessage), Denial> {
        let grant = self.media.ask(sender, &proposal.request, self.session.span.traceparent()).await?;
        let message = OutboundMessage::new(&proposal.sds, Some(&sender.user), grant.sender_alias.as_ref());
        Ok((grant, message))
    }

    async fn forward_message(&self, sender: &Caller, proposal: Proposal) -> Result<(), Denial> {
        let (grant, mut message) = self.authorise(sender, &proposal).await?;
        message.standalone = Some(self.as_standalone(sender, proposal.clone(), &grant));
        let granted: HashSet<&UserId> = grant.recipients.iter().map(|recipient| &recipient.user).collect();
        if proposal.sds.wants_reports {
            let present: HashSet<UserId> =
                self.members.lock().keys().map(|client| client.user.clone()).collect();
            let users = present.iter().filter(|user| granted.contains(user)).map(Into::into).collect();
            self.senders.insert(proposal.message_id, sender.user.clone());
            let letter = Some((&proposal.into_letter(sender, &grant, Timestamp::now())).into());
            self.record(event::Kind::Dispatched(Dispatched { letter, users })).await?;
        }
        self.send_to_others(sender, &message.into(), |user| granted.contains(user));
        Ok(())
    }

    /// It goes to the sender of the message alone: in the session, or in a MESSAGE if that user has left.
    async fn forward_report(&self, notifier: &Caller, mut proposal: Proposal) -> Result<(), Denial> {
        let sender = self.senders.get(&proposal.message_id).ok_or(Refusal::ReportUncorrelated)?;
        proposal.request.target = Target::Sender { user: sender.clone(), group: self.group().cloned() };
        // A report has no payload, whatever came with it.
        proposal.sds.payload.clear();
        let (grant, message) = self.authorise(notifier, &proposal).await?;
        let in_band = self.members.lock().keys().any(|client| client.user == sender);
        self.record(Reported { in_band, ..proposal.into_report(notifier, grant)? }.into()).await?;
        self.send_to_others(notifier, &message.into(), |user| *user == sender);
        Ok(())
    }

    pub(super) fn send_to_others(
        &self,
        sender: &Caller,
        message: &Arc<OutboundMessage>,
        is_for: impl Fn(&UserId) -> bool,
    ) {
        let (members, own) = (self.members.lock(), sender.to_client());
        let others = members.iter().filter(|(client, _)| is_for(&client.user) && **client != own);
        others.for_each(|(_, member)| member.send(message));
    }

    async fn record(&self, event: event::Kind) -> Result<(), Denial> {
        self.media.disposition.record(event, self.session.span.traceparent()).await.or_unavailable()?
    }
}
