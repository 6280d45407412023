//! Carries out an engine's calls on the store, the bus and other services.

use std::sync::Arc;

use futures::{StreamExt, stream};
use mcdata_contracts::{IngressPool, Policy, Post, keys};
use mcdata_model::Recipient;
use mcdata_platform::{
    Outage,
    bus::{self, Bus, Topic},
    retry,
    store::Store,
    telemetry::Span,
};
use mcdata_proto::{
    internal::{ListAffiliatedRequest, Run},
    nonce,
};
use tokio::sync::Semaphore;

use super::{Ledger, MailboxTimers, groups, journal, mailboxes};
use crate::{
    affiliation::{Affiliator, Wish},
    engine::{Call, Class, Input, Offer, Op, Reply, Scope},
};

/// How many operations of one step run at once.
const MAX_PER_STEP: usize = 256;
/// How many store operations of ordinary letters run at once. A large group would otherwise fill the store's
/// connection ahead of urgent work.
const MAX_ORDINARY_STORE_OPS: usize = 512;

/// What the engines' calls are made on.
pub(crate) struct Services {
    pub(crate) store: Store,
    pub(crate) bus: Bus,
    pub(crate) policy: Policy,
    pub(crate) ingress: IngressPool,
    pub(crate) ledger: Ledger,
    pub(crate) affiliator: Arc<Affiliator>,
    pub(crate) timers: MailboxTimers,
}

#[derive(Clone)]
pub(super) struct Caller(Arc<Inner>);

struct Inner {
    class: Class,
    services: Arc<Services>,
    store_permits: Semaphore,
}

impl Caller {
    pub(super) fn new(class: Class, services: Arc<Services>) -> Self {
        let permits = match class {
            Class::Urgent => Semaphore::MAX_PERMITS,
            Class::Ordinary => MAX_ORDINARY_STORE_OPS,
        };
        Self(Arc::new(Inner { class, services, store_permits: Semaphore::new(permits) }))
    }

    pub(super) fn ledger(&self) -> &Ledger {
        &self.0.services.ledger
    }

    pub(super) async fn carry_out(self, Call { ticket, steps, makes_only_copy }: Call) -> Option<Input> {
        let mut replies = Vec::new();
        for mut ops in steps {
            if ops.len() > 1 {
                let each =
                    stream::iter(ops).map(|op| self.0.perform(op, makes_only_copy)).buffered(MAX_PER_STEP);
                replies.extend(each.collect::<Vec<_>>().await.into_iter().flatten());
            } else if let Some(op) = ops.pop() {
                replies.extend(self.0.perform(op, makes_only_copy).await);
            }
        }
        Some(Input::Replies(ticket, replies))
    }

    /// Moves a record that cannot be decoded to the dead-letter topic.
    pub(super) async fn set_aside(self, record: bus::Record) -> Option<Input> {
        let Services { bus, ledger, .. } = &*self.0.services;
        let publish = || bus.publish(Topic::DeadLetter, "", record.payload.clone(), &record.traceparent);
        retry("move a record to the dead-letter topic", publish).await;
        ledger.count_dead_letter(&Span::start("fanout.set_aside", &record.traceparent));
        record.receipt.finish();
        None
    }

    /// Notes whether the store is in use, before this process has had any part in that.
    pub(super) async fn note_start(self) -> Option<Input> {
        retry("read the store", || journal::note_size(&self.0.services.store, self.0.class, None)).await;
        None
    }

    /// A store that is away, or will not say, keeps the capacity that it was last known to have.
    pub(super) async fn read_capacity(self) -> Option<Input> {
        let capacity = self.0.services.store.capacity().await.ok()?;
        Some(Input::StoreCapacity(capacity.map(|capacity| capacity.bytes)))
    }
}

impl Inner {
    async fn perform(&self, mut op: Op, makes_only_copy: bool) -> Option<Reply> {
        match op {
            // The two common operations go round the rest, whose futures are large and so are boxed.
            Op::Offer(offer) => return Some(self.offer(*offer).await),
            Op::ReadBindings(user) => {
                let (key, _permit) =
                    (keys::ingress::bindings(user.as_str()), self.store_permits.acquire().await);
                return Some(Reply::Bindings(
                    retry("look a client up", || self.services.store.read(&key)).await,
                ));
            }
            Op::Publish(ref mut envelope) => envelope.acceptance = nonce(),
            _ => {}
        }
        if makes_only_copy {
            Box::pin(retry("put letters in a mailbox", || self.services.store.replicated(self.attempt(&op))))
                .await
        } else {
            Box::pin(retry("go on with a delivery", || self.attempt(&op))).await
        }
    }

