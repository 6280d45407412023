//! A call that has been set up. A task answers the other end, whether or not the application is looking.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use mcdata_sip::{
    Call, CallEvent, Content, Headers, Method, Reason, Reply, Request, Response, Status, random_token,
};
use mcdata_wire::{
    media_type,
    multipart::{Body, Part},
    xml::Info,
};
use tokio::{
    sync::{Mutex, SetOnce, mpsc, oneshot},
    time::timeout,
};

use super::{Shared, Step, receive::read};
use crate::Error;

const MAX_QUEUED: usize = 16;
/// A BYE that explains why a media connection closed travels on another connection, and may come second.
const BYE_GRACE: Duration = Duration::from_secs(2);

enum Command {
    Modify(Body, oneshot::Sender<Response>),
    HangUp(Reason),
}

/// The handle of an established call. Dropping it hangs up.
pub(super) struct EstablishedCall {
    commands: mpsc::Sender<Command>,
    changes: Mutex<mpsc::Receiver<Info>>,
    ended: Arc<SetOnce<Reason>>,
}

impl EstablishedCall {
    pub(super) fn start(shared: Arc<Shared>, call: Call, own_sdp: Bytes) -> Self {
        let ((commands, orders), (changed, changes)) = (mpsc::channel(MAX_QUEUED), mpsc::channel(MAX_QUEUED));
        let ended = Arc::new(SetOnce::new());
        let (task, end) = (CallTask { shared, own_sdp, changed }, ended.clone());
        tokio::spawn(async move { end.set(task.run(call, orders).await) });
        Self { commands, changes: changes.into(), ended }
    }

    pub(super) async fn ended(&self) -> Reason {
        self.ended.wait().await.clone()
    }

    /// What the next re-INVITE or INFO says about the priority of the call. `None` once it has ended.
    pub(super) async fn next_change(&self) -> Option<Info> {
        self.changes.lock().await.recv().await
    }

    /// Sends a re-INVITE with the same media and these other parts.
    pub(super) async fn modify(&self, body: Body) -> Result<Response, Error> {
        let (waiter, response) = oneshot::channel();
        let _ = self.commands.send(Command::Modify(body, waiter)).await;
        match response.await {
            Ok(response) => Ok(response),
            Err(_) => Err(Error::Ended(self.after_failure().await)),
        }
    }

    /// Resolves once the BYE has been answered, with why the call ended, which the other end may have said first.
    pub(super) async fn hang_up(&self, reason: Reason) -> Reason {
        let _ = self.commands.send(Command::HangUp(reason)).await;
        self.ended().await
    }

    /// Why a call whose media has failed is over. It hangs up if the other end does not.
    pub(super) async fn after_failure(&self) -> Reason {
        match timeout(BYE_GRACE, self.ended()).await {
            Ok(reason) => reason,
            Err(_) => self.hang_up(Reason::new(480, "the media connection failed")).await,
        }
    }
}

pub(super) fn released() -> Reason {
    Reason::new(200, "released")
}

struct CallTask {
    shared: Arc<Shared>,
    own_sdp: Bytes,
    changed: mpsc::Sender<Info>,
}

impl CallTask {
    async fn run(self, mut call: Call, mut orders: mpsc::Receiver<Command>) -> Reason {
        let reason = loop {
            tokio::select! {
                biased;
                event = call.next() => match event {
                    CallEvent::Offer(request, replier) => {
                        self.note(&request);
                        drop(replier.send(Reply::new(Status::OK).body(media_type::SDP, self.own_sdp.clone())));
                    }
                    CallEvent::Answer(_) => {}
                    CallEvent::Info(request) => self.note(&request),
                    CallEvent::Ended(reason) => {
                        self.shared.observe(Step::Ended(&reason));
                        return reason;
                    }
                },
                order = orders.recv() => match order {
                    Some(Command::Modify(body, waiter)) => self.modify(&call, body, waiter),
                    Some(Command::HangUp(reason)) => break reason,
                    None => break released(),
                },
            }
        };
        self.shared.observe(Step::HungUp(&reason));
        call.hang_up(reason.clone()).await;
        reason
    }

    /// A refresh says nothing, and is not passed on.
    fn note(&self, request: &Request) {
        if let Ok((body, info)) = read(request)
            && info.emergency.or(info.imminent_peril).or(info.alert).is_some()
        {
            self.shared.observe(Step::Received(request.method, &body));
            self.shared.observe(Step::Replied(Status::OK));
            let _ = self.changed.try_send(info);
        }
    }

    fn modify(&self, call: &Call, mut body: Body, waiter: oneshot::Sender<Response>) {
        body.0.insert(0, Part::new(media_type::SDP, self.own_sdp.clone()));
        self.shared.observe(Step::Sent(Method::Invite, &body));
        let (content_type, body) = body.encode(&random_token());
        let response = call.modify(Content { headers: Headers::default(), content_type, body });
        let shared = self.shared.clone();
        tokio::spawn(async move {
            if let Some(response) = response.await {
                shared.observe(Step::Answered(&response));
                drop(waiter.send(response));
            }
        });
    }
}
