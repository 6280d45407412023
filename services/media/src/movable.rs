//! Legs that follow their client to another flow, and to another ingress process.
//!
//! The ingress process that holds a SIP client's call saves it here. When the client's flow ends, or the client is
//! heard elsewhere, that process lets go of its stream, as it also does by dying. The leg then gets a new stream: from
//! the process that has a request within the call and claims it, or to the one that the client's binding names. The
//! session sees one stream throughout.

use std::{collections::HashMap, future::pending, pin::pin, sync::Arc, time::Duration};

use mcdata_contracts::{IngressPool, SignalStream, keys};
use mcdata_model::{Binding, Caller, Timestamp};
use mcdata_platform::store::Store;
use mcdata_proto::internal::{
    LegAddress, LegClaim, Resumption, SessionKind, SipCall, Superseded, signal::Kind,
};
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::Config;

/// Between looks at the binding of a client that is away.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A binding that led nowhere is tried again after this, and one attempt takes no longer.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// However short the wait for a client is set, there is time to pass its call from one process to another.
const LEAST_WAIT: Duration = Duration::from_secs(1);
const MAX_WAITING_CLAIMS: usize = 2;

/// The CSeq of a request within a call, and the stream from the process that has it.
type Claimant = (u32, SignalStream);

/// The movable legs of this process.
pub(crate) struct MovableLegs(Arc<Shared>);

struct Shared {
    address: String,
    store: Store,
    ingress: IngressPool,
    patience: Duration,
    stop: CancellationToken,
    /// Where each leg takes claims, by its ID.
    claims: Mutex<HashMap<String, mpsc::Sender<Claimant>>>,
}

impl MovableLegs {
    pub(crate) fn new(
        config: &Config,
        store: &Store,
        ingress: &IngressPool,
        stop: &CancellationToken,
    ) -> Self {
        Self(Arc::new(Shared {
            address: config.advertise.clone(),
            store: store.clone(),
            ingress: ingress.clone(),
            patience: config.return_timeout.max(LEAST_WAIT),
            stop: stop.clone(),
            claims: Mutex::default(),
        }))
    }

    /// Returns an address for a new leg, if it is of the kind that can move. A transfer that is cut off is made again
    /// instead, and a peer has no binding to be found by.
    pub(crate) fn address_for(
        &self,
        kind: SessionKind,
        client: &Caller,
        may_be_sip: bool,
    ) -> Option<LegAddress> {
        let lasts = matches!(kind, SessionKind::Conversation | SessionKind::Tunnel);
        (lasts && may_be_sip && !client.is_remote()).then(|| LegAddress {
            media: self.0.address.clone(),
            id: uuid::Uuid::new_v4().simple().to_string(),
        })
    }

    /// Returns the stream for the session to use. Without an address, that is `stream` itself.
    pub(crate) fn keep(&self, stream: SignalStream, address: Option<&LegAddress>) -> SignalStream {
        let Some(LegAddress { id, .. }) = address else { return stream };
        let ((session, own_end), (claimer, claims)) =
            (SignalStream::pair(), mpsc::channel(MAX_WAITING_CLAIMS));
        self.0.claims.lock().insert(id.clone(), claimer);
        let leg = MovableLeg {
            shared: self.0.clone(),
            id: id.clone(),
            session: own_end,
            claims,
            saved: None,
            unanswered: None,
            is_asking: false,
            is_closing: false,
            give_up_at: None,
            tried: None,
        };
        tokio::spawn(leg.run(stream));
        session
    }

    /// Dropping the stream tells the claimant that there is no such leg.
    pub(crate) fn claim(&self, claim: &LegClaim, stream: SignalStream) {
        if let Some(claims) = self.0.claims.lock().get(&claim.leg) {
            drop(claims.try_send((claim.cseq, stream)));
        }
    }
}

/// The task of one leg, between its session and whichever ingress process holds its call.
struct MovableLeg {
    shared: Arc<Shared>,
    id: String,
    session: SignalStream,
    claims: mpsc::Receiver<Claimant>,
    saved: Option<SipCall>,
    /// The session's change or hangup, until the client has answered it.
    unanswered: Option<Kind>,
    /// The client has asked for a change on the present stream.
    is_asking: bool,
    /// The session has hung up.
    is_closing: bool,
    /// Set while the client is away, and once the session has hung up.
    give_up_at: Option<Instant>,
    /// The binding at which the call was last offered in vain, and when.
    tried: Option<(Binding, Instant)>,
}

impl MovableLeg {
    async fn run(mut self, mut stream: SignalStream) {
        while let Some(next) = self.serve(stream).await {
            (stream, self.is_asking) = (next, false);
            if let Some(signal) = &self.unanswered {
                stream.send(signal.clone()).await;
            }
        }
    }