    async fn offer(&self, offer: Offer) -> Reply {
        let trace = offer.letters.first().map_or("", |letter| &letter.traceparent);
        let span = offer.from_mailbox.then(|| Span::start("fanout.drain", trace));
        let run = Run {
            user: (&offer.user).into(),
            binding: Some(offer.binding),
            patience_ms: offer.patience.as_millis() as u64,
            abandon: offer.abandon,
            traceparent: span.as_ref().map_or(trace, Span::traceparent).into(),
            unhindered_since: offer.unhindered_since.unwrap_or_default().0,
            ..Run::default()
        };
        Reply::Results(self.services.ingress.deliver(run, &offer.letters).await)
    }

    async fn attempt(&self, op: &Op) -> Result<Option<Reply>, Outage> {
        let (Services { store, bus, policy, ledger, affiliator, timers, .. }, class) =
            (&*self.services, self.class);
        let _permit = if op.is_in_store() { self.store_permits.acquire().await.ok() } else { None };
        let none = |()| None;
        Ok(match op {
            Op::Offer(offer) => Some(self.offer(Offer::clone(offer)).await),
            Op::Publish(envelope) => none(bus.post(envelope, &envelope.letter.traceparent).await?),
            Op::RecordDispatch { letter, users } => none(ledger.dispatched(letter, users).await?),
            Op::RecordFailure { letter, addressee, reason } => {
                none(ledger.failed(letter, addressee, *reason).await?)
            }
            Op::ReadBindings(user) => {
                Some(Reply::Bindings(store.read(&keys::ingress::bindings(user.as_str())).await?))
            }

            Op::LoadJournal { partition, partition_count } => {
                Some(Reply::Journal(journal::load(store, class, *partition, *partition_count).await?))
            }
            Op::SaveJournal { partition, batch, checkpoint } => {
                none(journal::save(store, class, *partition, batch, *checkpoint).await?)
            }
            Op::ReadRepeat { letter, with_v1_claim } => {
                Some(Reply::Repeat(journal::repeat(store, letter, *with_v1_claim).await?))
            }
            Op::NoteTaken { letter, client } => none(journal::note_taken(store, letter, *client).await?),
            Op::Unclaim { letter, client } => none(journal::unclaim(store, letter, *client).await?),

            Op::IsWaiting { mailbox, ranks, sender } => {
                Some(Reply::IsWaiting(mailboxes::is_waiting(store, mailbox, ranks, *sender).await?))
            }
            Op::ReadUsage(sender) => Some(Reply::Usage(mailboxes::usage(store, sender).await?)),
            Op::KeepLetter { letter, mailboxes } => {
                none(mailboxes::keep_letter(store, letter, mailboxes).await?)
            }
            Op::ReleaseLetter { letter, mailboxes } => {
                none(mailboxes::release_letter(store, letter, mailboxes).await?)
            }
            Op::LoadLetters(ids) => Some(Reply::Letters(mailboxes::load_letters(store, ids).await?)),
            Op::Push(push) => Some(Reply::Pushed(mailboxes::push(store, push).await?)),
            Op::ReadMailbox { mailbox, skip, per_lane, limit } => {
                Some(Reply::Mailbox(mailboxes::read(store, mailbox, class, skip, *per_lane, *limit).await?))
            }
            Op::ReadLargestLanes { mailbox, lanes, per_lane } => {
                Some(Reply::Tails(mailboxes::largest_lanes(store, mailbox, class, *lanes, *per_lane).await?))
            }
            Op::Remove { mailbox, entries } => {
                Some(Reply::Removed(mailboxes::remove(store, mailbox, entries).await?))
            }
            Op::SetTimer { mailbox, class, at } => none(timers.set(mailbox, *class, *at).await?),

            Op::ChangeGroup { scope, letter } => {
                Some(Reply::Changed(groups::change(store, scope, letter).await?.into()))
            }
            Op::ReadGroup(scope) => Some(Reply::Group(groups::read(store, scope).await?.into())),
            Op::ListAudience(Scope { group, user: None }) => {
                let audience =
                    policy.client().list_affiliated(ListAffiliatedRequest { group: group.into() }).await?;
                Some(Reply::Audience(audience.into_inner().members.into_iter().map(Into::into).collect()))
            }
            Op::ListAudience(Scope { group, user: Some(user) }) => {
                let in_group = |(client, other)| (other == *group).then_some(client);
                let clients = affiliator.of_user(user).await?.into_iter().filter_map(in_group).collect();
                Some(Reply::Audience(vec![Recipient::new(user.clone(), clients)]))
            }
            Op::ReadAffiliations(user) => Some(Reply::Affiliations(affiliator.of_user(user).await?)),
            Op::Affiliate { client, group } => {
                let wish = Wish::Add { client: client.id.as_str(), group: group.as_str() };
                none(affiliator.reaffiliate(client.user.as_str(), wish, "").await.map(drop)?)
            }
            Op::WriteBeliefs { user, beliefs } => none(groups::write_beliefs(store, user, beliefs).await?),
            Op::ReadBeliefs(user) => Some(Reply::Beliefs(groups::read_beliefs(store, user).await?)),
            Op::ForgetBeliefs { user, names } => {
                none(store.map_remove(&keys::fanout::beliefs(user), names).await?)
            }
        })
    }
}
