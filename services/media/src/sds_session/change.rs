//! Upgrading a session to emergency or imminent peril, and cancelling that (TS 24.282 9.2.4.4.5, 9.2.4.4.6).

use std::sync::Arc;

use mcdata_contracts::{OrUnavailable, Post, keys};
use mcdata_model::{
    Caller, Content, Envelope, GroupId, Indicators, Letter, LetterId, Notice, NoticeKind, Procedure,
    Proposal, Recipient, Request, Submitted, Timestamp, Urgency,
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{
        Acceptance, ChangeRequest, GroupState, ListAffiliatedRequest, Mark, Rejection, answer::Outcome,
    },
};
use tokio::sync::oneshot;

use super::SdsSession;

const EMERGENCY_GOES_ON: Indicators =
    Indicators { emergency: Some(true), imminent_peril: Some(false), alert: None };

/// What an invitation or a change tells a client.
pub(super) struct Announcement {
    /// Who is calling, and how urgently.
    pub(super) letter: Letter,
    /// The notice that a client has heard once it accepts. Only a group of this server has one.
    pub(super) notice: Option<Arc<Letter>>,
}

/// The urgency of a session after a change, or `None` if the change changes nothing.
fn after(current: Urgency, flags: Indicators) -> Option<Urgency> {
    match (current, flags.emergency, flags.imminent_peril) {
        (Urgency::Emergency, Some(true), _) if !flags.alert() => None,
        (_, Some(true), _) => Some(Urgency::Emergency),
        (Urgency::Ordinary, _, Some(true)) => Some(Urgency::ImminentPeril),
        (Urgency::Emergency, Some(false), _) | (Urgency::ImminentPeril, _, Some(false)) => {
            Some(Urgency::Ordinary)
        }
        _ => None,
    }
}

fn urgency_of(state: &GroupState) -> Urgency {
    let marks = [(Urgency::Emergency, &state.emergency), (Urgency::ImminentPeril, &state.imminent_peril)];
    marks
        .into_iter()
        .find(|(_, mark)| mark.as_ref().is_some_and(Mark::is_in_force))
        .map_or(Urgency::Ordinary, |(urgency, _)| urgency)
}

impl Announcement {
    /// What later invitations say, once the session has made `change`.
    fn after(&self, change: &Self) -> Self {
        let is_urgent = change.letter.rank().is_urgent();
        let mut indicators = if is_urgent { change.letter.indicators } else { Indicators::default() };
        // An invitation is from the initiator, so another member's alert would seem to be the initiator's.
        if change.letter.sender != self.letter.sender {
            indicators.alert = indicators.alert.map(|_| false);
        }
        let notice = change.notice.as_deref().filter(|_| is_urgent);
        Self {
            letter: Letter {
                indicators,
                priority: change.letter.priority.clone(),
                accepted_at: change.letter.accepted_at,
                ..self.letter.clone()
            },
            notice: notice.map(|notice| Letter { indicators, ..notice.clone() }.into()),
        }
    }
}

impl SdsSession {
    /// Carries out a member's request for a change, and returns the answer to it.
    pub(super) async fn change(&self, asker: &Caller, request: ChangeRequest) -> Outcome {
        self.try_change(asker, request).await.unwrap_or_else(Outcome::Denial)
    }

    async fn try_change(&self, asker: &Caller, change: ChangeRequest) -> Result<Outcome, Denial> {
        let Submitted { caller: named, request, .. } = change.facts.unwrap_or_default().try_into()?;
        let (asked, own) = (request.indicators, self.current().letter.priority.urgency);
        // A refresh may repeat the indicators that are in force, whoever sends it.
        let is_repeat =
            own != Urgency::Ordinary && after(own, asked).is_none() && request.claimed_urgency() == own;
        if is_repeat && (asked.emergency.is_none() || asked.imminent_peril.is_none()) {
            return Ok(Acceptance::default().into());
        }
        let _only_one = self.changing.try_lock().map_err(|_| Refusal::ChangePending)?;
        let context = self.request_from(asker, Procedure::Change, request.sender_alias);
        // Only the peer that controls the group is believed about whom a change is from.
        let caller = named.as_ref().filter(|_| context.target.is_relayed()).unwrap_or(asker);
        let mut proposal =
            Proposal::new(Request { indicators: asked, location: request.location, ..context });
        proposal.parts = change.attachments.into_iter().map(Into::into).collect();
        let grant = self.media.ask(caller, &proposal.request, self.session.span.traceparent()).await?;
        let notice = proposal.into_letter(caller, &grant, Timestamp::now());
        let granted = notice.indicators;

        let of_group = match self.group() {
            Some(group) => urgency_of(
                &self.media.store.read(&keys::fanout::group_state(group.as_str())).await.or_unavailable()?,
            ),
            None => Urgency::Ordinary,
        };
        if granted.imminent_peril() && own.max(of_group) == Urgency::Emergency {
            return Ok(Acceptance { correction: Some(EMERGENCY_GOES_ON), ..Acceptance::default() }.into());
        }
        // Only the peer knows the state of its group.
        let for_peer = self.session.grant.peers_group.then_some(own);
        let Some(urgency) = after(own, granted).or(after(of_group, granted)).or(for_peer) else {
            return Ok(Acceptance::default().into());
        };
        let change = self.announcement(urgency, notice);
        if let Some(notice) = &change.notice {
            // A group's members are told, and are not asked.
            self.publish_notice(notice, asker).await?;
            self.adopt(&change);
            self.send_change(&change, Some(asker));
        } else {
            if let Some(answer) = self.send_change(&change, Some(asker)).into_iter().next() {
                match answer.await {
                    Ok(Outcome::Acceptance(_)) => {}
                    Ok(refusal) => return Ok(refusal),
                    Err(_) => return Ok(Rejection::new(480, "the other user has left").into()),
                }
            }
            self.adopt(&change);
        }
        let correction = Some(granted).filter(|granted| asked.alert() && !granted.alert());
        Ok(Acceptance { correction, ..Acceptance::default() }.into())
    }

