//! SDS sessions (TS 24.282 9.2.4).
//!
//! One task, the coordinator, decides who is in a session and when it ends. Each member has a task of its own. They
//! share an [`SdsSession`].

mod absentees;
mod backlog;
mod change;
mod coordinator;
mod heard;
mod link;
mod member;
mod messages;
mod peers_group;

use std::{collections::HashMap, sync::Arc};

use change::Announcement;
use coordinator::Coordinator;
use heard::HeardQueue;
use mcdata_model::{Client, GroupId, UserId};
use mcdata_proto::internal::{MediaEnd, Rejection, signal::Kind};
use member::Member;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use uuid::Uuid;

use crate::{Media, leg::Leg, session::Session};

/// Reports on older messages than these are refused.
const MAX_REMEMBERED_MESSAGES: usize = 4096;

/// What the tasks of one SDS session share.
struct SdsSession {
    media: Arc<Media>,
    session: Arc<Session>,
    /// The initiator uses no TLS, so the others need not.
    plain: bool,
    /// Those who are being invited, and those who are in.
    members: Mutex<HashMap<Client, Member>>,
    /// Who is calling and how urgently, as the latest upgrade or cancellation left it.
    current: Mutex<Arc<Announcement>>,
    /// Held while an upgrade or cancellation is under way.
    changing: tokio::sync::Mutex<()>,
    heard: HeardQueue,
    /// By message ID: who asked for reports.
    senders: Cache<Uuid, UserId>,
}

/// Runs a session from its caller's offer to its end.
pub(crate) async fn run(media: &Arc<Media>, session: Arc<Session>, mut leg: Leg, offer: MediaEnd) {
    let (port, local) = match media.plane.answer(&offer, session.terms.max_payload_bytes).await {
        Ok(agreed) => agreed,
        Err(denial) => return leg.send(Kind::answer(denial)).await,
    };
    let (heard, heard_publisher) = heard::queue(&media.bus, session.span.traceparent());
    let is_notice = session.own_group().is_some() && session.about.rank().is_urgent();
    let opening = Announcement {
        letter: session.about.clone(),
        notice: is_notice.then(|| session.about.clone().into()),
    };
    let shared = Arc::new(SdsSession {
        media: media.clone(),
        session: session.clone(),
        plain: port.is_plain(),
        members: Mutex::default(),
        current: Arc::new(opening).into(),
        changing: tokio::sync::Mutex::default(),
        heard,
        senders: Cache::new(MAX_REMEMBERED_MESSAGES),
    });
    // The caller is a member from the start, so that it misses nothing that the first to accept says.
    let initiator = shared.add_member(leg.client.to_client());
    let mut coordinator = Coordinator::new(shared);
    let answer = tokio::select! {
        answer = coordinator.invite_first_members(heard_publisher) => answer,
        hangup = session.ended() => Err(Rejection::new(hangup.cause, &hangup.text)),
        _ = leg.left() => return,
    };
    match answer {
        Ok(callee) => session.answer(&leg, local, callee).await,
        Err(rejection) => return leg.send(Kind::answer(rejection)).await,
    }
    coordinator.join(initiator, leg, port);
    coordinator.run().await;
}

impl SdsSession {
    /// The group, if this server controls it.
    fn group(&self) -> Option<&GroupId> {
        self.session.own_group()
    }

    fn current(&self) -> Arc<Announcement> {
        self.current.lock().clone()
    }
}
