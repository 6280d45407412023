//! The life of a bridge in this process: what it waits for, and how it ends or lets go.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use futures::future::{BoxFuture, OptionFuture};
use mcdata_model::Letter;
use mcdata_proto::internal::{Change, DialogOwner, Hangup, change::Direction, signal::Kind};
use mcdata_sip::{Flow, Reason, Response};
use tokio::time::{sleep, timeout};

use super::{
    bridge::{Bridge, End, Movable},
    changes::outcome_of,
    replies::CallReplies,
    table::Entry,
    whereabouts::{Departure, Locator},
};
use crate::{
    session::{Legs, logged_off, media_lost, server_stopping, unknown_change},
    shutdown::Shutdown,
    sip::dialog_owners::{DialogId, DialogOwners},
};

/// How long a BYE is waited for when it cannot be sent again elsewhere.
const BYE_WAIT: Duration = Duration::from_secs(1);
/// A call's owner is stored for this long, and again three times as often. That outlasts the longest wait for a client.
const LISTING_LIFETIME: Duration = Duration::from_secs(900);
const LISTING_RETRY: Duration = Duration::from_secs(1);

/// What every call of this process uses.
pub(crate) struct CallContext {
    pub(crate) replies: CallReplies,
    pub(crate) locator: Locator,
    pub(crate) owners: DialogOwners,
    pub(crate) legs: Arc<Legs>,
    pub(crate) shutdown: Shutdown,
    /// A process that stops then ends its calls, which no other could resume.
    pub(crate) media_stops_too: bool,
}

impl Bridge {
    pub(super) async fn run(mut self, context: &CallContext, entry: &mut Entry) {
        let (counted, id) = (context.legs.count(), entry.id.clone());
        let (client, owner) = (self.client.clone(), self.owner());
        let is_listed = owner.is_some();
        let is_ended_here = async {
            let Some(owner) = owner else { return End::ByIngress(context.legs.must_end(&client).await) };
            context.shutdown.token().run_until_cancelled(keep_listed(&context.owners, &id, owner)).await;
            if context.media_stops_too { End::ByIngress(server_stopping()) } else { End::Released }
        };
        let end = tokio::select! {
            end = self.pass_signals(&context.replies, entry) => end,
            end = is_ended_here => end,
        };
        drop(counted);
        if self.finish(end, &context.shutdown, entry).await && is_listed {
            context.owners.remove(&id).await;
        }
    }

    async fn pass_signals(&mut self, replies: &CallReplies, entry: &mut Entry) -> End {
        let (mut asked, mut asked_of_client) = (None, None::<BoxFuture<Option<Response>>>);
        let mut state = self.call.state();
        state.mark_changed();
        loop {
            let (flow, can_move) = (self.flow.clone(), self.movable.is_some());
            let end = tokio::select! {
                biased;
                Ok(()) = state.changed(), if can_move => {
                    self.save().await;
                    None
                }
                event = self.call.next() => self.on_event(event, &mut asked, replies).await,
                Some(incoming) = entry.next_request() => {
                    self.move_with(incoming);
                    None
                }
                signal = self.stream.next() => match signal {
                    Some(Kind::Answer(answer)) => self.on_answer(asked.take(), answer.outcome, replies).await,
                    Some(Kind::Change(Change { direction: Some(Direction::Notice(notice)) })) => {
                        match (Letter::try_from(notice), self.hurry().await) {
                            (_, Some(departure)) => return end_after(departure),
                            (Ok(notice), None) => {
                                asked_of_client = Some(Box::pin(self.call.modify(self.change_content(&notice, replies))));
                            }
                            (Err(_), None) => self.answer_media(unknown_change().into()).await,
                        }
                        None
                    }
                    Some(Kind::Hangup(hangup)) => Some(End::ByMedia(hangup)),
                    Some(Kind::Superseded(_)) => Some(End::Released),
                    Some(_) => None,
                    None => Some(End::ByIngress(media_lost())),
                },
                Some(response) = OptionFuture::from(asked_of_client.as_mut()) => {
                    asked_of_client = None;
                    self.answer_media(outcome_of(response)).await;
                    None
                }
                () = flow.closed(), if can_move => Some(End::Released),
                departure = departure(&mut self.movable, &flow) => {
                    // A request that is in hand is answered first.
                    Some(end_after(departure)).filter(|_| departure == Departure::LoggedOff || asked.is_none())
                }
            };
            if let Some(end) = end {
                return end;
            }
        }
    }

    /// Returns whether the call is over.
    async fn finish(mut self, end: End, shutdown: &Shutdown, entry: &mut Entry) -> bool {
        let end = match end {
            End::ByMedia(_) if self.hurry().await == Some(Departure::Moved) => End::Released,
            end => end,
        };
        let reason = |hangup: &Hangup| Reason::new(hangup.cause as u16, &hangup.text);
        match end {
            End::Released => {
                self.save().await;
                self.call.release();
                return false;
            }
            End::Over(hangup) => self.stream.send(Kind::Hangup(hangup)).await,
            End::ByMedia(hangup) if self.movable.is_some() => {
                let Self { call, mut stream, flow, mut movable, .. } = self;
                let mut bye = pin!(call.hang_up(reason(&hangup)));
                // If this process lets go first, the media service has the next holder send the BYE.
                let is_over = tokio::select! {
                    biased;
                    is_answered = &mut bye => is_answered,
                    Some(incoming) = entry.next_request() => {
                        entry.put_back(incoming);
                        false
                    }
                    () = flow.closed() => false,
                    departure = departure(&mut movable, &flow) => departure == Departure::LoggedOff,
                    signal = stream.next() => {
                        // The process may be about to stop, with the media service.
                        let _ = timeout(BYE_WAIT, bye).await;
                        signal.is_none()
                    }
                    () = async { shutdown.begun().await; sleep(BYE_WAIT).await } => false,
                };
                if is_over {
                    stream.send(Kind::Hangup(hangup)).await;
                }
                return is_over;
            }
            End::ByMedia(hangup) | End::ByIngress(hangup) => {
                self.stream.send(Kind::Hangup(hangup.clone())).await;
                drop(self.stream);
                let _ = timeout(BYE_WAIT, self.call.hang_up(reason(&hangup))).await;
            }
        }
        true
    }
}

/// Keeps a call's owner in the store. It never returns.
async fn keep_listed(owners: &DialogOwners, id: &DialogId, owner: DialogOwner) {
    loop {
        let is_stored = owners.put(id, owner.clone(), LISTING_LIFETIME).await.is_ok();
        sleep(if is_stored { LISTING_LIFETIME / 3 } else { LISTING_RETRY }).await;
    }
}

/// Never resolves for a call that cannot move.
async fn departure(movable: &mut Option<Movable>, flow: &Flow) -> Departure {
    match movable {
        Some(movable) => movable.whereabouts.departure(flow).await,
        None => pending().await,
    }
}

fn end_after(departure: Departure) -> End {
    match departure {
        Departure::Moved => End::Released,
        Departure::LoggedOff => End::ByIngress(logged_off()),
    }
}
