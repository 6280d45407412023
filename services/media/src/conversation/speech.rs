//! Short data and reports within a session (TS 24.582 6.3.2.3).

use std::{collections::HashSet, sync::Arc};

use mcdata_contracts::OrUnavailable;
use mcdata_proto::{
    Proposal, Timestamp,
    api::{Denial, Refusal},
    internal::{Action, Addressing, Caller, Dispatched, Reported, Submission, event},
};

use super::Conversation;
use crate::content::Speech;

impl Conversation {
    pub(super) async fn hear(
        &self,
        speaker: &Caller,
        named: &str,
        mut proposal: Proposal,
    ) -> Result<(), Denial> {
        if self.session.grant.peers_group {
            return self.pass_through(speaker, named, proposal).await;
        }
        let is_report = proposal.facts.action() == Action::Report;
        let facts = self.facts_of(speaker, std::mem::take(&mut proposal.facts.sender_alias));
        let mut proposal = proposal.within(&facts, if is_report { Action::Report } else { Action::Speak });
        proposal.sign(speaker, self.session.span.traceparent())?;
        if is_report {
            self.pass_report_on(speaker, proposal).await
        } else {
            self.pass_message_on(speaker, proposal).await
        }
    }

    /// The addressing of anything that `speaker` sends in this session.
    pub(super) fn facts_of(&self, speaker: &Caller, alias: String) -> Submission {
        let opening = &self.session.opening;
        let is_initiator = opening.caller.as_ref() == Some(speaker);
        let others = || {
            self.members
                .lock()
                .keys()
                .filter(|(user, client)| (user, client) != (&speaker.user, &speaker.client))
                .map(|(user, _)| user.clone())
                .collect()
        };
        Submission {
            caller: Some(speaker.clone()),
            addressing: if opening.group.is_empty() { Addressing::User } else { Addressing::Group }.into(),
            relayed: self.session.grant.peers_group && speaker.is_remote(),
            group: opening.group.clone(),
            targets: if opening.group.is_empty() { others() } else { Vec::new() },
            sender_alias: if alias.is_empty() && is_initiator { opening.sender_alias.clone() } else { alias },
            indicators: self.about.lock().indicators,
            ..Submission::default()
        }
    }

    async fn pass_message_on(&self, speaker: &Caller, proposal: Proposal) -> Result<(), Denial> {
        let grant = self.media.ask(proposal.facts.clone()).await?;
        let speech = Arc::new(Speech::new(
            &proposal.sds.signalling,
            &proposal.sds.payload,
            &speaker.user,
            &grant.sender_alias,
        ));
        let granted: HashSet<&str> =
            grant.recipients.iter().map(|recipient| recipient.user.as_str()).collect();
        if proposal.sds.wants_reports {
            let present: HashSet<String> = self
                .members
                .lock()
                .keys()
                .map(|(user, _)| user.clone())
                .filter(|user| granted.contains(user.as_str()))
                .collect();
            self.senders.insert(proposal.message_id, speaker.user.clone());
            let letter = Some(proposal.into_letter(&grant, Timestamp::now()));
            self.record(event::Kind::Dispatched(Dispatched { letter, users: present.into_iter().collect() }))
                .await?;
        }
        self.tell(speaker, &speech, |user| granted.contains(user));
        Ok(())
    }

    /// It goes to the sender of the message alone: in the session, or in a MESSAGE if that user has left.
    async fn pass_report_on(&self, speaker: &Caller, mut proposal: Proposal) -> Result<(), Denial> {
        let sender = self.senders.get(&proposal.message_id).ok_or(Refusal::ReportUncorrelated)?;
        proposal.facts.targets = vec![sender.clone()];
        let grant = self.media.ask(proposal.facts.clone()).await?;
        let speech = Arc::new(Speech::new(
            &proposal.sds.signalling,
            &Default::default(),
            &speaker.user,
            &grant.sender_alias,
        ));
        let in_band = self.members.lock().keys().any(|(user, _)| *user == sender);
        self.record(event::Kind::Reported(Reported { in_band, ..proposal.into_report(grant) })).await?;
        self.tell(speaker, &speech, |user| user == sender);
        Ok(())
    }

    pub(super) fn tell(&self, speaker: &Caller, speech: &Arc<Speech>, is_for: impl Fn(&str) -> bool) {
        let members = self.members.lock();
        let listeners = members
            .iter()
            .filter(|((user, client), _)| is_for(user) && (user, client) != (&speaker.user, &speaker.client));
        listeners.for_each(|(_, member)| member.tell(speech));
    }

    async fn record(&self, event: event::Kind) -> Result<(), Denial> {
        self.media.disposition.record(event, self.session.span.traceparent()).await.or_unavailable()?
    }
}