    /// Passes signals both ways on one stream. Returns the next stream, unless the leg has ended.
    async fn serve(&mut self, mut stream: SignalStream) -> Option<SignalStream> {
        loop {
            let latest = self.saved.as_ref().map_or(0, |call| call.remote_cseq);
            tokio::select! {
                biased;
                signal = stream.next() => match signal {
                    Some(signal) => self.hear_ingress(signal).await?,
                    None => break,
                },
                signal = self.session.next(), if !self.is_closing => {
                    if let Some(signal) = self.hear_session(signal?) {
                        stream.send(signal).await;
                    }
                }
                Some(claimant) = next_claimant(&mut self.claims, latest), if self.saved.is_some() => {
                    drop(stream.sender().try_send(Kind::Superseded(Superseded {})));
                    return Some(self.grant(claimant).await);
                }
                () = self.shared.gives_up(self.give_up_at) => return None,
            }
        }
        drop(stream);
        self.await_return().await
    }

    /// Returns `None` once the call has ended.
    async fn hear_ingress(&mut self, signal: Kind) -> Option<()> {
        match &signal {
            Kind::Saved(call) => {
                (self.saved, self.tried) = (Some(call.clone()), None);
                self.give_up_at.take_if(|_| !self.is_closing);
                return Some(());
            }
            Kind::Answer(_) if !self.is_closing => self.unanswered = None,
            Kind::Change(_) => self.is_asking = true,
            _ => {}
        }
        let is_over = matches!(signal, Kind::Hangup(_));
        if !self.is_closing {
            self.session.send(signal).await;
        }
        (!is_over).then_some(())
    }

    /// Returns the signal if the present stream is to have it.
    fn hear_session(&mut self, signal: Kind) -> Option<Kind> {
        match &signal {
            // The request that it answers was lost with an earlier stream.
            Kind::Answer(_) if self.saved.is_some() && !std::mem::take(&mut self.is_asking) => return None,
            Kind::Change(_) => self.unanswered = Some(signal.clone()),
            Kind::Hangup(_) if self.saved.is_some() => {
                (self.unanswered, self.is_closing) = (Some(signal.clone()), true);
                self.start_waiting();
            }
            _ => {}
        }
        Some(signal)
    }

    fn start_waiting(&mut self) {
        self.give_up_at.get_or_insert(Instant::now() + self.shared.patience);
    }

    async fn grant(&mut self, claimant: SignalStream) -> SignalStream {
        claimant.send(Kind::Resumption(Resumption { call: self.saved.clone(), binding: None })).await;
        claimant
    }

    /// Returns a new stream, unless the client logs off or stays away too long.
    async fn await_return(&mut self) -> Option<SignalStream> {
        let (shared, call) = (self.shared.clone(), self.saved.clone()?);
        self.start_waiting();
        let mut search = pin!(shared.find(&call, self.tried.take()));
        loop {
            tokio::select! {
                biased;
                Some(claimant) = next_claimant(&mut self.claims, call.remote_cseq) => {
                    return Some(self.grant(claimant).await);
                }
                found = &mut search => {
                    let (stream, binding) = found?;
                    self.tried = Some((binding, Instant::now()));
                    return Some(stream);
                }
                signal = self.session.next(), if !self.is_closing => drop(self.hear_session(signal?)),
                () = shared.gives_up(self.give_up_at) => return None,
            }
        }
    }
}

/// Turns away those whose request is older than the `latest` that the call has had.
async fn next_claimant(claims: &mut mpsc::Receiver<Claimant>, latest: u32) -> Option<SignalStream> {
    loop {
        let (cseq, stream) = claims.recv().await?;
        if cseq >= latest {
            return Some(stream);
        }
        drop(stream.sender().try_send(Kind::Superseded(Superseded {})));
    }
}

impl Drop for MovableLeg {
    fn drop(&mut self) {
        self.shared.claims.lock().remove(&self.id);
    }
}

impl Shared {
    /// Resolves at the end of a wait, if there is one. A process that is stopping waits for no one.
    async fn gives_up(&self, at: Option<Instant>) {
        let Some(at) = at else { return pending().await };
        self.stop.run_until_cancelled(sleep_until(at)).await;
    }

    /// Offers the call to the process that the client's binding names, which drops the stream if it cannot reach the
    /// client. Returns `None` if the client has logged off.
    async fn find(
        &self,
        call: &SipCall,
        mut tried: Option<(Binding, Instant)>,
    ) -> Option<(SignalStream, Binding)> {
        loop {
            if let Ok(bindings) = self.store.read(&keys::ingress::bindings(&call.user)).await {
                let binding = bindings.of_log_on(call.log_on, Timestamp::now())?.clone();
                if tried.as_ref().is_none_or(|(last, at)| *last != binding || at.elapsed() >= RETRY_INTERVAL)
                {
                    let first = Resumption { call: Some(call.clone()), binding: Some(binding.clone()) };
                    match timeout(RETRY_INTERVAL, self.ingress.open_leg(&binding, Kind::Resumption(first)))
                        .await
                    {
                        Ok(Ok(stream)) => return Some((stream, binding)),
                        _ => tried = Some((binding, Instant::now())),
                    }
                }
            }
            sleep(LOOK_INTERVAL).await;
        }
    }
}
