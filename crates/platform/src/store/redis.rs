//! The store in Redis 7. Concurrent commands share one connection, and so are pipelined.

use std::{
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use futures::future::try_join_all;
use redis::{Cmd, FromRedisValue, InfoDict, Script, ScriptInvocation, Value, cmd};

use super::{
    Backend, Capacity, Lease, Millis, RedisConfig, Result, StoreError, Version,
    redis_gather::{Gathering, Scored, peek},
    redis_link::Link,
};

macro_rules! scripts {
    ($($name:ident $file:literal,)*) => {
        $(static $name: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!(concat!("lua/", $file))));)*
    };
}

scripts! {
    SWAP "swap.lua",
    MAP_PUT "map_put.lua",
    JOURNAL_APPEND "journal_append.lua",
    LOG_ADD "log_add.lua",
    TIMER_NAMES "timer_names.lua",
    LEASE "lease.lua",
    RELEASE "release.lua",
}

pub(super) struct Redis {
    link: Arc<Link>,
    gathering: Option<Gathering>,
    prefix: String,
    replicas: u8,
}

impl Redis {
    pub(super) fn new(config: &RedisConfig, namespace: &str) -> Result<Self> {
        let link = Arc::new(Link::new(config)?);
        let gathering = (!matches!(*link, Link::Cluster(_))).then(|| Gathering::new(&link));
        Ok(Self { link, gathering, prefix: format!("{namespace}:v1:"), replicas: config.replicas })
    }

    pub(super) fn key(&self, key: &str) -> String {
        [&self.prefix, key].concat()
    }

    /// The timers that wait, and those that are leased.
    fn timer_keys(&self, family: &str) -> [String; 2] {
        ["due", "leased"].map(|set| format!("{}timers:{{{family}}}:{set}", self.prefix))
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        // Boxed, so that the methods which seldom need it have no room reserved for it.
        Ok(Box::pin(self.link.query(command)).await?)
    }

    /// The first member of a sorted set, with its score.
    pub(super) async fn first_member(&self, key: String) -> Result<Option<(Bytes, f64)>> {
        let mut members: Scored = match &self.gathering {
            Some(gathering) => gathering.fronts.ask(key).await?,
            None => self.query(&peek(&key, 1)).await?,
        };
        Ok(members.pop())
    }

    pub(super) async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T> {
        Ok(self.link.invoke(script).await?)
    }
}

/// Redis refuses a lifetime of 0, which the scripts take to mean for ever.
pub(super) fn millis(lifetime: Duration) -> u64 {
    u64::try_from(lifetime.as_millis()).unwrap_or(u64::MAX).clamp(1, 1 << 48)
}

pub(super) fn slices(values: &[Bytes]) -> Vec<&[u8]> {
    values.iter().map(|value| &value[..]).collect()
}

#[async_trait::async_trait]
impl Backend for Redis {
    async fn ping(&self) -> Result<()> {
        self.query(&cmd("PING")).await
    }

    async fn epoch(&self) -> Result<Option<u64>> {
        Ok(if self.replicas == 0 { None } else { Some(self.link.epoch().await?) })
    }

    async fn await_replicas(&self, epoch: u64) -> Result<()> {
        Ok(self.link.await_replicas(epoch, &self.key("barrier"), self.replicas).await?)
    }

    /// A cluster answers for each of its primaries.
    async fn capacity(&self) -> Result<Option<Capacity>> {
        let reports = match self.query(cmd("INFO").arg("memory")).await? {
            Value::Map(nodes) => nodes.into_iter().map(|(_, report)| report).collect(),
            report => vec![report],
        };
        let of_node = |report| {
            let report = InfoDict::from_redis_value(report).ok()?;
            let bytes = report.get::<u64>("maxmemory").filter(|bytes| *bytes > 0)?;
            Some(Capacity { bytes, used: report.get::<f64>("used_memory")? / bytes as f64 })
        };
        let add = |sum: Capacity, node: Capacity| Capacity {
            bytes: sum.bytes + node.bytes,
            used: sum.used.max(node.used),
        };
        Ok(reports.into_iter().filter_map(of_node).reduce(add))
    }

