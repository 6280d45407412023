//! Upgrading a session to emergency or imminent peril, and cancelling that (TS 24.282 9.2.4.4.5, 9.2.4.4.6).

use mcdata_contracts::{OrUnavailable, Post, keys};
use mcdata_proto::{
    Proposal, Timestamp,
    api::{Denial, Refusal},
    internal::{
        Acceptance, Action, Caller, ChangeRequest, Envelope, GroupState, Indicators, Letter,
        ListAffiliatedRequest, Rejection, Submission, Urgency, answer::Outcome,
    },
};

use super::{Conversation, name_of};

const EMERGENCY_GOES_ON: Indicators =
    Indicators { emergency: Some(true), imminent_peril: Some(false), alert: None };

/// The urgency of a session after a change, or `None` if the change changes nothing.
fn after(current: Urgency, flags: Indicators) -> Option<Urgency> {
    match (current, flags.emergency, flags.imminent_peril) {
        (Urgency::Emergency, Some(true), _) if !flags.alert() => None,
        (_, Some(true), _) => Some(Urgency::Emergency),
        (Urgency::Unspecified, _, Some(true)) => Some(Urgency::ImminentPeril),
        (Urgency::Emergency, Some(false), _) | (Urgency::ImminentPeril, _, Some(false)) => {
            Some(Urgency::Unspecified)
        }
        _ => None,
    }
}

fn urgency_of(state: &GroupState) -> Urgency {
    let marks = [(Urgency::Emergency, &state.emergency), (Urgency::ImminentPeril, &state.imminent_peril)];
    marks
        .into_iter()
        .find(|(_, mark)| mark.as_ref().is_some_and(|mark| mark.notice.is_some()))
        .map_or(Urgency::Unspecified, |(urgency, _)| urgency)
}

impl Conversation {
    pub(super) async fn change(&self, asker: &Caller, request: ChangeRequest) -> Outcome {
        self.try_change(asker, request).await.unwrap_or_else(Outcome::Denial)
    }

    async fn try_change(&self, asker: &Caller, request: ChangeRequest) -> Result<Outcome, Denial> {
        let facts = request.facts.unwrap_or_default();
        let (asked, own) = (facts.indicators.unwrap_or_default(), self.about.lock().urgency());
        // A refresh may repeat the indicators that are in force, whoever sends it.
        let is_repeat =
            own != Urgency::Unspecified && after(own, asked).is_none() && facts.claimed_urgency() == own;
        if is_repeat && (asked.emergency.is_none() || asked.imminent_peril.is_none()) {
            return Ok(Acceptance::default().into());
        }
        let _only_one = self.changing.try_lock().map_err(|_| Refusal::ChangePending)?;
        let mut context = Submission { indicators: Some(asked), ..self.facts_of(asker, facts.sender_alias) };
        if context.relayed {
            context.caller = facts.caller.or(context.caller);
        }
        let mut proposal = Proposal::bare(Action::Change).within(&context, Action::Change);
        (proposal.attachments, proposal.facts.location) = (request.attachments, facts.location);
        let grant = self.media.ask(proposal.facts.clone()).await?;
        let notice = proposal.into_letter(&grant, Timestamp::now());
        let granted = notice.indicators();

        let of_group = match self.group() {
            Some(group) => {
                urgency_of(&self.media.store.read(&keys::fanout::group_state(group)).await.or_unavailable()?)
            }
            None => Urgency::Unspecified,
        };
        if granted.imminent_peril() && own.max(of_group) == Urgency::Emergency {
            return Ok(Acceptance { correction: Some(EMERGENCY_GOES_ON), ..Acceptance::default() }.into());
        }
        // Only the peer knows the state of its group.
        let for_peer = self.session.grant.peers_group.then_some(own);
        let Some(urgency) = after(own, granted).or(after(of_group, granted)).or(for_peer) else {
            return Ok(Acceptance::default().into());
        };
        let shown = self.at_urgency(urgency, &notice);
        if self.group().is_some() {
            self.tell_the_group(notice).await?;
        }
        let answers = self.tell_members(&shown, Some(asker));
        // One to one, the upgrade needs the other's consent. A group's members are told.
        if let (None, Some(answer)) = (self.group(), answers.into_iter().next()) {
            match answer.await {
                Ok(Outcome::Acceptance(_)) => {}
                Ok(refusal) => return Ok(refusal),
                Err(_) => return Ok(Rejection::new(480, "the other user has left").into()),
            }
        }
        self.adopt(shown);
        let correction = Some(granted).filter(|granted| asked.alert() && !granted.alert());
        Ok(Acceptance { correction, ..Acceptance::default() }.into())
    }

