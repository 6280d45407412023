//! The machine's index, in the store.

use std::collections::{BTreeMap, HashMap};

use futures::try_join;
use mcdata_contracts::keys;
use mcdata_model::{Caller, Timestamp};
use mcdata_platform::store::{Change, Store, StoreError};
use mcdata_proto::internal::RegistrationLead;
use parking_lot::Mutex;
use prost::Message;

use super::machine::{Index, Names, is_unvouched, yields_to};

/// What one process keeps in the store of registrations without a token, which anyone can send.
const MAX_UNAUTHORISED_BYTES: usize = 32 << 20;
/// About what the store needs for a record, beside its name and value.
const RECORD_OVERHEAD: usize = 128;

/// Reads and writes leads.
pub(super) struct Leads {
    store: Store,
    unauthorised: Mutex<Allowance>,
}

impl Leads {
    pub(super) fn new(store: &Store) -> Self {
        Self { store: store.clone(), unauthorised: Allowance::new(MAX_UNAUTHORISED_BYTES).into() }
    }

    pub(super) async fn read(&self, names: &Names) -> Result<Index, StoreError> {
        let (origin, by_call, by_route, by_flow) = try_join!(
            self.origin(&names.origin),
            self.lead(names.by_call.as_deref()),
            self.lead(names.by_route.as_deref()),
            self.lead(names.by_flow.as_deref()),
        )?;
        Ok(Index { origin, by_call, by_route, by_flow })
    }

    async fn lead(&self, name: Option<&str>) -> Result<RegistrationLead, StoreError> {
        match name {
            Some(name) => self.store.read(&keys::ingress::registration(name)).await,
            None => Ok(RegistrationLead::default()),
        }
    }

    pub(super) async fn origin(&self, name: &str) -> Result<Option<Caller>, StoreError> {
        Ok(self.store.get(&keys::ingress::origin(name)).await?.map(Caller::from))
    }

    pub(super) async fn put_origin(
        &self,
        name: &str,
        caller: &Caller,
        until: Timestamp,
    ) -> Result<(), StoreError> {
        self.store.put(&keys::ingress::origin(name), &caller.into(), Timestamp::now().until(until)).await
    }

    pub(super) async fn put(
        &self,
        name: &str,
        lead: &RegistrationLead,
        until: Timestamp,
    ) -> Result<(), StoreError> {
        if is_unvouched(lead) && yields_to(lead, &self.lead(Some(name)).await?) {
            return Ok(());
        }
        let bytes = lead.unauthorised.as_ref().map(|_| RECORD_OVERHEAD + name.len() + lead.encoded_len());
        let evicted = self.unauthorised.lock().charge(name, bytes);
        for name in evicted {
            self.delete_unauthorised(&name).await?;
        }
        self.store.put(&keys::ingress::registration(name), lead, Timestamp::now().until(until)).await
    }

    pub(super) async fn forget(&self, name: &str) -> Result<(), StoreError> {
        self.unauthorised.lock().charge(name, None);
        self.delete_unauthorised(name).await
    }

    /// Leaves the lead if its client has logged on meanwhile, by way of another process.
    async fn delete_unauthorised(&self, name: &str) -> Result<(), StoreError> {
        let delete = |lead: RegistrationLead| {
            (if lead.unauthorised.is_some() { Change::Delete } else { Change::Keep }, ())
        };
        self.store.update(&keys::ingress::registration(name), delete).await
    }
}

/// Counts the bytes of named records, and says which are to go when there are too many.
struct Allowance {
    max_bytes: usize,
    bytes: usize,
    writes: u64,
    /// The number of each record's last write, and its size.
    records: HashMap<String, (u64, usize)>,
    by_age: BTreeMap<u64, String>,
}

impl Allowance {
    fn new(max_bytes: usize) -> Self {
        Self { max_bytes, bytes: 0, writes: 0, records: HashMap::new(), by_age: BTreeMap::new() }
    }

    /// Notes a record's new size, or that it no longer counts. Returns the oldest records, as many as must go.
    fn charge(&mut self, name: &str, bytes: Option<usize>) -> Vec<String> {
        self.release(name);
        let Some(bytes) = bytes else { return Vec::new() };
        let mut evicted = Vec::new();
        while self.bytes + bytes > self.max_bytes
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.release(&oldest);
            evicted.push(oldest);
        }
        (self.writes, self.bytes) = (self.writes + 1, self.bytes + bytes);
        self.records.insert(name.into(), (self.writes, bytes));
        self.by_age.insert(self.writes, name.into());
        evicted
    }

    fn release(&mut self, name: &str) {
        if let Some((write, bytes)) = self.records.remove(name) {
            self.by_age.remove(&write);
            self.bytes -= bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_flood_without_tokens_displaces_only_the_oldest_registrations_without_one() {
        let leads = Leads {
            store: Store::in_memory(),
            unauthorised: Allowance::new(3 * RECORD_OVERHEAD + 30).into(),
        };
        let unauthorised = RegistrationLead { unauthorised: Some(Default::default()), ..Default::default() };
        let authorised = RegistrationLead { caller: Some(Default::default()), ..Default::default() };
        let until = Timestamp::now() + Duration::from_secs(600);
        for name in ["a", "b", "c", "b"] {
            leads.put(name, &unauthorised, until).await.unwrap();
        }
        // Its client has logged on at another process.
        Leads::new(&leads.store).put("a", &authorised, until).await.unwrap();
        for name in ["d", "e"] {
            leads.put(name, &unauthorised, until).await.unwrap();
        }
        let mut kept = Vec::new();
        for name in ["a", "b", "c", "d", "e"] {
            kept.push(leads.lead(Some(name)).await.unwrap() != RegistrationLead::default());
        }
        assert_eq!(kept, [true, true, false, true, true]);
    }
}
