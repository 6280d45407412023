//! The operators' service: what the system holds, and forced log-offs and releases.

use std::{sync::Arc, time::Duration};

use futures::future::{join_all, try_join_all};
use mcdata_contracts::{
    OrUnavailable, Policy,
    keys::{self, split_client_name},
    unavailable,
};
use mcdata_model::{Timestamp, UserId};
use mcdata_platform::store::Store;
use mcdata_proto::{
    Names,
    api::{operator_service_server::OperatorService, *},
    internal::{self, EndSessionRequest, GroupState, ListAffiliatedRequest, ListNamesRequest, Mark},
};
use tonic::{Request, Response, Status};

use super::{fields::page_size, status::ClientStatuses, tokens::Principal};
use crate::{
    registration::Registrar,
    session::{MediaClient, MediaPool},
    settings::Settings,
};

/// Users and mailboxes beyond this many, in alphabetical order, are not listed.
const MAX_LISTED: usize = 1_000_000;
/// A media process that has been silent for longer is taken to be gone.
const HEARTBEAT_AGE: Duration = Duration::from_secs(30);

type Reply<T> = Result<Response<T>, Status>;

/// Returns the items after the one that `token` names, and the token for the rest.
fn page<T>(mut items: Vec<T>, name: impl Fn(&T) -> &str, size: u32, token: &str) -> (Vec<T>, String) {
    items.retain(|item| name(item) > token);
    items.sort_by(|one, other| name(one).cmp(name(other)));
    let has_more = items.len() > page_size(size) as usize;
    items.truncate(page_size(size) as usize);
    let next = items.last().filter(|_| has_more).map(|last| name(last).to_owned());
    (items, next.unwrap_or_default())
}

fn emergency(group: String, state: GroupState) -> Option<GroupEmergency> {
    let declarer = |mark: Option<Mark>| {
        mark.and_then(|mark| mark.notice).map(|notice| notice.sender).unwrap_or_default()
    };
    let found = GroupEmergency {
        group: String::new(),
        emergency_by: declarer(state.emergency),
        imminent_peril_by: declarer(state.imminent_peril),
        alerts_by: state
            .alerts
            .into_iter()
            .filter(|(_, mark)| mark.notice.is_some())
            .map(|(user, _)| user)
            .collect(),
    };
    (found != GroupEmergency::default()).then_some(GroupEmergency { group, ..found })
}

/// Answers operators' calls, mostly from the store.
pub(crate) struct OperatorApi {
    registrar: Arc<Registrar>,
    status: Arc<ClientStatuses>,
    media: Arc<MediaPool>,
    policy: Policy,
    store: Store,
    settings: Arc<Settings>,
}

impl OperatorApi {
    pub(crate) fn new(
        registrar: &Arc<Registrar>,
        status: &Arc<ClientStatuses>,
        media: &Arc<MediaPool>,
        policy: &Policy,
        store: &Store,
        settings: &Arc<Settings>,
    ) -> Self {
        Self {
            registrar: registrar.clone(),
            status: status.clone(),
            media: media.clone(),
            policy: policy.clone(),
            store: store.clone(),
            settings: settings.clone(),
        }
    }

    fn identity(&self, field: &str, name: &str) -> Result<String, Denial> {
        Names(&self.settings.require()?.domain).required(field, name)
    }

    async fn media_processes(&self) -> Result<Vec<MediaClient>, Denial> {
        let (beats, now) =
            (self.store.map_all(&keys::media::processes()).await.or_unavailable()?, Timestamp::now());
        Ok(beats
            .iter()
            .filter(|(_, beat)| Timestamp(beat.at) + HEARTBEAT_AGE > now)
            .filter_map(|(address, _)| self.media.process(address))
            .collect())
    }
}

#[tonic::async_trait]
impl OperatorService for OperatorApi {
    async fn list_clients(&self, request: Request<ListClientsRequest>) -> Reply<ListClientsResponse> {
        let (_, request) = Principal::of(request)?;
        let users = match request.user.as_str() {
            "" => self.registrar.users(MAX_LISTED).await.or_unavailable()?,
            user => vec![self.identity("user", user)?],
        };
        let (users, next_page_token) = page(users, String::as_str, request.page_size, &request.page_token);
        let clients = try_join_all(
            users.iter().map(|user| async move { self.status.clients_of(&UserId::new(user)).await }),
        )
        .await?
        .concat();
        Ok(Response::new(ListClientsResponse { clients, next_page_token }))
    }

    async fn list_affiliations(
        &self,
        request: Request<ListAffiliationsRequest>,
    ) -> Reply<ListAffiliationsResponse> {
        let group = self.identity("group", &Principal::of(request)?.1.group)?;
        let members = self
            .policy
            .client()
            .list_affiliated(ListAffiliatedRequest { group })
            .await
            .map_err(unavailable)?
            .into_inner()
            .members;
        let clients = members.iter().flat_map(|member| {
            member
                .clients
                .iter()
                .map(|client| Client { user: member.user.clone(), client_id: client.clone() })
        });
        Ok(Response::new(ListAffiliationsResponse { clients: clients.collect() }))
    }

