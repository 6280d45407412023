//! An established call: a dialog joined to its leg. `running` passes what comes from either to the other.

use futures::future::OptionFuture;
use mcdata_contracts::SignalStream;
use mcdata_model::Caller;
use mcdata_proto::internal::{DialogOwner, Hangup, LegAddress, SipCall, signal::Kind};
use mcdata_sip::{Call, CallState, Flow, Incoming, Reply, Status};

use super::{
    negotiation::Negotiation,
    replies::contact,
    whereabouts::{Departure, Whereabouts},
};
use crate::sip::dialog_owners::{DialogId, stored};

/// A call that has been answered.
pub(super) struct Bridge {
    pub(super) call: Call,
    pub(super) stream: SignalStream,
    pub(super) flow: Flow,
    pub(super) client: Caller,
    pub(super) session_id: String,
    pub(super) media: Negotiation,
    pub(super) movable: Option<Movable>,
}

/// What only a call that follows its client has.
pub(super) struct Movable {
    pub(super) leg: LegAddress,
    pub(super) whereabouts: Whereabouts,
}

/// Why a bridge stops.
pub(super) enum End {
    /// The dialog is over already.
    Over(Hangup),
    /// The client is to be told, wherever it is.
    ByMedia(Hangup),
    /// The client is to be told on the present flow, and so is the media service.
    ByIngress(Hangup),
    /// The call goes on, but not here.
    Released,
}

impl Bridge {
    pub(super) fn id(&self) -> DialogId {
        DialogId::of_stored(&stored(self.call.state().borrow().dialog.clone()))
    }

    /// Takes a request that has come on another flow, and moves the call there if it is the client's.
    pub(super) fn move_with(&mut self, incoming: Incoming) {
        let flow = incoming.flow.clone();
        // A client behind the core knows the tags too, but must not go round the core with them.
        if self.flow.is_core() && !flow.is_core() {
            return incoming.responder.send(&Reply::new(Status::DOES_NOT_EXIST));
        }
        if self.call.move_with(incoming, contact(&flow, &self.session_id, self.media.kind)) {
            flow.vouch();
            self.flow = flow;
            self.movable.iter_mut().for_each(|movable| movable.whereabouts.heard());
        }
    }

    pub(super) async fn hurry(&mut self) -> Option<Departure> {
        self.movable.as_mut()?.whereabouts.hurry(&self.flow).await
    }

    pub(super) fn owner(&self) -> Option<DialogOwner> {
        let Movable { leg, whereabouts } = self.movable.as_ref()?;
        let (user, leg) = ((&self.client.user).into(), Some(leg.clone()));
        Some(DialogOwner { user, log_on: whereabouts.log_on, leg, ..DialogOwner::default() })
    }

    /// Gives the media service the call as it is now, if the call can move.
    pub(super) fn save(&self) -> impl Future<Output = ()> + use<> {
        let saved = self.owner().map(|DialogOwner { user, log_on, leg, .. }| {
            let CallState { dialog, remote_cseq, started_here, timer, min_interval } =
                self.call.state().borrow().clone();
            self.stream.send(Kind::Saved(SipCall {
                leg,
                user,
                log_on,
                kind: self.media.kind.into(),
                session_id: self.session_id.clone(),
                dialog: Some(stored(dialog)),
                remote_cseq,
                server_called: started_here,
                interval_seconds: timer.seconds,
                min_interval_seconds: min_interval,
                server_refreshes: timer.we_refresh,
                local_sdp: self.media.local.encode(),
                remote_sdp: self.media.remote.encode(),
            }))
        });
        async move { _ = OptionFuture::from(saved).await }
    }
}
