//! Standalone short data on the media plane (TS 24.282 9.2.3), from the sender's side.
//!
//! Recipients get the bytes as they arrive, but for the last chunk. The whole message goes on the bus like any
//! other, before the sender's last 200. Fanout then has each recipient's last chunk sent, or, where a leg has
//! failed, a new invitation. So order, duplicates, mailboxes and history work as on the signalling plane.

mod carry;
mod recipient;

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use mcdata_contracts::{OrUnavailable, Post};
use mcdata_model::{Client, MediaPlane, Procedure, Proposal, Recipient, Timestamp, UserId};
use mcdata_msrp::Event;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Acceptance, Hangup, MediaEnd, Rejection, signal::Kind},
};
pub(crate) use recipient::PendingLegs;
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::timeout,
};

use crate::{
    Media,
    content::{ContentReader, Inbound, InboundMessage, OutboundMessage},
    invite::{more_informative, unreachable},
    leg::Leg,
    session::Session,
};

/// How long the sender may be silent, and how long it may stay once it has finished.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(600);
/// A BYE may overtake the last chunk, which travels on another connection.
const LAST_CHUNK_GRACE: Duration = Duration::from_secs(1);

pub(super) fn succeeded() -> Hangup {
    Hangup::new(200, "transmission succeeded")
}

pub(super) fn failed() -> Hangup {
    Hangup::new(480, "transmission failed")
}

/// What has come of the message. It is held once, however many recipients read it at their own pace.
#[derive(Default)]
struct Progress {
    /// The MSRP message that `bytes` are the start of.
    head: Option<Head>,
    bytes: Vec<u8>,
    aborts: u64,
    /// `Some(None)` when nothing will be delivered.
    outcome: Option<Option<Arc<Accepted>>>,
}

#[derive(Clone, PartialEq, Eq)]
struct Head {
    id: String,
    /// A sender may use the ID again after an abort, for other bytes.
    attempt: u64,
    content_type: String,
    total: Option<usize>,
}

struct Accepted {
    message: OutboundMessage,
    /// The whole of the MSRP message that was passed on early, if that is the one that was accepted.
    as_sent: Option<(Head, Bytes)>,
    users: HashSet<UserId>,
}

/// What a sender and its recipients share.
struct Transfer {
    session: Arc<Session>,
    plain: bool,
    progress: watch::Sender<Progress>,
}

/// A recipient's answer to its invitation, with who it is if it has a leg.
type Answer = Result<(Acceptance, Option<Client>), Rejection>;

impl Media {
    pub(crate) async fn transfer(self: &Arc<Self>, session: Arc<Session>, mut leg: Leg, offer: MediaEnd) {
        let (port, local) = match self.plane.answer(&offer, session.terms.max_payload_bytes).await {
            Ok(agreed) => agreed,
            Err(denial) => return leg.send(Kind::answer(denial)).await,
        };
        let transfer = Arc::new(Transfer {
            session: session.clone(),
            plain: port.is_plain(),
            progress: watch::Sender::default(),
        });
        let (mut recipients, mut answers) = self.invite_recipients(&transfer);
        let answer = tokio::select! {
            answer = first_acceptance(&mut answers) => answer,
            hangup = session.ended() => Err(Rejection::new(hangup.cause, &hangup.text)),
            _ = leg.left() => return transfer.settle(None),
        };
        let taker = match answer {
            Ok((callee, taker)) => {
                session.answer(&leg, local, callee).await;
                taker.filter(|_| session.grant.hunt)
            }
            Err(rejection) => return leg.send(Kind::answer(rejection)).await,
        };
        drop(answers);
        let connecting = leg.connect(port);
        let receive = async {
            if let Ok((_writer, mut reader)) = connecting.await {
                let _ = timeout(TRANSFER_TIMEOUT, self.receive(&transfer, &mut reader, taker)).await;
                transfer.settle(None);
                // The connection stays until the sender has gone; further messages are refused.
                let _ = timeout(IDLE_TIMEOUT, refuse_the_rest(&mut reader)).await;
            }
        };
        let forced = until_the_sender_leaves(&transfer, &mut leg, receive).await;
        transfer.settle(None);
        leg.hang_up(forced.unwrap_or_else(|| if transfer.is_accepted() { succeeded() } else { failed() }))
            .await;
        while recipients.join_next().await.is_some() {}
    }

    fn invite_recipients(
        self: &Arc<Self>,
        transfer: &Arc<Transfer>,
    ) -> (JoinSet<()>, mpsc::UnboundedReceiver<Answer>) {
        // Bounded by the number of recipients, each of which answers once.
        let ((answers, heard), mut tasks, session) =
            (mpsc::unbounded_channel(), JoinSet::new(), &transfer.session);
        if session.grant.hunt {
            tasks.spawn(self.clone().hunt_recipient(transfer.clone(), answers));
            return (tasks, heard);
        }
        for held in session.grant.recipients.iter().filter(|recipient| recipient.clients.is_empty()) {
            let _ =
                answers.send(Ok((Acceptance { user: (&held.user).into(), ..Acceptance::default() }, None)));
        }
        for client in session.grant.clients() {
            tasks.spawn(self.clone().serve_recipient(transfer.clone(), client, answers.clone()));
        }
        (tasks, heard)
    }

    /// Returns once a message has been accepted or refused, or the sender has gone quiet.
    async fn receive(&self, transfer: &Transfer, reader: &mut ContentReader, taker: Option<Client>) {
        while let Ok(Some(inbound)) = timeout(IDLE_TIMEOUT, reader.next()).await {
            match inbound {
                Inbound::Partial(event) => transfer.progress.send_modify(|progress| progress.note(event)),
                Inbound::Whole(whole) => {
                    let InboundMessage { proposal, as_sent, reply, .. } = *whole;
                    self.metrics.count_message("in");
                    let outcome = self.accept(transfer, proposal, as_sent, taker).await;
                    return reply.send(outcome.map(|accepted| transfer.settle(Some(accepted.into())))).await;
                }
            }
        }
    }

