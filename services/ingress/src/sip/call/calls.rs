//! Runs the calls of this process, and resumes those that come to it with their clients.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::{OrUnavailable, SignalStream};
use mcdata_model::{Binding, Caller, UserId};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{LegAddress, Resumption, SipCall, signal::Kind},
};
use mcdata_sip::{Call, CallState, Flow, Incoming, Method, SessionTimer, Status, sdp::Sdp};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    bridge::{Bridge, Movable},
    negotiation::Negotiation,
    replies::{CallReplies, contact},
    running::CallContext,
    table::{CallTable, Entry},
};
use crate::{
    session::MediaPool,
    sip::dialog_owners::{DialogId, restored},
};

/// Anyone can send a request that looks as if it were within a call. Beyond this many at once, they get 503.
const MAX_CLAIMS: usize = 1024;
const CLAIM_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Calls {
    context: CallContext,
    media: Arc<MediaPool>,
    table: CallTable,
    claims: Arc<Semaphore>,
}

impl Calls {
    pub(crate) fn new(context: CallContext, media: &Arc<MediaPool>) -> Self {
        let claims = Semaphore::new(MAX_CLAIMS).into();
        Self { context, media: media.clone(), table: CallTable::default(), claims }
    }

    pub(super) fn replies(&self) -> &CallReplies {
        &self.context.replies
    }

    /// Returns what lets a new call follow its client, if the media service has given its leg an address.
    pub(super) fn movable(
        &self,
        leg: Option<LegAddress>,
        user: &UserId,
        binding: &Binding,
    ) -> Option<Movable> {
        Some(Movable { leg: leg?, whereabouts: self.context.locator.follow(user, binding) })
    }

    /// Runs a new call until it ends or leaves this process.
    pub(super) async fn run(self: &Arc<Self>, bridge: Bridge) {
        let entry = self.table.enter_new(bridge.id());
        self.hold(bridge, entry).await;
    }

    /// Takes a request that may be within a call on another flow, and returns any other.
    pub(crate) fn route(self: &Arc<Self>, incoming: Incoming) -> Option<Incoming> {
        use Method::{Ack, Bye, Info, Invite, Options, Update};
        let method = incoming.request.method;
        let id = matches!(method, Ack | Bye | Info | Invite | Options | Update)
            .then(|| DialogId::of_request(&incoming.request));
        let Some(id) = id.flatten() else { return (method != Ack).then_some(incoming) };
        let (entry, incoming) = self.table.deliver(id, incoming)?;
        let permit = self.claims.clone().try_acquire_owned().map_err(|_| Refusal::Overloaded.into());
        match self.context.shutdown.check().and(permit) {
            Ok(permit) => self.context.shutdown.spawn(self.clone().claim(entry, incoming, permit)),
            Err(denial) => self.context.replies.turn_away(incoming, Err(denial)),
        }
        None
    }

    /// Resumes a call whose client the media service has found here. Dropping the stream says that it cannot be reached.
    pub(crate) async fn resume(self: &Arc<Self>, resumption: Resumption, stream: SignalStream) {
        let Resumption { call: Some(saved), binding: Some(binding) } = resumption else { return };
        let Some(flow) = self.context.locator.flow_to(&binding).await else { return };
        if !self.context.shutdown.has_begun()
            && let Some(entry) =
                saved.dialog.as_ref().and_then(|dialog| self.table.enter(DialogId::of_stored(dialog)))
            && let Some(bridge) = self.restore(saved, stream, flow, &binding)
        {
            // The client needs this process's Contact. And one that has restarted no longer has the call.
            bridge.call.refresh_target();
            self.hold(bridge, entry).await;
        }
    }

    async fn hold(self: &Arc<Self>, bridge: Bridge, mut entry: Entry) {
        bridge.run(&self.context, &mut entry).await;
        self.close(entry);
    }

    fn close(self: &Arc<Self>, entry: Entry) {
        entry.close().into_iter().for_each(|incoming| drop(self.route(incoming)));
    }

    /// Resumes the call that a request is within, if there is one.
    async fn claim(self: Arc<Self>, entry: Entry, incoming: Incoming, permit: OwnedSemaphorePermit) {
        let fetched =
            timeout(CLAIM_TIMEOUT, self.fetch(&entry.id, incoming.request.cseq, &incoming.flow)).await;
        drop(permit);
        let why = match fetched.unwrap_or_else(|_| Err(Refusal::Unavailable.into())) {
            Ok(Ok(mut bridge)) => {
                let brings_contact =
                    matches!(incoming.request.method, Method::Invite | Method::Update | Method::Bye);
                bridge.move_with(incoming);
                if !brings_contact {
                    bridge.call.refresh_target();
                }
                return self.hold(bridge, entry).await;
            }
            Ok(Err(status)) => Ok(status),
            Err(denial) => Err(denial),
        };
        self.context.replies.turn_away(incoming, why);
        self.close(entry);
    }

    /// Takes a call from the media service, which takes it from the process that has held it. Returns a status if the
    /// request has no call, or has been overtaken.
    async fn fetch(&self, id: &DialogId, cseq: u32, flow: &Flow) -> Result<Result<Bridge, Status>, Denial> {
        let Some(owner) = self.context.owners.find(id).await.or_unavailable()? else {
            return Ok(Err(Status::DOES_NOT_EXIST));
        };
        let binding =
            self.context.locator.binding(&UserId::new(owner.user), owner.log_on).await.or_unavailable()?;
        // A client behind the core must not go round it.
        let may_use_flow = |binding: &Binding| {
            binding.sip().is_some_and(|contact| !contact.is_behind_core() || flow.is_core())
        };
        let (Some(binding), Some(leg)) = (binding.filter(may_use_flow), owner.leg) else {
            return Ok(Err(Status::DOES_NOT_EXIST));
        };
        let mut stream = self.media.claim(leg, cseq).await.or_unavailable()?;
        let saved = match stream.next().await {
            Some(Kind::Resumption(Resumption { call: Some(saved), .. })) => saved,
            Some(Kind::Superseded(_)) => return Ok(Err(Status::SERVER_ERROR)),
            _ => return Ok(Err(Status::DOES_NOT_EXIST)),
        };
        Ok(self.restore(saved, stream, flow.clone(), &binding).ok_or(Status::DOES_NOT_EXIST))
    }

    fn restore(&self, saved: SipCall, stream: SignalStream, flow: Flow, binding: &Binding) -> Option<Bridge> {
        let read = |text: &str| Sdp::parse(text.as_bytes()).ok();
        let media = Negotiation {
            kind: saved.kind(),
            local: read(&saved.local_sdp)?,
            remote: read(&saved.remote_sdp)?,
        };
        let state = CallState {
            dialog: restored(saved.dialog?),
            remote_cseq: saved.remote_cseq,
            started_here: saved.server_called,
            timer: SessionTimer { seconds: saved.interval_seconds, we_refresh: saved.server_refreshes },
            min_interval: saved.min_interval_seconds,
        };
        let client = Caller::of_binding(UserId::new(saved.user), binding);
        let movable = Some(self.movable(saved.leg, &client.user, binding)?);
        let config = self.replies().config(contact(&flow, &saved.session_id, media.kind), &media.local, true);
        let call = Call::resume(flow.clone(), state, config);
        Some(Bridge { call, stream, flow, client, session_id: saved.session_id, media, movable })
    }
}
