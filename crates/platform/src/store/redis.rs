//! The store in Redis 7. Concurrent commands share one connection, and so are pipelined.

use std::{
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use futures::future::try_join_all;
use redis::{Cmd, FromRedisValue, Script, ScriptInvocation, cmd};

use super::{
    Backend, Lease, Millis, Pushed, RedisConfig, Result, StoreError, Version,
    redis_gather::{Gathering, Scored, peek},
    redis_link::Link,
};

/// A queue's score is its inverted priority times this, plus a count. Both fit a double's 53 bits.
const PRIORITY_SPAN: u64 = 1 << 36;

macro_rules! scripts {
    ($($name:ident $file:literal,)*) => {
        $(static $name: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!(concat!("lua/", $file))));)*
    };
}

scripts! {
    SWAP "swap.lua",
    MAP_PUT "map_put.lua",
    QUEUE_PUSH "queue_push.lua",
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

    fn key(&self, key: &str) -> String {
        [&self.prefix, key].concat()
    }

    /// The timers that wait, and those that are leased.
    fn timer_keys(&self, family: &str) -> [String; 2] {
        ["due", "leased"].map(|set| format!("{}timers:{{{family}}}:{set}", self.prefix))
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        // Boxed, so that the methods which seldom need it have no room reserved for it.
        Ok(Box::pin(self.link.query(command)).await?)
    }

    async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T> {
        Ok(self.link.invoke(script).await?)
    }
}

/// Redis refuses a lifetime of 0, which the scripts take to mean for ever.
fn millis(lifetime: Duration) -> u64 {
    u64::try_from(lifetime.as_millis()).unwrap_or(u64::MAX).clamp(1, 1 << 48)
}

fn slices(values: &[Bytes]) -> Vec<&[u8]> {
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

    async fn queue_push(
        &self,
        key: &str,
        priority: u16,
        values: Vec<Bytes>,
        limit: usize,
        lifetime: Duration,
    ) -> Result<Vec<Pushed>> {
        let floor = u64::from(!priority) * PRIORITY_SPAN;
        let mut script = QUEUE_PUSH.key(self.key(key));
        script
            .arg(floor)
            .arg(floor + PRIORITY_SPAN - 1)
            .arg(limit)
            .arg(millis(lifetime))
            .arg(slices(&values));
        let outcome = |word: String| match word.as_str() {
            "first" => Pushed::First,
            "behind" => Pushed::Behind,
            "there" => Pushed::AlreadyThere,
            _ => Pushed::Full,
        };
        Ok(self.invoke::<Vec<String>>(&script).await?.into_iter().map(outcome).collect())
    }

    async fn queue_peek(&self, key: &str, count: usize) -> Result<Vec<(u16, Bytes)>> {
        let entries: Scored = match &self.gathering {
            Some(gathering) if count == 1 => gathering.fronts.ask(self.key(key)).await?,
            _ => self.query(&peek(&self.key(key), count)).await?,
        };
        Ok(entries
            .into_iter()
            .map(|(value, score)| (!((score as u64 / PRIORITY_SPAN) as u16), value))
            .collect())
    }

    async fn queue_length(&self, key: &str) -> Result<usize> {
        self.query(cmd("ZCARD").arg(self.key(key))).await
    }

    async fn queue_remove(&self, key: &str, values: Vec<Bytes>) -> Result<()> {
        self.query(cmd("ZREM").arg(self.key(key)).arg(slices(&values))).await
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

    async fn lease(&self, key: &str, now: Millis, until: Millis, limit: usize) -> Result<Vec<String>> {
        self.invoke(LEASE.key(&self.timer_keys(key)).arg(now.0).arg(until.0).arg(limit)).await
    }

    async fn release(&self, key: &str, lease: &Lease, next: Option<Millis>) -> Result<()> {
        let next = next.map(|at| at.0);
        self.invoke(RELEASE.key(&self.timer_keys(key)).arg(&lease.name).arg(lease.until.0).arg(next)).await
    }
}
