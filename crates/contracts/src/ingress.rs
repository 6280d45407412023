//! Reaches the ingress process that holds a client.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use mcdata_model::{DeliveryResult, Letter};
use mcdata_platform::rpc::{Address, Batched, Batcher, Channel, MAX_MESSAGE_BYTES};
use mcdata_proto::{
    Timestamp,
    internal::{
        AnnounceRequest, Binding, Bindings, DeliverRequest, DeliverResponse, FollowMoveRequest, Handover,
        Invitation, InviteRequest, ProbeRequest, PublishRequest, PublishResponse, Run, Topic,
        WatchAliasRequest, WatchAliasResponse, ingress_service_client::IngressServiceClient, signal,
    },
};
use quick_cache::sync::Cache;
use tonic::{Response, Status, Streaming};

use crate::SignalStream;

/// Connections to more ingress processes than this are dropped and made again as needed.
const MAX_PROCESSES: usize = 1024;
/// Added to a run's own patience, for the call that carries it.
const CALL_ALLOWANCE: Duration = Duration::from_secs(3);
/// About what a letter takes in a call, beside its content.
const LETTER_OVERHEAD: usize = 512;
const DELIVERY_INTERVAL: Duration = Duration::from_millis(2);

struct Process {
    client: IngressServiceClient<Channel>,
    ordinary: Batcher<Deliver>,
    urgent: Batcher<Deliver>,
}

impl Process {
    fn new(address: &Address) -> Self {
        let connect =
            || IngressServiceClient::new(address.channel()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let client = connect();
        Self {
            ordinary: Batcher::paced(Deliver(client.clone()), DELIVERY_INTERVAL, None),
            urgent: Batcher::new(Deliver(connect())),
            client,
        }
    }

    async fn deliver(&self, run: Run, letters: &[Arc<Letter>]) -> Result<Vec<DeliveryResult>, Status> {
        let batcher = if letters.iter().any(|letter| letter.rank().is_urgent()) {
            &self.urgent
        } else {
            &self.ordinary
        };
        let patience = Duration::from_millis(run.patience_ms) + CALL_ALLOWANCE;
        let answer = batcher.ask(Box::new((run, letters.to_vec())), patience).await?;
        if answer.handovers.len() != letters.len() {
            return Err(Status::internal("the answer does not match the run"));
        }
        Ok(answer
            .handovers
            .into_iter()
            .map(|code| code.try_into().unwrap_or(Handover::Unreachable).into())
            .collect())
    }
}

/// The clients of all ingress processes, by address.
#[derive(Clone)]
pub struct IngressPool {
    by_address: Arc<Cache<String, Arc<Process>>>,
    /// Stands in for a process that is gone, for clients that no connection ties to it.
    any: Arc<Process>,
    any_address: Address,
}

impl IngressPool {
    pub fn new(any: &Address) -> Self {
        Self {
            by_address: Arc::new(Cache::new(MAX_PROCESSES)),
            any: Process::new(any).into(),
            any_address: any.clone(),
        }
    }

    fn process(&self, address: &str) -> Result<Arc<Process>, Status> {
        // A peer's user is with no process in particular.
        if address.is_empty() {
            return Ok(self.any.clone());
        }
        let connect = || self.any_address.sibling(address).map(|address| Process::new(&address).into());
        self.by_address
            .get_or_insert_with(address, connect)
            .map_err(|_| Status::internal("bad ingress address"))
    }

    /// What became of each letter. `run` needs no letter indexes.
    pub async fn deliver(&self, run: Run, letters: &[Arc<Letter>]) -> Vec<DeliveryResult> {
        let binding = run.binding.as_ref();
        let holder = self.process(binding.map_or("", |binding| &binding.ingress));
        let second_try = binding.is_some_and(Binding::outlives_its_process).then(|| Box::new(run.clone()));
        let mut outcome = match &holder {
            Ok(holder) => holder.deliver(run, letters).await,
            Err(status) => Err(status.clone()),
        };
        // After a timeout the holder may still be at work, and a second try would be a duplicate.
        if let (Err(status), Some(run)) = (&outcome, second_try)
            && status.code() != tonic::Code::DeadlineExceeded
        {
            outcome = Box::pin(self.any.deliver(*run, letters)).await;
        }
        outcome.unwrap_or_else(|status| {
            tracing::debug!(%status, "could not reach an ingress process");
            vec![DeliveryResult::Unreachable; letters.len()]
        })
    }

    /// Opens a leg to the invitation's client.
    pub async fn invite(&self, invitation: Invitation) -> Result<SignalStream, Status> {
        let binding = invitation.binding.clone().unwrap_or_default();
        self.open_leg(&binding, signal::Kind::Invitation(invitation)).await
    }

    /// Opens a stream to the process that holds a client.
    pub async fn open_leg(&self, binding: &Binding, first: signal::Kind) -> Result<SignalStream, Status> {
        let open = |process: Arc<Process>| {
            SignalStream::dial(
                first.clone(),
                |signal| InviteRequest { signal },
                move |requests| async move { process.client.clone().invite(requests).await },
                |response| response.signal,
            )
        };
        match open(self.process(&binding.ingress)?).await {
            Err(_) if binding.is_connectionless() => open(self.any.clone()).await,
            outcome => outcome,
        }
    }