    /// What the members are told of a change that leaves the session at `urgency`. A cancellation is urgent on its
    /// way, but leaves the session with the priority of an ordinary one.
    fn announcement(&self, urgency: Urgency, notice: Letter) -> Arc<Announcement> {
        let priority = if urgency == Urgency::Ordinary {
            &self.session.terms.ordinary_priority
        } else {
            &notice.priority
        };
        let letter = Letter { priority: priority.clone(), ..notice.clone() };
        Arc::new(Announcement { letter, notice: self.group().map(|_| notice.into()) })
    }

    fn adopt(&self, change: &Announcement) {
        let mut current = self.current.lock();
        *current = current.after(change).into();
    }

    /// Returns where each member's answer will come.
    fn send_change(
        &self,
        change: &Arc<Announcement>,
        except: Option<&Caller>,
    ) -> Vec<oneshot::Receiver<Outcome>> {
        let (members, except) = (self.members.lock(), except.map(Caller::to_client));
        let others = members.iter().filter(|(client, _)| Some(*client) != except.as_ref());
        others.map(|(_, member)| member.change(change)).collect()
    }

    /// Has fanout change the group's state, and tell the affiliated clients that do not hear of it in the session
    /// (6.3.7.1.2).
    pub(super) async fn publish_notice(&self, notice: &Letter, asker: &Caller) -> Result<(), Denial> {
        let request =
            ListAffiliatedRequest { group: notice.group.as_ref().map(Into::into).unwrap_or_default() };
        let affiliated =
            self.media.policy.client().list_affiliated(request).await.or_unavailable()?.into_inner();
        let (mut envelope, asker) = (Envelope::new(notice.clone(), Vec::new()), asker.to_client());
        for user in affiliated.members.into_iter().map(Recipient::from) {
            let members = self.members.lock();
            let (invited, outside): (Vec<_>, Vec<_>) = user
                .each_client()
                .filter(|client| *client != asker)
                .partition(|client| members.contains_key(client));
            for (list, clients) in [(&mut envelope.invited, invited), (&mut envelope.recipients, outside)] {
                if !clients.is_empty() {
                    list.push(Recipient::new(
                        user.user.clone(),
                        clients.into_iter().map(|client| client.id).collect(),
                    ));
                }
            }
        }
        self.media.bus.post(&envelope, self.session.span.traceparent()).await.or_unavailable()
    }

    /// Ends the session's emergency or imminent peril if the group's has since been cancelled outside it.
    pub(super) async fn follow_group_state(&self, group: &GroupId) {
        if !self.current().letter.rank().is_urgent() {
            return;
        }
        let Ok(_only_one) = self.changing.try_lock() else { return };
        let about = &self.current().letter;
        let Ok(state) = self.media.store.read(&keys::fanout::group_state(group.as_str())).await else {
            return;
        };
        let (mark, indicators) = match about.priority.urgency {
            Urgency::Emergency => {
                (state.emergency, Indicators { emergency: Some(false), ..Indicators::default() })
            }
            Urgency::ImminentPeril => {
                (state.imminent_peril, Indicators { imminent_peril: Some(false), ..Indicators::default() })
            }
            Urgency::Ordinary => return,
        };
        let cancelled_at = mark.and_then(|mark| mark.cancelled_at());
        let Some(at) = cancelled_at.filter(|at| *at > about.accepted_at) else { return };
        // It is a notice of the state, so the record of who has heard it changes nothing.
        let notice = Letter {
            id: LetterId::digest([about.id.as_str().as_bytes(), &at.0.to_be_bytes()]),
            content: Some(Content::Notice(Notice {
                kind: NoticeKind::State,
                originated_by: None,
                as_of: Some(at),
            })),
            indicators,
            parts: Vec::new(),
            ..about.clone()
        };
        let change = self.announcement(Urgency::Ordinary, notice.dated(at));
        self.adopt(&change);
        self.send_change(&change, None);
    }
}

#[cfg(test)]
mod tests {
    use Urgency::{Emergency, ImminentPeril, Ordinary};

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
