//! The SIP core: the addresses whose word is taken for who sent a request.

use std::{net::IpAddr, sync::Arc};

use ipnet::IpNet;

use crate::routes::Routes;

pub(crate) struct Core {
    networks: Vec<IpNet>,
    /// A core may carry on a call over any of its flows, so they all share one table of calls.
    pub(crate) calls: Routes,
}

impl Core {
    pub(crate) fn new(networks: Vec<IpNet>) -> Arc<Self> {
        Arc::new(Self { networks, calls: Routes::default() })
    }

    pub(crate) fn has(&self, address: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(&address.to_canonical()))
    }

    pub(crate) fn at(self: &Arc<Self>, address: IpAddr) -> Option<Arc<Self>> {
        self.has(address).then(|| self.clone())
    }
}
