//! A way to another server that has one or more addresses.
//!
//! A task for each address keeps a flow to it, and asks with OPTIONS whether it is alive. So a request never waits
//! for a dead address to time out, and one that is under way ends as soon as its address is found dead.

use std::{
    io,
    sync::{Arc, Weak},
    time::Duration,
};

use mcdata_tls::Trust;
use tokio::{
    net::lookup_host,
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{Dialog, Flow, Hop, Method, Status, Transport, endpoint::Shared, flow::Link};

const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const PROBE_TIMEOUT: Duration = Duration::from_secs(4);
const REDIAL_DELAY: Duration = Duration::from_millis(500);
/// How long [`Trunk::flow`] waits for an address to come up.
const PATIENCE: Duration = Duration::from_millis(1500);
/// Of the addresses that one name has.
const MAX_ADDRESSES: usize = 8;

/// Closes its connections when the last clone is dropped.
#[derive(Clone)]
pub struct Trunk(Arc<Inner>);

struct Inner {
    /// For each hop, its flow while it is alive.
    flows: watch::Receiver<Vec<Option<Flow>>>,
    _stop: DropGuard,
}

/// What a flow knows of the trunk that it is part of.
pub(crate) struct TrunkMember {
    pub(crate) hop: Hop,
    pub(crate) lost: CancellationToken,
    trunk: Weak<Inner>,
}

impl TrunkMember {
    pub(crate) fn trunk(&self) -> Option<Trunk> {
        self.trunk.upgrade().map(Trunk)
    }
}

impl Trunk {
    pub(crate) fn start(hops: Vec<Hop>, only_trusted: bool, shared: &Arc<Shared>) -> Self {
        let ((report, flows), stop) = (watch::channel(vec![None; hops.len()]), shared.stop.child_token());
        let inner = Arc::new(Inner { flows, _stop: stop.clone().drop_guard() });
        for (index, hop) in hops.into_iter().enumerate() {
            let (shared, report, trunk) = (shared.clone(), report.clone(), Arc::downgrade(&inner));
            let monitor = HopMonitor { hop, index, only_trusted, shared, report, trunk };
            tokio::spawn(stop.clone().run_until_cancelled_owned(monitor.run()));
        }
        Self(inner)
    }

    /// To `preferred` if that is one of the hops and alive, or else to the first that is alive.
    pub fn current(&self, preferred: Option<&Hop>) -> Option<Flow> {
        let flows = self.0.flows.borrow();
        let alive = || flows.iter().flatten().filter(|flow| !flow.is_closed());
        alive().find(|flow| flow.hop() == preferred).or_else(|| alive().next()).cloned()
    }

    /// To the first hop that is alive. If none is, it waits briefly for one.
    pub async fn flow(&self) -> Option<Flow> {
        let mut flows = self.0.flows.clone();
        let any_alive = |flows: &Vec<Option<Flow>>| flows.iter().flatten().any(|flow| !flow.is_closed());
        drop(timeout(PATIENCE, flows.wait_for(any_alive)).await);
        self.current(None)
    }
}

struct HopMonitor {
    hop: Hop,
    index: usize,
    only_trusted: bool,
    shared: Arc<Shared>,
    report: watch::Sender<Vec<Option<Flow>>>,
    trunk: Weak<Inner>,
}

/// Ends a flow, and whatever waits on it.
struct CloseOnDrop(Flow);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.trunk_member.iter().for_each(|member| member.lost.cancel());
        if let Link::Tcp(connection) = &self.0.link {
            connection.closed.cancel();
        }
    }
}

impl HopMonitor {
    async fn run(self) {
        let mut is_known_down = false;
        loop {
            let error = match self.connect().await {
                Ok(held) => {
                    tracing::info!(hop = %self.hop, "a SIP server is reachable");
                    is_known_down = false;
                    self.report.send_modify(|flows| flows[self.index] = Some(held.0.clone()));
                    let error = self.watch(&held.0).await;
                    self.report.send_modify(|flows| flows[self.index] = None);
                    error
                }
                Err(error) => error,
            };
            if !std::mem::replace(&mut is_known_down, true) {
                tracing::warn!(hop = %self.hop, %error, "a SIP server cannot be reached");
            }
            sleep(REDIAL_DELAY).await;
        }
    }

    async fn connect(&self) -> io::Result<CloseOnDrop> {
        let Hop { transport, host, port } = &self.hop;
        let trust = match (transport, &self.shared.config.credentials) {
            (Transport::Tls, Some(own)) => Some(Trust::new(own.clone(), host).map_err(io::Error::other)?),
            _ => None,
        };
        let mut outcome = Err(io::Error::other("it has no address that may be used"));
        let addresses = timeout(PROBE_TIMEOUT, lookup_host((host.as_str(), *port))).await??;
        let allowed = addresses.filter(|address| !self.only_trusted || self.shared.core.has(address.ip()));
        for address in allowed.take(MAX_ADDRESSES) {
            let attempt = async {
                let mut flow = self.shared.dial(*transport, address, trust.as_ref()).await?;
                let (hop, trunk) = (self.hop.clone(), self.trunk.clone());
                flow.trunk_member =
                    Some(Arc::new(TrunkMember { hop, lost: CancellationToken::new(), trunk }));
                let held = CloseOnDrop(flow);
                self.probe(&held.0).await.map(|()| held)
            };
            outcome = attempt.await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Resolves with why the flow is no longer of use.
    async fn watch(&self, flow: &Flow) -> io::Error {
        loop {
            let _ = timeout(PROBE_INTERVAL, flow.closed()).await;
            if let Err(error) = self.probe(flow).await {
                return error;
            }
        }
    }

    /// Any answer but 503 shows a server that is at work.
    async fn probe(&self, flow: &Flow) -> io::Result<()> {
        let mut options =
            Dialog::start(&flow.contact("mcdata"), &self.hop.to_string()).request(Method::Options);
        options.urgent = true;
        let response = timeout(PROBE_TIMEOUT, flow.request(&options)).await?.map_err(io::Error::other)?;
        if response.status == Status::SERVICE_UNAVAILABLE {
            return Err(io::Error::other("it answers OPTIONS with 503"));
        }
        Ok(())
    }
}
