//! IP connectivity between two clients (TS 23.282 7.14.2.2, TS 24.282 clause 20).

mod meter;
mod relay;

use std::{
    future::pending,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use mcdata_contracts::keys::{self, client_name};
use mcdata_model::{Client, Timestamp, TunnelLimits, UserId};
use mcdata_platform::store::Change;
use mcdata_proto::{
    api::Refusal,
    internal::{Acceptance, Hangup, MediaEnd, Rejection, signal::Kind},
};
use meter::{Share, Use, account};
pub(crate) use relay::Relay;
use relay::{Allocation, Direction, RelayError, Volume};
use tokio::time::{Instant, sleep};

use crate::{
    Media,
    invite::{refuse_media, unreachable},
    leg::Leg,
    session::Session,
};

/// How often use is added to the shared counters, and so how far a day's allowance can be overrun.
const ACCOUNTING_INTERVAL: Duration = Duration::from_millis(500);
const USAGE_LIFETIME: Duration = Duration::from_secs(2 * 86_400);

/// The least of the limits that are set. 0 is no limit.
fn tightest(limits: impl IntoIterator<Item = u32>) -> u32 {
    limits.into_iter().filter(|limit| *limit > 0).min().unwrap_or(0)
}

impl Session {
    fn limits_of(&self, user: &UserId) -> TunnelLimits {
        self.terms.tunnel_limits.get(user).copied().unwrap_or_default()
    }

    /// What the caller proposed, within what both users' profiles allow.
    fn time_limit_with(&self, callee: &UserId) -> u32 {
        tightest([
            self.particulars.time_limit_seconds,
            self.limits_of(&self.about.sender).max_seconds,
            self.limits_of(callee).max_seconds,
        ])
    }
}

/// The caller's side is first in each pair.
struct Tunnel<'a> {
    media: &'a Media,
    session: &'a Session,
    users: [UserId; 2],
    directions: [Arc<Direction>; 2],
    volume: Arc<Volume>,
    /// By user: up to when, and up to which byte, its day has been charged.
    charged: [(Instant, u64); 2],
}

impl Media {
    pub(crate) async fn tunnel(&self, session: &Session, mut caller: Leg, offer: MediaEnd) {
        let allocation =
            self.relay.allocate(client_name(caller.client.user.as_str(), caller.client.client.as_str()));
        let (Some(mut near), Ok(_)) = (allocation, self.relay.check(Some(&offer))) else {
            return caller.send(Kind::answer(Refusal::MediaNotAcceptable.because(RelayError::Address))).await;
        };
        let found = tokio::select! {
            found = session.find_one(|client| self.ring_for_tunnel(session, client)) => found,
            hangup = session.ended() => Err(Rejection::new(hangup.cause, &hangup.text)),
            _ = caller.left() => return,
        };
        let (mut callee, mut acceptance, mut far) = match found {
            Ok(found) => found,
            Err(rejection) => return caller.send(Kind::answer(rejection)).await,
        };
        let (local, users) = (near.end(), [caller.client.user.clone(), callee.client.user.clone()]);
        let mut tunnel =
            match self.join(session, users, [&mut near, &mut far], [Some(&offer), acceptance.media.as_ref()])
            {
                Ok(tunnel) => tunnel,
                Err(error) => {
                    return caller.send(Kind::answer(refuse_media(callee, &error.to_string()).await)).await;
                }
            };
        let particulars = acceptance.particulars.get_or_insert_default();
        let seconds =
            tightest([session.time_limit_with(&callee.client.user), particulars.time_limit_seconds]);
        particulars.time_limit_seconds = seconds;
        tunnel.settle_accounts(false).await;
        session.answer(&caller, local, acceptance).await;

        let time_limit = async {
            if seconds == 0 { pending().await } else { sleep(Duration::from_secs(seconds.into())).await }
        };
        let [to_callee, to_caller] = tunnel.directions.clone();
        let hangup = tokio::select! {
            hangup = self.follow_end(&mut caller, &mut near, &to_caller) => hangup,
            hangup = self.follow_end(&mut callee, &mut far, &to_callee) => hangup,
            hangup = session.ended() => hangup,
            () = time_limit => Hangup::new(408, "the time limit is reached"),
            () = tunnel.until_spent() => Hangup::new(403, "the daily allowance is spent"),
        };
        tunnel.volume.limit.store(0, Relaxed);
        tunnel.settle_accounts(true).await;
        drop((near, far));
        tokio::join!(caller.hang_up(hangup.clone()), callee.hang_up(hangup));
    }

