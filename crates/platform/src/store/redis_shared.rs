//! Shared records and meters in Redis.

use std::{sync::LazyLock, time::Duration};

use bytes::Bytes;
use redis::Script;

use super::{
    Millis, Result,
    redis::{Redis, millis},
    shared::{Amount, Sharing},
};

static SHARE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/share.lua")));
static UNSHARE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/unshare.lua")));
static METER: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/meter.lua")));

impl Redis {
    fn with_companion(&self, key: &str, companion: &str) -> [String; 2] {
        [self.key(key), self.key(&[companion, key].concat())]
    }
}

#[async_trait::async_trait]
impl Sharing for Redis {
    async fn share(&self, key: &str, value: Bytes, holders: &[String], lifetime: Duration) -> Result<usize> {
        let keys = self.with_companion(key, "holders:");
        self.invoke(SHARE.key(&keys).arg(&value[..]).arg(millis(lifetime)).arg(holders)).await
    }

    async fn unshare(&self, key: &str, holders: &[String]) -> Result<usize> {
        self.invoke(UNSHARE.key(&self.with_companion(key, "holders:")).arg(holders)).await
    }

    async fn meter(&self, key: &str, now: Millis, amount: Option<Amount<'_>>) -> Result<u64> {
        let mut script = METER.key(&self.with_companion(key, "meter-ends:"));
        script.arg(now.0);
        if let Some(Amount { name, value, lifetime }) = amount {
            script.arg(name).arg(value).arg(lifetime.map(millis));
        }
        self.invoke(&script).await
    }
}
