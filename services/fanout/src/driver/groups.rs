//! Groups' states and clients' beliefs in the store.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::keys;
use mcdata_model::{ClientId, Letter, Timestamp, UserId};
use mcdata_platform::store::{Change, RecordKey, Store, StoreError};
use mcdata_proto::internal::{self as proto, belief};

use crate::engine::{Belief, Believed, GroupState, Mark, Scope, Subject};

type Result<T> = std::result::Result<T, StoreError>;

/// A group that is calm again remembers its cancellations at least this long, and for as long as a letter can wait.
const CALM_STATE_LIFETIME: Duration = Duration::from_secs(86_400);

fn key(Scope { group, user }: &Scope) -> RecordKey<proto::GroupState> {
    match user {
        None => keys::fanout::group_state(group.as_str()),
        Some(user) => keys::fanout::peers_group_state(group, user),
    }
}

fn decode(state: proto::GroupState) -> GroupState {
    let mark = |mark: proto::Mark| Mark {
        at: Timestamp(mark.at),
        notice: mark.notice.and_then(|notice| notice.try_into().ok()),
        cancelled_by: UserId::non_empty(mark.cancelled_by),
    };
    GroupState {
        emergency: state.emergency.map(mark).unwrap_or_default(),
        imminent_peril: state.imminent_peril.map(mark).unwrap_or_default(),
        alerts: state.alerts.into_iter().map(|(user, alert)| (UserId::new(user), mark(alert))).collect(),
    }
}

fn encode(state: &GroupState) -> proto::GroupState {
    let mark = |mark: &Mark| proto::Mark {
        at: mark.at.0,
        notice: mark.notice.as_ref().map(Into::into),
        cancelled_by: mark.cancelled_by.as_ref().map(Into::into).unwrap_or_default(),
    };
    proto::GroupState {
        emergency: Some(mark(&state.emergency)),
        imminent_peril: Some(mark(&state.imminent_peril)),
        alerts: state.alerts.iter().map(|(user, alert)| (user.into(), mark(alert))).collect(),
    }
}

pub(super) async fn read(store: &Store, scope: &Scope) -> Result<GroupState> {
    Ok(decode(store.read(&key(scope)).await?))
}

pub(super) async fn change(store: &Store, scope: &Scope, letter: &Letter) -> Result<(GroupState, bool)> {
    let apply = |stored| {
        let mut state = decode(stored);
        let is_news = state.apply(letter);
        // The copy of a peer's state gets no cancellation once its user has left the group, so it too must end.
        let lifetime = match (state.in_force().next(), &scope.user) {
            (None, _) => Some(CALM_STATE_LIFETIME.max(2 * letter.terms.lifetime)),
            (Some(_), Some(_)) => Some(Belief::LIFETIME.max(2 * letter.terms.lifetime)),
            (Some(_), None) => None,
        };
        (Change::Put(encode(&state), lifetime), (state, is_news))
    };
    store.update(&key(scope), apply).await
}

pub(super) async fn write_beliefs(store: &Store, user: &UserId, beliefs: &[Belief]) -> Result<()> {
    let field = |belief: &Belief| {
        let stored = proto::Belief {
            client: (&belief.client).into(),
            subject: Some(match &belief.subject {
                Subject::Emergency => belief::Subject::Emergency(true),
                Subject::ImminentPeril => belief::Subject::ImminentPeril(true),
                Subject::Alert(user) => belief::Subject::AlertOf(user.into()),
            }),
            is_declared: match belief.believed {
                Believed::Declared => Some(true),
                Believed::Cancelled => Some(false),
                Believed::Unknown => None,
            },
            at: belief.at.0,
            version: belief.version.0,
            cause: Some((&*belief.cause).into()),
        };
        (belief.name(), belief.at.0, stored)
    };
    store
        .map_put_latest(
            &keys::fanout::beliefs(user),
            beliefs.iter().map(field).collect(),
            Some(Belief::LIFETIME),
        )
        .await
        .map(drop)
}

/// One that this version cannot read is left out.
pub(super) async fn read_beliefs(store: &Store, user: &UserId) -> Result<Vec<Belief>> {
    let belief = |(_, stored): (String, proto::Belief)| {
        Some(Belief {
            client: ClientId::new(stored.client),
            subject: match stored.subject? {
                belief::Subject::Emergency(_) => Subject::Emergency,
                belief::Subject::ImminentPeril(_) => Subject::ImminentPeril,
                belief::Subject::AlertOf(user) => Subject::Alert(UserId::new(user)),
            },
            believed: match stored.is_declared {
                Some(true) => Believed::Declared,
                Some(false) => Believed::Cancelled,
                None => Believed::Unknown,
            },
            at: Timestamp(stored.at),
            version: Timestamp(stored.version),
            cause: Arc::new(stored.cause?.try_into().ok()?),
        })
    };
    Ok(store.map_all(&keys::fanout::beliefs(user)).await?.into_iter().filter_map(belief).collect())
}
