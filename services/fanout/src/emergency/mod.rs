//! A group's in-progress emergency or imminent peril, and its outstanding alerts.
//!
//! The state follows the letters on the bus, so it is as durable as they are. A change writes the state and
//! then reads who is affiliated; an affiliation writes the index and then reads the state. So one of the two
//! always sees the other, and no member misses the news.

mod state;

use std::{collections::HashSet, time::Duration};

use mcdata_contracts::{Post, keys};
use mcdata_platform::{Outage, retry, store::Change};
use mcdata_proto::{
    PEER, Timestamp,
    internal::{Envelope, Letter, ListAffiliatedRequest, NoticeKind, Recipient},
    nonce,
};

use crate::{Fanout, affiliation::Wish, job::Parcel};

/// How long a group that is calm again remembers having been cleared, in case an older letter is replayed.
const CALM_STATE_LIFETIME: Duration = Duration::from_secs(86_400);

impl Fanout {
    /// Returns whether members who are not among the letter's recipients need to hear of it.
    pub(crate) async fn apply_to_group(&self, letter: &Letter) -> bool {
        if !state::is_affected_by(letter) {
            return false;
        }
        let key = keys::fanout::group_state(&letter.group);
        let apply = |mut current| {
            let is_news = state::apply(&mut current, letter);
            let lifetime = state::notices(&current).next().is_none().then_some(CALM_STATE_LIFETIME);
            (Change::Put(current, lifetime), is_news)
        };
        Box::pin(retry("update a group's state", || self.store.update(&key, apply))).await
    }

    /// What a letter calls for besides its own delivery. Doing it twice does no harm.
    pub(crate) async fn follow_up(&self, parcel: &Parcel, recipients: &[Recipient], is_news: bool) {
        let (letter, trace) = (&*parcel.letter, parcel.span.traceparent());
        let kind = letter.notice().map(|notice| notice.kind());
        // Those in a session have heard from it, and those who affiliate later are invited to it.
        if is_news && kind != Some(NoticeKind::Session) {
            Box::pin(retry("tell a group its state", || self.tell_the_rest(letter, recipients, trace))).await;
        }
        if kind == Some(NoticeKind::Request) && !letter.for_peer {
            Box::pin(retry("confirm a request", || self.confirm(letter, trace))).await;
        }
    }

    /// A request that is for a peer to judge is confirmed only once the peer has taken it.
    pub(crate) async fn confirm_for_peer(&self, letter: &Letter) {
        if letter.for_peer && letter.notice().is_some_and(|notice| notice.kind() == NoticeKind::Request) {
            Box::pin(retry("confirm a request", || self.confirm(letter, &letter.traceparent))).await;
        }
    }

    async fn tell_the_rest(&self, letter: &Letter, told: &[Recipient], trace: &str) -> Result<(), Outage> {
        let request = ListAffiliatedRequest { group: letter.group.clone() };
        let mut rest = self.policy.client().list_affiliated(request).await?.into_inner().members;
        let told: HashSet<_> = told
            .iter()
            .flat_map(|member| member.clients.iter().map(|client| (&member.user, client)))
            .collect();
        for member in &mut rest {
            member.clients.retain(|client| !told.contains(&(&member.user, client)));
        }
        rest.retain(|member| member.user != letter.sender && !member.clients.is_empty());
        if !rest.is_empty() {
            self.bus.post(&Envelope::new(state::notice(letter, NoticeKind::State), rest), trace).await?;
        }
        Ok(())
    }

    async fn confirm(&self, request: &Letter, trace: &str) -> Result<(), Outage> {
        let (user, client) = (&request.sender, &request.sender_client);
        if request.indicators().alert() && !request.group.is_empty() {
            self.reaffiliate(user, Wish::Add { client, group: &request.group }, trace).await?;
        }
        // The user's own server does the rest.
        if client == PEER {
            return Ok(());
        }
        let receipt = Letter { for_peer: false, ..state::notice(request, NoticeKind::Receipt) };
        Ok(self.bus.post(&Envelope::new(receipt, vec![Recipient::one_client(user, client)]), trace).await?)
    }

    pub(crate) async fn tell_newcomer(&self, group: &str, user: &str, client: &str) -> Result<(), Outage> {
        let current = self.store.read(&keys::fanout::group_state(group)).await?;
        let is_own = |notice: &&Letter| notice.sender == user && notice.sender_client == client;
        for notice in state::notices(&current)
            .filter(|notice| !(is_own(notice) && notice.indicators().alert()))
            .collect::<Vec<_>>()
        {
            let id = Letter::id_from([notice.id.as_bytes(), &nonce().to_be_bytes()]);
            let letter = Letter { id, ..notice.clone() }.dated(Timestamp::now());
            self.bus.post(&Envelope::new(letter, vec![Recipient::one_client(user, client)]), "").await?;
        }
        Ok(())
    }
}