    /// Moves one end of a tunnel to the addresses in each new offer, until its client leaves.
    async fn follow_end(&self, leg: &mut Leg, allocation: &mut Allocation, inward: &Direction) -> Hangup {
        loop {
            let offer = match leg.next_offer().await {
                Ok(offer) => offer,
                Err(hangup) => return hangup,
            };
            match self.relay.check(Some(&offer)).and_then(|ends| allocation.reroute(ends, inward)) {
                Ok(()) => {
                    let acceptance = Acceptance { media: Some(allocation.end()), ..Acceptance::default() };
                    leg.send(Kind::answer(acceptance)).await;
                }
                Err(error) => leg.refuse_change(error).await,
            }
        }
    }

    async fn ring_for_tunnel(
        &self,
        session: &Session,
        client: Client,
    ) -> Result<(Leg, Acceptance, Allocation), Rejection> {
        let user = &client.user;
        let allocation =
            self.relay.allocate(client_name(user.as_str(), client.id.as_str())).ok_or_else(unreachable)?;
        let ring = |binding| {
            let mut invitation = session.invitation(&session.about, user, binding);
            invitation.media = Some(allocation.end());
            invitation.particulars.get_or_insert_default().time_limit_seconds = session.time_limit_with(user);
            self.ring(invitation, session.ringing_time())
        };
        let (leg, acceptance) = self.reach(session, &client, ring).await?;
        match self.relay.check(acceptance.media.as_ref()) {
            Ok(_) => Ok((leg, acceptance, allocation)),
            Err(error) => Err(refuse_media(leg, &error.to_string()).await),
        }
    }

    fn join<'a>(
        &'a self,
        session: &'a Session,
        users: [UserId; 2],
        [near, far]: [&mut Allocation; 2],
        ends: [Option<&MediaEnd>; 2],
    ) -> Result<Tunnel<'a>, RelayError> {
        let ((to_caller, from_caller), (to_callee, from_callee)) =
            (self.relay.check(ends[0])?, self.relay.check(ends[1])?);
        let volume = Arc::new(Volume { carried: 0.into(), limit: u64::MAX.into() });
        let directions = [
            near.route(from_caller, far, to_callee, &volume)?,
            far.route(from_callee, near, to_caller, &volume)?,
        ];
        Ok(Tunnel { media: self, session, users, directions, volume, charged: [(Instant::now(), 0); 2] })
    }
}

impl Tunnel<'_> {
    async fn until_spent(&mut self) {
        loop {
            sleep(ACCOUNTING_INTERVAL).await;
            if self.settle_accounts(false).await {
                return;
            }
        }
    }

    /// Charges both users, applies what they have left, and returns whether either has nothing.
    async fn settle_accounts(&mut self, is_last: bool) -> bool {
        let carried = self.volume.carried.load(Relaxed);
        // While the store is away the tunnel goes on within its last shares, and is charged afterwards.
        let (Some(caller), Some(callee)) =
            (self.charge(0, carried, is_last).await, self.charge(1, carried, is_last).await)
        else {
            return false;
        };
        let least = |one: Option<u64>, other: Option<u64>| one.into_iter().chain(other).min();
        self.directions[0].meter.lock().set_rate(least(caller.send_rate, callee.receive_rate));
        self.directions[1].meter.lock().set_rate(least(callee.send_rate, caller.receive_rate));
        if !is_last {
            self.volume.limit.store(
                least(caller.bytes_left, callee.bytes_left).map_or(u64::MAX, |left| carried + left),
                Relaxed,
            );
        }
        caller.is_spent || callee.is_spent
    }

    async fn charge(&mut self, side: usize, carried: u64, is_last: bool) -> Option<Share> {
        let (user, (since, from_byte), until, now) =
            (&self.users[side], self.charged[side], Instant::now(), Timestamp::now());
        let limits = TunnelLimits { max_seconds: 0, ..self.session.limits_of(user) };
        if limits == TunnelLimits::default() {
            return Some(Share::default());
        }
        let used = Use { time: until - since, bytes: carried - from_byte, is_last };
        let apply = |mut usage| {
            let share = account(&mut usage, &limits, &self.session.id, used, now);
            (Change::Put(usage, Some(USAGE_LIFETIME)), share)
        };
        let share =
            self.media.store.update(&keys::media::tunnel_usage(user.as_str(), now), apply).await.ok()?;
        self.charged[side] = (until, carried);
        Some(share)
    }
}