    /// A cancellation is urgent on its way, but leaves the session with the priority of an ordinary one.
    fn at_urgency(&self, urgency: Urgency, notice: &Letter) -> Letter {
        let priority = if urgency == Urgency::Unspecified {
            &self.session.terms.ordinary_priority
        } else {
            &notice.priority
        };
        Letter { priority: priority.clone(), ..notice.clone() }
    }

    fn adopt(&self, shown: Letter) {
        let mut about = self.about.lock();
        let flags = Some(shown.indicators()).filter(|_| shown.rank().is_urgent());
        (about.indicators, about.priority, about.accepted_at) = (flags, shown.priority, shown.accepted_at);
    }

    fn tell_members(
        &self,
        notice: &Letter,
        except: Option<&Caller>,
    ) -> Vec<tokio::sync::oneshot::Receiver<Outcome>> {
        let (members, except) = (self.members.lock(), except.map(name_of));
        members
            .iter()
            .filter(|(name, _)| Some(*name) != except.as_ref())
            .map(|(_, member)| member.change(notice.clone()))
            .collect()
    }

    /// Changes the group's state, and tells the affiliated members who are not in the session (6.3.7.1.2).
    pub(super) async fn tell_the_group(&self, notice: Letter) -> Result<(), Denial> {
        let request = ListAffiliatedRequest { group: notice.group.clone() };
        let mut absent =
            self.media.policy.client().list_affiliated(request).await.or_unavailable()?.into_inner().members;
        for member in &mut absent {
            let members = self.members.lock();
            member.clients.retain(|client| !members.contains_key(&(member.user.clone(), client.clone())));
        }
        absent.retain(|member| !member.clients.is_empty());
        Ok(self
            .media
            .bus
            .post(&Envelope::new(notice, absent), self.session.span.traceparent())
            .await
            .or_unavailable()?)
    }

    /// Ends the session's emergency or imminent peril if the group's has since been cancelled outside it.
    pub(super) async fn follow_group_state(&self) {
        let about = self.about.lock().clone();
        let (true, Ok(_only_one)) = (about.rank().is_urgent(), self.changing.try_lock()) else { return };
        let Ok(state) = self.media.store.read(&keys::fanout::group_state(&about.group)).await else { return };
        let (mark, flags) = match about.urgency() {
            Urgency::Emergency => {
                (state.emergency, Indicators { emergency: Some(false), ..Indicators::default() })
            }
            _ => (state.imminent_peril, Indicators { imminent_peril: Some(false), ..Indicators::default() }),
        };
        if mark.is_some_and(|mark| mark.notice.is_none() && mark.at > about.accepted_at) {
            let shown = self.at_urgency(
                Urgency::Unspecified,
                &Letter { indicators: Some(flags), attachments: Vec::new(), ..about },
            );
            self.tell_members(&shown, None);
            self.adopt(shown);
        }
    }
}

#[cfg(test)]
mod tests {
    use Urgency::{Emergency, ImminentPeril, Unspecified as Ordinary};

    use super::*;

    #[test]
    fn a_cancellation_ends_only_what_it_names_and_peril_never_lowers_an_emergency() {
        let results = |emergency, imminent_peril| {
            [Ordinary, ImminentPeril, Emergency]
                .map(|current| after(current, Indicators { emergency, imminent_peril, alert: None }))
        };
        assert_eq!(results(Some(true), None), [Some(Emergency), Some(Emergency), None]);
        assert_eq!(results(None, Some(true)), [Some(ImminentPeril), None, None]);
        assert_eq!(results(Some(false), None), [None, None, Some(Ordinary)]);
        assert_eq!(results(None, Some(false)), [None, Some(Ordinary), None]);
    }
}
