//! Remembers requests that came over UDP, so that a retransmission gets the same answer and no second effect.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use mcdata_limits::SeenTable;
use tokio::time::Instant;

use super::LIFETIME;
use crate::Request;

/// Beyond this, the oldest transactions are forgotten early.
const MAX_BYTES: usize = 128 << 20;
const ENTRY_OVERHEAD: usize = 160;

/// The Call-ID and CSeq also tell apart the requests of RFC 2543 peers, whose branches need not be unique.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key(Arc<str>);

impl Key {
    pub(crate) fn new(source: SocketAddr, request: &Request) -> Self {
        Self(
            format!("{source} {} {} {} {}", request.branch, request.call_id, request.cseq, request.method)
                .into(),
        )
    }

    fn cost(&self) -> usize {
        self.0.len() + ENTRY_OVERHEAD
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    New,
    /// With the last response, if there has been one.
    Repeated(Option<Bytes>),
}

/// The last response to each recent request.
pub(crate) struct ServerTransactions(SeenTable<Key, Option<Bytes>, Instant>);

impl Default for ServerTransactions {
    fn default() -> Self {
        Self(SeenTable::weighted(MAX_BYTES, |key, response| {
            key.cost() + response.as_ref().map_or(0, Bytes::len)
        }))
    }
}

impl ServerTransactions {
    pub(crate) fn on_request(&mut self, key: &Key, now: Instant) -> Arrival {
        self.expire(now);
        if let Some(response) = self.0.get(key) {
            return Arrival::Repeated(response.clone());
        }
        self.0.insert(key.clone(), None, now + LIFETIME);
        Arrival::New
    }

    pub(crate) fn on_response(&mut self, key: &Key, response: Bytes) {
        self.0.replace(key, Some(response));
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        self.0.expire(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::{OPTIONS, request};

    fn key(port: u16) -> Key {
        Key::new(SocketAddr::from(([127, 0, 0, 1], port)), &request(OPTIONS).unwrap())
    }

    #[test]
    fn a_retransmission_gets_the_stored_answer_and_another_peer_does_not() {
        let (mut table, now) = (ServerTransactions::default(), Instant::now());
        assert_eq!(table.on_request(&key(1), now), Arrival::New);
        assert_eq!(table.on_request(&key(1), now), Arrival::Repeated(None));
        table.on_response(&key(1), "202".into());
        assert_eq!(table.on_request(&key(1), now), Arrival::Repeated(Some("202".into())));
        assert_eq!(table.on_request(&key(2), now), Arrival::New);
    }

    #[test]
    fn answered_and_unanswered_transactions_both_leave_the_table() {
        let (mut table, now) = (ServerTransactions::default(), Instant::now());
        table.on_request(&key(1), now);
        table.on_request(&key(2), now);
        table.on_response(&key(1), "202".into());
        table.expire(now + LIFETIME);
        assert_eq!((table.0.get(&key(1)), table.0.len(), table.0.weight()), (None, 0, 0));
    }

    #[test]
    fn the_table_is_bounded() {
        let (mut table, now) = (ServerTransactions::default(), Instant::now());
        let large = Bytes::from(vec![0; 1 << 20]);
        for port in 0..200 {
            table.on_request(&key(port), now);
            table.on_response(&key(port), large.clone());
        }
        assert_eq!(table.0.len(), 128);
    }
}