    async fn list_alias_holders(
        &self,
        request: Request<ListAliasHoldersRequest>,
    ) -> Reply<ListAliasHoldersResponse> {
        let (_, request) = Principal::of(request)?;
        let names = self.store.map_all(&keys::alias::controlled_names()).await.or_unavailable()?;
        let (names, next_page_token) = page(names, |(name, ())| name, request.page_size, &request.page_token);
        let records = self
            .store
            .get_many(names.iter().map(|(name, ())| keys::alias::holders(name)).collect())
            .await
            .or_unavailable()?;
        let aliases =
            records.into_iter().flatten().filter(|record| !record.holders.is_empty()).map(|record| {
                AliasHolders {
                    alias: record.alias,
                    holders: record
                        .holders
                        .into_iter()
                        .map(|holder| Client { user: holder.user, client_id: holder.client })
                        .collect(),
                }
            });
        Ok(Response::new(ListAliasHoldersResponse { aliases: aliases.collect(), next_page_token }))
    }

    async fn list_sessions(&self, request: Request<ListSessionsRequest>) -> Reply<ListSessionsResponse> {
        let (_, request) = Principal::of(request)?;
        let ask = |mut media: MediaClient| async move {
            media.list_sessions(internal::ListSessionsRequest {}).await
        };
        let answers = join_all(self.media_processes().await?.into_iter().map(ask)).await;
        let silent_processes = answers.iter().filter(|answer| answer.is_err()).count() as u32;
        let all =
            answers.into_iter().flatten().flat_map(|answer| answer.into_inner().sessions).map(|session| {
                SessionSummary {
                    kind: session.kind().label().into(),
                    session_id: session.id,
                    initiator: session.initiator,
                    target: session.target,
                    started_at: Some(Timestamp(session.started_at).into()),
                }
            });
        let (sessions, next_page_token) =
            page(all.collect(), |session| &session.session_id, request.page_size, &request.page_token);
        Ok(Response::new(ListSessionsResponse { sessions, next_page_token, silent_processes }))
    }

    async fn list_mailboxes(&self, request: Request<ListMailboxesRequest>) -> Reply<ListMailboxesResponse> {
        let (_, request) = Principal::of(request)?;
        let names = mcdata_contracts::mailbox_names(&self.store, MAX_LISTED).await.or_unavailable()?;
        let (names, next_page_token) = page(names, String::as_str, request.page_size, &request.page_token);
        let measure = |name: String| async move {
            let (user, client) = split_client_name(&name);
            let waiting =
                self.store.queue_length(&keys::fanout::mailbox(user, client)).await.or_unavailable()?;
            Ok::<_, Denial>(Mailbox { user: user.into(), client_id: client.into(), waiting: waiting as u32 })
        };
        let mut mailboxes = try_join_all(names.into_iter().map(measure)).await?;
        mailboxes.retain(|mailbox| mailbox.waiting > 0);
        Ok(Response::new(ListMailboxesResponse { mailboxes, next_page_token }))
    }

    async fn list_emergencies(
        &self,
        request: Request<ListEmergenciesRequest>,
    ) -> Reply<ListEmergenciesResponse> {
        Principal::of(request)?;
        let mut ids = self
            .policy
            .client()
            .list_names(ListNamesRequest::default())
            .await
            .map_err(unavailable)?
            .into_inner()
            .groups;
        ids.sort();
        let states = self
            .store
            .get_many(ids.iter().map(|id| keys::fanout::group_state(id)).collect())
            .await
            .or_unavailable()?;
        Ok(Response::new(ListEmergenciesResponse {
            groups: ids.into_iter().zip(states).filter_map(|(id, state)| emergency(id, state?)).collect(),
        }))
    }

    async fn force_log_off(&self, request: Request<ForceLogOffRequest>) -> Reply<ForceLogOffResponse> {
        let (principal, request) = Principal::of(request)?;
        let user = UserId::new(self.identity("user", &request.user)?);
        let bindings = self.registrar.bindings(&user).await.or_unavailable()?;
        let mut clients = 0;
        for chosen in bindings
            .clients
            .iter()
            .filter(|binding| request.client_id.is_empty() || binding.client == request.client_id)
        {
            clients += u32::from(
                self.registrar
                    .log_off(&user, |binding| binding.client == chosen.client, principal.trace())
                    .await?
                    .is_some(),
            );
        }
        tracing::info!(operator = ?principal.user().as_str(), user = user.as_str(), clients, "an operator logged a user off");
        Ok(Response::new(ForceLogOffResponse { clients }))
    }

    async fn release_session(
        &self,
        request: Request<ReleaseSessionRequest>,
    ) -> Reply<ReleaseSessionResponse> {
        let (principal, ReleaseSessionRequest { session_id }) = Principal::of(request)?;
        if session_id.is_empty() {
            return Err(Denial::invalid("session_id", "is required").into());
        }
        let request = &EndSessionRequest { id: session_id };
        let ask = |mut media: MediaClient| async move { media.end_session(request.clone()).await };
        let answers = join_all(self.media_processes().await?.into_iter().map(ask)).await;
        if answers.iter().flatten().any(|answer| answer.get_ref().found) {
            tracing::info!(operator = ?principal.user().as_str(), session = request.id, "an operator released a session");
            return Ok(Response::new(ReleaseSessionResponse {}));
        }
        Err(answers.into_iter().find_map(Result::err).map_or_else(
            || Status::not_found("there is no such session"),
            |silent| unavailable(silent).into(),
        ))
    }
}
