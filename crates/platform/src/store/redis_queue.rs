//! Queues in Redis. `lua/queue.lua` describes their keys.

use std::sync::LazyLock;

use bytes::Bytes;
use redis::{Script, cmd};

use super::{
    Band, Flow, Front, Push, Pushed, Queued, Result, Selection, Size, StoreError, Tail,
    queue::Queues,
    redis::{Redis, millis, slices},
};

/// A score is the inverted priority times this, plus a count. Both fit a double's 53 bits.
const PRIORITY_SPAN: u64 = 1 << 36;

macro_rules! scripts {
    ($($name:ident $flags:literal $file:literal,)*) => {$(
        static $name: LazyLock<Script> =
            LazyLock::new(|| Script::new(concat!($flags, include_str!("lua/queue.lua"), include_str!(concat!("lua/", $file)))));
    )*};
}

// What empties a queue must run in a Redis that is full, or it would stay full.
scripts! {
    PUSH "" "queue_push.lua",
    READ "#!lua flags=allow-oom\n" "queue_read.lua",
    LARGEST "#!lua flags=allow-oom\n" "queue_largest.lua",
    REMOVE "#!lua flags=allow-oom\n" "queue_remove.lua",
}

/// A value, its flow and its note.
type Item = (Bytes, String, Bytes);

impl Redis {
    fn queue_keys(&self, key: &str) -> [String; 6] {
        ["", "queue-index:", "queue-heads:", "queue-sizes:", "queue-tags:", "queue-weights:"]
            .map(|part| self.key(&[part, key].concat()))
    }
}

/// The lowest and the highest score of a band.
fn scores(band: &Band) -> (u64, u64) {
    (u64::from(!band.end()) * PRIORITY_SPAN, (u64::from(!band.start()) + 1) * PRIORITY_SPAN - 1)
}

fn flow_name(Flow { priority, id }: Flow) -> String {
    format!("{:04x}{id:016x}", !priority)
}

fn queued(key: &str, items: Vec<Item>) -> Result<Vec<Queued<Bytes>>> {
    let flow = |name: &str| {
        let (priority, id) = name.split_at_checked(4)?;
        Some(Flow {
            priority: !u16::from_str_radix(priority, 16).ok()?,
            id: u64::from_str_radix(id, 16).ok()?,
        })
    };
    let each = items.into_iter().map(|(value, name, note)| Some(Queued { value, flow: flow(&name)?, note }));
    each.collect::<Option<_>>().ok_or_else(|| StoreError::Corrupt(key.into()))
}

#[async_trait::async_trait]
impl Queues for Redis {
    async fn push(
        &self,
        keys: Vec<&str>,
        source: Option<&str>,
        values: Vec<(Bytes, u64)>,
        push: &Push,
    ) -> Result<Vec<(Vec<Pushed>, Size)>> {
        let mut script = PUSH.prepare_invoke();
        source.iter().chain(&keys).for_each(|key| _ = script.key(&self.queue_keys(key)));
        script.arg(flow_name(push.flow)).arg(&push.note[..]).arg(push.limit.count).arg(push.limit.weight);
        script.arg(scores(&push.band)).arg(millis(push.lifetime)).arg(source.is_some());
        values.iter().for_each(|(value, weight)| _ = script.arg(weight).arg(&value[..]));
        let outcome = |word: String| match word.as_str() {
            "first" => Pushed::First,
            "behind" => Pushed::Behind,
            "there" => Pushed::AlreadyThere,
            "absent" => Pushed::NotInSource,
            _ => Pushed::Full,
        };
        let results: Vec<(Vec<String>, usize, u64)> = self.invoke(&script).await?;
        let result = |(words, count, weight): (Vec<_>, _, _)| {
            (words.into_iter().map(outcome).collect(), Size { count, weight })
        };
        Ok(results.into_iter().map(result).collect())
    }

    async fn first(&self, key: &str) -> Result<Option<(u16, Bytes)>> {
        let first = self.first_member(self.key(key)).await?;
        Ok(first.map(|(value, score)| (!((score as u64 / PRIORITY_SPAN) as u16), value)))
    }

    async fn has(&self, key: &str, band: Band, flow_id: Option<u64>) -> Result<bool> {
        // Most queues are empty, and this read shares its request with others.
        match self.first(key).await? {
            Some((highest, _)) if highest >= *band.start() => {}
            _ => return Ok(false),
        }
        let [values, index, ..] = self.queue_keys(key);
        let count: usize = match flow_id.map(|id| flow_name(Flow { priority: *band.start(), id })) {
            Some(flow) => {
                self.query(cmd("ZLEXCOUNT").arg(index).arg(format!("[{flow}")).arg(format!("({flow}~")))
                    .await?
            }
            None => self.query(cmd("ZCOUNT").arg(values).arg(scores(&band))).await?,
        };
        Ok(count > 0)
    }

    async fn read(&self, key: &str, selection: &Selection) -> Result<Front<Bytes>> {
        let mut script = READ.key(&self.queue_keys(key));
        script.arg(scores(&selection.band)).arg(selection.per_flow).arg(selection.limit);
        selection.skip.iter().for_each(|flow| _ = script.arg(flow_name(*flow)));
        let (items, count, weight, higher): (Vec<Item>, usize, u64, usize) = self.invoke(&script).await?;
        Ok(Front { values: queued(key, items)?, size: Size { count, weight }, has_higher: higher > 0 })
    }

    async fn largest(
        &self,
        key: &str,
        band: Band,
        flows: usize,
        per_flow: usize,
    ) -> Result<(Size, Vec<Tail<Bytes>>)> {
        let (tails, count, weight): (Vec<(Vec<Item>, usize, u64)>, usize, u64) = self
            .invoke(LARGEST.key(&self.queue_keys(key)).arg(scores(&band)).arg(flows).arg(per_flow))
            .await?;
        let tails: Result<_> = tails
            .into_iter()
            .map(|(items, count, weight)| Ok((Size { count, weight }, queued(key, items)?)))
            .collect();
        Ok((Size { count, weight }, tails?))
    }

    async fn length(&self, key: &str) -> Result<usize> {
        self.query(cmd("ZCARD").arg(self.key(key))).await
    }

    async fn remove(&self, key: &str, values: Vec<Bytes>) -> Result<usize> {
        self.invoke(REMOVE.key(&self.queue_keys(key)).arg(slices(&values))).await
    }
}