    /// Tells the process that a client has left and the one that it has come to, without waiting. If they do not hear,
    /// its letters only follow it later.
    pub fn follow_move(&self, user: &str, before: &Binding, after: &Binding) {
        let (left, arrived) = (before.attachment, after.log_on);
        let calls = match before.ingress == after.ingress {
            true => vec![(&after.ingress, left, arrived)],
            false => vec![(&before.ingress, left, 0), (&after.ingress, 0, arrived)],
        };
        for (address, left, arrived) in calls {
            let Ok(process) = self.process(address) else { continue };
            let request = FollowMoveRequest { user: user.into(), left, arrived };
            tokio::spawn(async move {
                if let Err(status) = process.client.clone().follow_move(request).await {
                    tracing::debug!(%status, "could not tell an ingress process of a move");
                }
            });
        }
    }

    /// Whether a client can be reached where its binding says. A process that is too old to tell is given the benefit
    /// of the doubt.
    pub async fn can_reach(&self, user: &str, binding: Binding) -> bool {
        let stand_in = binding.is_connectionless().then(|| self.any.clone());
        let candidates = self.process(&binding.ingress).into_iter().chain(stand_in);
        let request = ProbeRequest { user: user.into(), binding: Some(binding) };
        for process in candidates {
            match process.client.clone().probe(request.clone()).await {
                Ok(response) => return response.into_inner().is_reachable,
                Err(status) if status.code() == tonic::Code::Unimplemented => return true,
                Err(status) => tracing::debug!(%status, "could not have a client probed"),
            }
        }
        false
    }

    pub async fn publish(&self, request: PublishRequest) -> Result<PublishResponse, Status> {
        Ok(self.any.client.clone().publish(request).await?.into_inner())
    }

    pub async fn watch_alias(&self, alias: &str) -> Result<Streaming<WatchAliasResponse>, Status> {
        Ok(self.any.client.clone().watch_alias(WatchAliasRequest { alias: alias.into() }).await?.into_inner())
    }

    /// Tells each process that holds one of the user's clients, without waiting for it. A client whose
    /// connection has gone hears the current state when it logs on again.
    pub fn announce(&self, bindings: &Bindings, user: &str, topic: Topic, publication: &str) {
        let holders: BTreeSet<&String> = bindings
            .live(Timestamp::now())
            .filter(|binding| !binding.is_remote())
            .map(|binding| &binding.ingress)
            .collect();
        for holder in holders {
            self.announce_to_holder(AnnounceRequest {
                user: user.into(),
                topic: topic.into(),
                publication: publication.into(),
                holder: holder.clone(),
                for_detours: false,
            });
        }
    }

    /// Tells the one process that the request names, or any other if that is gone.
    pub fn announce_to_holder(&self, request: AnnounceRequest) {
        let candidates = self.process(&request.holder).into_iter().chain([self.any.clone()]);
        tokio::spawn(async move {
            for process in candidates {
                match process.client.clone().announce(request.clone()).await {
                    Ok(_) => return,
                    Err(status) => tracing::debug!(%status, "could not announce a change"),
                }
            }
        });
    }
}

/// The `Deliver` method, which takes a batch.
struct Deliver(IngressServiceClient<Channel>);

impl Batched for Deliver {
    type Item = Box<(Run, Vec<Arc<Letter>>)>;
    type Answer = DeliverResponse;

    fn size(item: &Self::Item, previous: Option<&Self::Item>) -> usize {
        let is_shared =
            |letter| previous.is_some_and(|earlier| earlier.1.iter().any(|other| Arc::ptr_eq(letter, other)));
        item.1
            .iter()
            .filter(|letter| !is_shared(letter))
            .map(|letter| LETTER_OVERHEAD + letter.content_bytes())
            .sum()
    }

    fn index(answer: &DeliverResponse) -> u32 {
        answer.index
    }

    async fn call(&mut self, items: Vec<Self::Item>) -> Result<Response<Streaming<DeliverResponse>>, Status> {
        self.0.deliver(share_letters(items.into_iter().map(|item| *item))).await
    }
}

/// Sends a letter that several runs have in common only once.
fn share_letters(items: impl IntoIterator<Item = (Run, Vec<Arc<Letter>>)>) -> DeliverRequest {
    let (mut runs, lists): (Vec<Run>, Vec<_>) = items.into_iter().unzip();
    let (mut letters, mut positions) = (Vec::new(), HashMap::new());
    for (run, list) in runs.iter_mut().zip(&lists) {
        let position = |letter: &Arc<Letter>| {
            *positions.entry(Arc::as_ptr(letter)).or_insert_with(|| {
                letters.push((&**letter).into());
                letters.len() as u32 - 1
            })
        };
        run.letters = list.iter().map(position).collect();
    }
    DeliverRequest { letters, runs }
}

#[cfg(test)]
mod tests {
    use mcdata_model::{LetterId, UserId};

    use super::*;

    #[test]
    fn a_letter_travels_once_for_all_its_recipients() {
        let [shared, own] =
            ["shared", "own"].map(|id| Arc::new(Letter::new(LetterId::new(id), UserId::new("sender"))));
        let request =
            share_letters(vec![(Run::default(), vec![shared.clone()]), (Run::default(), vec![own, shared])]);
        assert_eq!(request.letters.iter().map(|letter| &letter.id).collect::<Vec<_>>(), ["shared", "own"]);
        assert_eq!(request.runs.iter().map(|run| &run.letters[..]).collect::<Vec<_>>(), [&[0][..], &[1, 0]]);
    }
}