    async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        match &self.gathering {
            Some(gathering) => Ok(gathering.reads.ask(vec![self.key(key)]).await?.pop().flatten()),
            None => self.query(cmd("GET").arg(self.key(key))).await,
        }
    }

    async fn get_many(&self, keys: Vec<&str>) -> Result<Vec<Option<Bytes>>> {
        match &self.gathering {
            Some(gathering) => {
                Ok(gathering.reads.ask(keys.iter().map(|key| self.key(key)).collect()).await?)
            }
            None => try_join_all(keys.into_iter().map(|key| self.get(key))).await,
        }
    }

    async fn put(&self, key: &str, value: Bytes, lifetime: Duration) -> Result<()> {
        self.query(cmd("SET").arg(self.key(key)).arg(&value[..]).arg("PX").arg(millis(lifetime))).await
    }

    async fn create(&self, key: &str, value: Bytes, lifetime: Duration) -> Result<Option<Bytes>> {
        let mut set = cmd("SET");
        set.arg(self.key(key)).arg(&value[..]).arg(&["NX", "GET", "PX"]).arg(millis(lifetime));
        match &self.gathering {
            Some(gathering) => Ok(gathering.creations.ask(set).await?),
            None => self.query(&set).await,
        }
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<Version>,
        value: Option<Bytes>,
        lifetime: Option<Duration>,
    ) -> Result<bool> {
        let expected = expected.map(|version| version.0.to_be_bytes().to_vec()).unwrap_or_default();
        let value = value.as_deref().unwrap_or_default();
        self.invoke(SWAP.key(self.key(key)).arg(expected).arg(value).arg(lifetime.map_or(0, millis))).await
    }

    async fn map_put(
        &self,
        key: &str,
        fields: Vec<(String, Bytes)>,
        lifetime: Option<Duration>,
    ) -> Result<usize> {
        let fields: Vec<_> = fields.iter().map(|(name, value)| (name, &value[..])).collect();
        self.invoke(MAP_PUT.key(self.key(key)).arg(lifetime.map_or(0, millis)).arg(fields)).await
    }

    async fn map_get(&self, key: &str, name: &str) -> Result<Option<Bytes>> {
        self.query(cmd("HGET").arg(self.key(key)).arg(name)).await
    }

    async fn map_all(&self, key: &str) -> Result<Vec<(String, Bytes)>> {
        self.query(cmd("HGETALL").arg(self.key(key))).await
    }

    async fn map_remove(&self, key: &str, names: &[String]) -> Result<()> {
        self.query(cmd("HDEL").arg(self.key(key)).arg(names)).await
    }

    async fn journal_append(&self, key: &str, value: Bytes, keep: usize) -> Result<()> {
        self.invoke(JOURNAL_APPEND.key(self.key(key)).arg(&value[..]).arg(keep)).await
    }

    async fn journal_end(&self, key: &str) -> Result<u64> {
        let last: Vec<(Bytes, f64)> =
            self.query(cmd("ZRANGE").arg(self.key(key)).arg(-1).arg(-1).arg("WITHSCORES")).await?;
        Ok(last.first().map_or(0, |(_, number)| *number as u64))
    }

    async fn journal_read(&self, key: &str, after: u64) -> Result<Vec<(u64, Bytes)>> {
        let entries: Vec<(Bytes, f64)> = self
            .query(cmd("ZRANGE").arg(self.key(key)).arg(after + 1).arg(&["+inf", "BYSCORE", "WITHSCORES"]))
            .await?;
        let without_number = |(member, number): (Bytes, f64)| match member.iter().position(|b| *b == b' ') {
            Some(space) => Ok((number as u64, member.slice(space + 1..))),
            None => Err(StoreError::Corrupt(key.into())),
        };
        entries.into_iter().map(without_number).collect()
    }

    async fn log_add(
        &self,
        key: &str,
        at: Millis,
        value: Bytes,
        oldest: Millis,
        lifetime: Duration,
    ) -> Result<()> {
        self.invoke(LOG_ADD.key(self.key(key)).arg(at.0).arg(&value[..]).arg(oldest.0).arg(millis(lifetime)))
            .await
    }

    async fn log_read(
        &self,
        key: &str,
        span: RangeInclusive<Millis>,
        skip: usize,
        count: usize,
    ) -> Result<Vec<(Millis, Bytes)>> {
        let mut range = cmd("ZRANGE");
        range
            .arg(self.key(key))
            .arg(span.end().0)
            .arg(span.start().0)
            .arg(&["BYSCORE", "REV", "LIMIT"])
            .arg(skip)
            .arg(count)
            .arg("WITHSCORES");
        Ok(self
            .query::<Vec<(Bytes, f64)>>(&range)
            .await?
            .into_iter()
            .map(|(value, at)| (Millis(at as u64), value))
            .collect())
    }

    async fn timer_count(&self, key: &str) -> Result<usize> {
        let [due, leased] = self.timer_keys(key);
        Ok(self.query::<usize>(cmd("ZCARD").arg(due)).await?
            + self.query::<usize>(cmd("ZCARD").arg(leased)).await?)
    }

    async fn timer_names(&self, key: &str, limit: usize) -> Result<Vec<String>> {
        self.invoke(TIMER_NAMES.key(&self.timer_keys(key)).arg(limit)).await
    }

    async fn schedule(&self, key: &str, name: &str, at: Millis) -> Result<()> {
        self.query(cmd("ZADD").arg(&self.timer_keys(key)[0]).arg("LT").arg(at.0).arg(name)).await
    }

    async fn lease(
        &self,
        key: &str,
        now: Millis,
        until: Millis,
        limit: usize,
    ) -> Result<Vec<(String, Millis)>> {
        let taken: Vec<(String, f64)> =
            self.invoke(LEASE.key(&self.timer_keys(key)).arg(now.0).arg(until.0).arg(limit)).await?;
        Ok(taken.into_iter().map(|(name, due)| (name, Millis(due as u64))).collect())
    }

    async fn release(&self, key: &str, lease: &Lease, next: Option<Millis>) -> Result<()> {
        let next = next.map(|at| at.0);
        self.invoke(RELEASE.key(&self.timer_keys(key)).arg(&lease.name).arg(lease.until.0).arg(next)).await
    }
}
