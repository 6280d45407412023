//! Remembers requests that came over UDP, so that a retransmission gets the same answer and no second effect.

use std::{
    collections::{HashMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
};

use bytes::Bytes;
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

#[derive(Default)]
pub(crate) struct ServerTransactions {
    responses: HashMap<Key, Option<Bytes>>,
    oldest_first: VecDeque<(Instant, Key)>,
    bytes: usize,
}

impl ServerTransactions {
    pub(crate) fn on_request(&mut self, key: &Key, now: Instant) -> Arrival {
        self.expire(now);
        if let Some(response) = self.responses.get(key) {
            return Arrival::Repeated(response.clone());
        }
        self.bytes += key.cost();
        self.responses.insert(key.clone(), None);
        self.oldest_first.push_back((now + LIFETIME, key.clone()));
        Arrival::New
    }

    pub(crate) fn on_response(&mut self, key: &Key, response: Bytes) {
        if let Some(slot) = self.responses.get_mut(key) {
            self.bytes += response.len();
            self.bytes -= slot.replace(response).map_or(0, |earlier| earlier.len());
        }
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        while let Some((_, key)) =
            self.oldest_first.pop_front_if(|(end, _)| *end <= now || self.bytes > MAX_BYTES)
        {
            self.bytes -=
                key.cost() + self.responses.remove(&key).flatten().map_or(0, |response| response.len());
        }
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
        assert_eq!((table.responses.len(), table.oldest_first.len(), table.bytes), (0, 0, 0));
    }

    #[test]
    fn the_table_is_bounded() {
        let (mut table, now) = (ServerTransactions::default(), Instant::now());
        let large = Bytes::from(vec![0; 1 << 20]);
        for port in 0..200 {
            table.on_request(&key(port), now);
            table.on_response(&key(port), large.clone());
        }
        assert_eq!(table.responses.len(), 128);
    }
}
