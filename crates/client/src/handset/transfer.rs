//! Standalone short data on the media plane (TS 24.282 9.2.3.2), in both directions.

use std::{sync::Arc, time::Duration};

use mcdata_msrp::{Event, Receiver, Responder};
use mcdata_sip::{
    Incoming, Reason, Status, random_token,
    sdp::{Direction, Sdp},
};
use mcdata_wire::{
    Service,
    multipart::Body,
    xml::{Info, RequestType},
};
use tokio::{sync::mpsc, time::timeout};

use super::{
    Handset, Opened, Received, Sent, Shared, Step,
    call::{Answered, sdp_in},
    media_plane::Port,
    receive::{Unanswered, reply},
    send::parts_of,
};
use crate::{Error, Message};

/// Progress is told after each step of this.
const STEP_BYTES: usize = 64 * 1024;
const INCOMING_TIMEOUT: Duration = Duration::from_secs(900);

impl Handset {
    /// Sends a message of any size. `progress` is told how many bytes of its data have left.
    pub async fn transfer(&self, message: &Message, progress: impl Fn(u64)) -> Result<Sent, Error> {
        let parts = Body(parts_of(message)?);
        let (content_type, content) = parts.encode(&random_token());
        let data_bytes: usize = message.payload.0.iter().map(|payload| payload.data.len()).sum();
        let port = self.shared.plane.offer(Direction::SendOnly);
        let body = self.opening(&message.into(), [RequestType::OneToOneSds, RequestType::GroupSds]);
        let Answered { call, sdp, .. } = match self.invite(Service::Sds, port.media(), body).await? {
            Opened::Open(placed) => placed,
            Opened::Redirected(holder) => return Ok(Sent::Redirected(holder)),
        };
        let send = async {
            let (sender, _receiver) = port.connect(&sdp).await?;
            self.shared.observe(Step::Spoke(&parts));
            let mut outgoing = sender.begin(&content_type, Some(content.len()));
            let mut steps = content.chunks(STEP_BYTES).map(|step| content.slice_ref(step));
            let last = steps.next_back().unwrap_or_default();
            for step in steps {
                outgoing.write(step).await?;
                progress(outgoing.sent().min(data_bytes) as u64);
            }
            outgoing.finish(last).await?;
            progress(data_bytes as u64);
            Ok::<_, Error>(sender)
        };
        // The connection stays until the BYE has been answered.
        let outcome = tokio::select! {
            biased;
            outcome = send => outcome,
            reason = call.ended() => return Err(Error::Ended(reason)),
        };
        let (cause, text) =
            if outcome.is_ok() { (200, "transmission succeeded") } else { (480, "transmission failed") };
        call.hang_up(Reason::new(cause, text)).await;
        outcome.map(|_| Sent::Accepted)
    }
}

/// The chunk that completed a message. Unanswered, it has the server try again, as a MESSAGE would.
pub(super) struct LastChunk(Option<Responder>);

impl LastChunk {
    pub(super) fn answer(mut self, status: Status) {
        match (status.0, self.0.take()) {
            (200..300, Some(responder)) => responder.send(200, "OK"),
            (408 | 480 | 486 | 500..600, responder) => self.0 = responder,
            (_, responder) => {
                responder.into_iter().for_each(|responder| responder.send(403, status.phrase()))
            }
        }
    }
}

impl Drop for LastChunk {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|responder| responder.send(408, "Try again later"));
    }
}

/// Accepts an INVITE, and puts the message that follows it among the unread.
pub(super) fn take(
    shared: &Arc<Shared>,
    incoming: Incoming,
    info: Info,
    mut body: Body,
    unread: &mpsc::Sender<Received>,
) {
    let Ok(permit) = shared.transfer_permits.clone().try_acquire_owned() else {
        return reply(shared, incoming.responder, Status::TEMPORARILY_UNAVAILABLE);
    };
    let agree = |offer: Sdp| Some((shared.plane.answer(&offer, Direction::RecvOnly).ok()?, offer));
    let Some((port, offer)) = sdp_in(&body).ok().and_then(agree) else {
        return reply(shared, incoming.responder, Status::NOT_ACCEPTABLE_HERE);
    };
    let (request, shared, unread) = (incoming.request.clone(), shared.clone(), unread.clone());
    let call = shared.accept(incoming, &offer.answer(port.media()), None);
    tokio::spawn(async move {
        let receive = async {
            if let Some((parts, chunk, mut receiver)) = whole_message(port, &offer).await {
                shared.observe(Step::Heard(info.calling_user.as_ref(), &parts));
                body.0.extend(parts.0);
                if let Ok(slot) = unread.try_reserve() {
                    Received { request, info, body, unanswered: Some(Unanswered::Msrp(chunk)) }
                        .deliver(&shared, slot);
                }
                while receiver.next().await.is_some() {}
            }
            call.after_failure().await;
        };
        tokio::select! {
            _ = timeout(INCOMING_TIMEOUT, receive) => {}
            _ = call.ended() => {}
            () = unread.closed() => {}
        }
        drop(permit);
    });
}

async fn whole_message(port: Port, offer: &Sdp) -> Option<(Body, LastChunk, Receiver)> {
    let (_, mut receiver) = port.connect(offer).await.ok()?;
    loop {
        if let Event::Message(message) = receiver.next().await? {
            match Body::parse(Some(&message.content_type), &message.body) {
                Ok(parts) => return Some((parts, LastChunk(Some(message.responder)), receiver)),
                Err(_) => message.responder.send(400, "Bad Request"),
            }
        }
    }
}
