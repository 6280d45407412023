//! What is kept of each letter, until its retention time ends.

use futures::try_join;
use mcdata_contracts::keys;
use mcdata_model::{FailureReason, GroupId, Letter, LetterId, Timestamp, UserId};
use mcdata_platform::{
    Outage,
    store::{Change, MapKey, StoreError},
};
use mcdata_proto::internal::{Addressee, Failure, Progress, RecipientHistory, Summary};

use crate::{Disposition, progress};

/// The field of the addressees that is there for any message, whoever it was for.
pub(crate) const ANYONE: &str = "";

/// A sender may use one message ID for several targets, so this leads to a letter only with [`addressee_name`].
pub(crate) fn addressees(sender: &UserId, message_id: &[u8]) -> MapKey<Addressee> {
    keys::disposition::addressees(LetterId::digest([sender.as_str().as_bytes(), message_id]).as_str())
}

pub(crate) fn addressee_name(user: &UserId, group: Option<&GroupId>) -> String {
    format!("{user} {}", group.map_or("", GroupId::as_str))
}

/// What the history keeps of a letter, without its content.
pub(crate) struct Sent {
    pub(crate) letter: Letter,
    pub(crate) recipient_count: u32,
}

impl Sent {
    /// `None` for a summary that this version cannot read, which then counts as absent.
    pub(crate) fn of(summary: Summary) -> Option<Self> {
        Some(Self { letter: summary.letter?.try_into().ok()?, recipient_count: summary.recipient_count })
    }
}

impl Disposition {
    pub(crate) async fn sent(&self, id: &LetterId) -> Result<Option<Sent>, StoreError> {
        Ok(self.store.get(&keys::disposition::summary(id.as_str())).await?.and_then(Sent::of))
    }

    /// Records that a letter is going to `users`, and keeps a copy if it may have to be delivered again.
    pub(crate) async fn open_history(&self, letter: &Letter, users: Vec<UserId>) -> Result<(), StoreError> {
        let without_content = Letter { content: None, parts: Vec::new(), ..letter.clone() };
        let summary =
            Summary { letter: Some((&without_content).into()), recipient_count: users.len() as u32 };
        let addressee = Addressee { letter_id: (&letter.id).into() };
        let fields = users
            .iter()
            .map(|user| addressee_name(user, letter.group.as_ref()))
            .chain([ANYONE.into()])
            .map(|name| (name, addressee.clone()))
            .collect();
        let keep_copy = async {
            let lifetime = Timestamp::now().until(letter.expires_at);
            if letter.wants_reports() {
                let holders: Vec<_> = users.iter().map(Into::into).collect();
                self.store
                    .share(&keys::disposition::copy(letter.id.as_str()), &letter.into(), &holders, lifetime)
                    .await
                    .map(drop)
            } else {
                Ok(())
            }
        };
        let (summary_key, addressees) =
            (keys::disposition::summary(letter.id.as_str()), addressees(&letter.sender, &letter.message_id));
        try_join!(
            self.store.create(&summary_key, &summary, letter.terms.history_retention),
            self.store.map_put(&addressees, fields, Some(letter.terms.history_retention)),
            keep_copy,
            self.index(letter),
        )?;
        Ok(())
    }

    /// For a user that can no longer ask for the letter again. The copy goes with the last such user.
    pub(crate) async fn release_copy(&self, letter: &Letter, user: &UserId) -> Result<(), StoreError> {
        self.store.unshare(&keys::disposition::copy(letter.id.as_str()), &[user.into()]).await.map(drop)
    }

    /// Changes what is known of a letter for one user, and returns the result.
    pub(crate) async fn advance(
        &self,
        letter: &Letter,
        user: &UserId,
        change: impl Fn(&mut Progress),
    ) -> Result<Progress, StoreError> {
        let apply = |mut progress: Progress| {
            change(&mut progress);
            (Change::Put(progress.clone(), Some(letter.terms.history_retention)), progress)
        };
        self.store.update(&keys::disposition::progress(letter.id.as_str(), user.as_str()), apply).await
    }

    /// Records that one client will not get a letter. When that leaves none of the user's clients, a sender
    /// that asked for reports is told. A sender is always told of a hunt that no one took.
    pub(crate) async fn record_failure(
        &self,
        letter: &Letter,
        user: &UserId,
        failure: Failure,
        client_count: u32,
        trace: &str,
    ) -> Result<(), Outage> {
        let is_whole_hunt = letter.called_alias.as_ref().is_some_and(|alias| alias.as_user() == *user);
        let is_passed_over = failure.reason() == FailureReason::NotTaken && !is_whole_hunt;
        let is_tracked = letter.wants_reports() || failure.reason() == FailureReason::Undelivered;
        if !is_tracked || is_whole_hunt {
            self.open_history(letter, vec![user.clone()]).await?;
        }
        let progress = self
            .advance(letter, user, |progress| progress::fail(progress, failure.clone(), client_count))
            .await?;
        if is_tracked && progress::has_failed(&progress) {
            self.release_copy(letter, user).await?;
        }
        if is_whole_hunt || (is_tracked && !is_passed_over && progress::has_failed(&progress)) {
            self.report_undelivered(letter, user, trace).await?;
        }
        Ok(())
    }

    /// With `only`, the recipients of that one letter.
    pub(crate) async fn history(
        &self,
        sender: &UserId,
        message_id: &[u8],
        only: Option<&LetterId>,
    ) -> Result<Vec<RecipientHistory>, StoreError> {
        let mut users = self.store.map_all(&addressees(sender, message_id)).await?;
        users.retain(|(user, addressee)| {
            user != ANYONE && only.is_none_or(|id| id.as_str() == addressee.letter_id)
        });
        users.iter_mut().for_each(|(name, _)| name.truncate(name.find(' ').unwrap_or(name.len())));
        users.sort_by(|one, other| one.0.cmp(&other.0));
        let keys = users
            .iter()
            .map(|(user, addressee)| keys::disposition::progress(&addressee.letter_id, user))
            .collect();
        let entry = |((user, _), progress): ((String, Addressee), Option<Progress>)| {
            let progress = progress.unwrap_or_default();
            RecipientHistory { user, state: progress::state(&progress).into(), progress: Some(progress) }
        };
        Ok(users.into_iter().zip(self.store.get_many(keys).await?).map(entry).collect())
    }
}