    async fn accept(
        &self,
        transfer: &Transfer,
        proposal: Proposal,
        as_sent: Option<(String, Bytes)>,
        taker: Option<Client>,
    ) -> Result<Accepted, Denial> {
        let session = &transfer.session;
        if proposal.request.procedure == Procedure::Report {
            return Err(Refusal::Malformed.because("a report on a standalone message goes in a SIP MESSAGE"));
        }
        let plane = MediaPlane {
            media: self.address.clone(),
            transfer_id: session.id.clone(),
            plain: transfer.plain,
            key_management: session.particulars.key_management.clone(),
            referred_by: session.particulars.referred_by.clone(),
            ..MediaPlane::default()
        };
        proposal.check_sender(&session.initiator)?;
        let mut proposal = proposal.within(session.opening.clone()).on_media_plane(plane);
        proposal.parts.clone_from(&session.about.parts);
        let mut grant = self.ask(&session.initiator, &proposal.request, session.span.traceparent()).await?;
        if let Some(taker) = taker {
            resume_hunt(&mut grant.recipients, session.grant.clients(), &taker);
            Refusal::CalledPartyUnknown.unless(!grant.recipients.is_empty())?;
        }
        let accepted = Accepted {
            message: OutboundMessage::new(&proposal.sds, None, None),
            as_sent: as_sent.and_then(|(id, body)| transfer.progress.borrow().completed_by(&id, body)),
            users: grant.recipients.iter().map(|recipient| recipient.user.clone()).collect(),
        };
        let envelope = proposal.into_envelope(&session.initiator, grant, Timestamp::now());
        self.bus.post(&envelope, session.span.traceparent()).await.or_unavailable()?;
        Ok(accepted)
    }
}

/// Orders the `holders` of an alias for fanout, which goes on with the hunt: the `taker` of the invitation is first,
/// and those that were invited before it are left out.
fn resume_hunt(
    holders: &mut Vec<Recipient>,
    in_order_of_invitation: impl Iterator<Item = Client>,
    taker: &Client,
) {
    let passed_over: HashSet<Client> = in_order_of_invitation.take_while(|client| client != taker).collect();
    holders.retain(|holder| !holder.each_client().any(|client| passed_over.contains(&client)));
    holders.sort_by_key(|holder| !holder.each_client().any(|client| client == *taker));
}

impl Transfer {
    /// Only the first outcome counts.
    fn settle(&self, outcome: Option<Arc<Accepted>>) {
        self.progress.send_if_modified(|progress| {
            progress.outcome.is_none() && progress.outcome.replace(outcome).is_none()
        });
    }

    fn is_accepted(&self) -> bool {
        matches!(self.progress.borrow().outcome, Some(Some(_)))
    }
}

impl Progress {
    /// Recipients must end up with exactly the bytes that policy has seen.
    fn completed_by(&self, id: &str, body: Bytes) -> Option<(Head, Bytes)> {
        let head = self.head.as_ref().filter(|head| head.id == id && body.starts_with(&self.bytes))?;
        Some((head.clone(), body))
    }

    /// Only a multipart message is passed on early, since it alone is all that will be delivered.
    fn note(&mut self, event: Event) {
        match event {
            Event::Progress { id, content_type, total, bytes } => {
                if content_type.to_ascii_lowercase().starts_with("multipart/") {
                    self.head.get_or_insert(Head {
                        id: id.clone(),
                        attempt: self.aborts,
                        content_type,
                        total,
                    });
                }
                if self.head.as_ref().is_some_and(|head| head.id == id) {
                    self.bytes.extend_from_slice(&bytes);
                }
            }
            Event::Aborted { id } if self.head.as_ref().is_some_and(|head| head.id == id) => {
                (self.head, self.bytes, self.aborts) = (None, Vec::new(), self.aborts + 1);
            }
            _ => {}
        }
    }
}

async fn first_acceptance(answers: &mut mpsc::UnboundedReceiver<Answer>) -> Answer {
    let mut best = unreachable();
    while let Some(answer) = answers.recv().await {
        match answer {
            Ok(acceptance) => return Ok(acceptance),
            Err(rejection) => best = more_informative(best, rejection),
        }
    }
    Err(best)
}

/// Returns the reason if the session was ended from outside.
async fn until_the_sender_leaves(
    transfer: &Transfer,
    leg: &mut Leg,
    receive: impl Future<Output = ()>,
) -> Option<Hangup> {
    let mut receive = std::pin::pin!(receive);
    tokio::select! {
        () = &mut receive => None,
        hangup = transfer.session.ended() => Some(hangup),
        hangup = leg.left() => {
            if hangup.cause == 200 && transfer.progress.borrow().outcome.is_none() {
                let _ = timeout(LAST_CHUNK_GRACE, receive).await;
            }
            None
        }
    }
}

/// A recipient's BYE may overtake its last response, which travels on another connection.
async fn gone_for_good(leg: &mut Leg) {
    leg.left().await;
    tokio::time::sleep(LAST_CHUNK_GRACE).await;
}

async fn refuse_the_rest(reader: &mut ContentReader) {
    while let Some(inbound) = reader.next().await {
        if let Inbound::Whole(whole) = inbound {
            whole.reply.send(Err(Refusal::Malformed.because("a standalone transfer has one message"))).await;
        }
    }
}
