//! The gRPC face of the policy service.

use std::sync::Arc;

use arc_swap::ArcSwap;
use mcdata_contracts::{OrUnavailable, keys};
use mcdata_model::{GroupId, Submitted, Timestamp, Verdict};
use mcdata_platform::{
    rpc::{Answers, answer_each},
    store::Store,
    telemetry::Span,
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{self, policy_service_server::PolicyService, *},
};
use mcdata_resources::{Resources, Right};
use tonic::{Request, Response, Status};

use crate::{
    State, admission, decide,
    headroom::Headroom,
    managed::ManagedGroups,
    tokens::{Role, Verifier},
};

pub(crate) struct Service {
    store: Store,
    resources: Arc<ArcSwap<Resources>>,
    verifier: Arc<Verifier>,
    managed: Arc<ManagedGroups>,
    headroom: Arc<Headroom>,
}

impl Service {
    pub(crate) fn new(
        store: Store,
        resources: Arc<ArcSwap<Resources>>,
        verifier: Arc<Verifier>,
        managed: Arc<ManagedGroups>,
        headroom: Arc<Headroom>,
    ) -> Self {
        Self { store, resources, verifier, managed, headroom }
    }

    async fn authorisation(&self, token: &str, role: Role) -> Result<Authorisation, Denial> {
        let claims = self.verifier.verify(token, role).await.map_err(|error| {
            if self.verifier.has_keys() {
                Refusal::AuthorisationFailed.because(error)
            } else {
                Refusal::Unavailable.into()
            }
        })?;
        let bare = Authorisation {
            user: claims.subject,
            expires_at: claims.expires_at.0,
            ..Authorisation::default()
        };
        if role == Role::Operator {
            return Ok(bare);
        }
        let resources = self.resources.load();
        if resources.peers.of_user(&bare.user).is_some() {
            return Err(Refusal::AuthorisationFailed.because("this user is a peer's, and logs on there"));
        }
        let profile = resources.profile(&bare.user);
        let profile =
            profile.ok_or_else(|| Refusal::AuthorisationFailed.because("no UserProfile covers this user"))?;
        Ok(Authorisation {
            max_clients: profile.max_clients.unwrap_or(resources.service.max_clients_per_user),
            may_read_history: profile.has(Right::ReadHistory),
            may_be_urgent: [
                Right::Emergency,
                Right::ImminentPeril,
                Right::EmergencyAlert,
                Right::CancelEmergency,
            ]
            .into_iter()
            .any(|right| profile.has(right)),
            ..bare
        })
    }
}

/// Reads the state that a request needs, decides it, and keeps the location that it gives.
async fn judge(
    store: &Store,
    resources: &Resources,
    managed: &Arc<ManagedGroups>,
    headroom: &Headroom,
    submission: Submission,
) -> Result<Verdict, Denial> {
    let Submitted { caller, request, traceparent } = submission.try_into()?;
    let _span = Span::start("policy.decide", &traceparent);
    let caller = caller.ok_or(Refusal::NotLoggedOn)?;
    let managed_group = match request.target.group() {
        Some(group) => managed.find(group.as_str(), resources).await?,
        None => None,
    };
    let state =
        State::gather(store, &caller.user, &request, resources, Timestamp::now()).await.or_unavailable()?;
    let verdict = decide(&caller, &request, resources, &State { managed_group, ..state }).verdict;
    let is_stranger = verdict.as_ref().is_err_and(|denial| denial.reason() == Refusal::NotLoggedOn);
    if let Some(location) = request.location.filter(|_| !is_stranger && !request.target.is_relayed()) {
        let key = keys::policy::location(caller.user.as_str());
        store.put(&key, &location, resources.service.location_max_age).await.or_unavailable()?;
    }
    verdict.and_then(|verdict| headroom.check(&request).map(|()| verdict))
}

#[tonic::async_trait]
impl PolicyService for Service {
    async fn describe(&self, _: Request<DescribeRequest>) -> Result<Response<DescribeResponse>, Status> {
        let Resources { service, peers, .. } = &**self.resources.load();
        Ok(Response::new(DescribeResponse {
            domain: service.domain.clone(),
            psi: service.psi.to_string(),
            max_signalling_payload_bytes: service.max_signalling_payload_bytes,
            peers: if peers.all().is_empty() { String::new() } else { peers.to_json() },
        }))
    }

    async fn list_names(
        &self,
        request: Request<ListNamesRequest>,
    ) -> Result<Response<ListNamesResponse>, Status> {
        let (among, resources) = (request.into_inner().among, self.resources.load());
        let is_peers = |id: &&String| resources.peers.of_group(id).is_some();
        let groups = if among.is_empty() {
            resources.groups().map(|group| group.id.to_string()).chain(self.managed.known()).collect()
        } else {
            let is_group =
                |id: &&String| resources.group(id).is_some() || resources.is_managed(id) || is_peers(id);
            among.iter().filter(is_group).cloned().collect()
        };
        let peers_groups = among.iter().filter(is_peers).cloned().collect();
        let aliases = among.into_iter().filter(|id| resources.alias(id).is_some()).collect();
        Ok(Response::new(ListNamesResponse { groups, aliases, peers_groups }))
    }

    async fn authorise(
        &self,
        request: Request<AuthoriseRequest>,
    ) -> Result<Response<AuthoriseResponse>, Status> {
        let request = request.into_inner();
        let _span = Span::start("policy.authorise", &request.traceparent);
        let role = if request.operator { Role::Operator } else { Role::User };
        let outcome = match self.authorisation(&request.token, role).await {
            Ok(authorisation) => authorise_response::Outcome::Authorisation(authorisation),
            Err(denial) => authorise_response::Outcome::Denial(denial),
        };
        Ok(Response::new(AuthoriseResponse { outcome: Some(outcome) }))
    }

    type DecideStream = Answers<DecideResponse>;

    async fn decide(&self, request: Request<DecideRequest>) -> Result<Response<Self::DecideStream>, Status> {
        let resources = self.resources.load_full();
        Ok(answer_each(request.into_inner().submissions, |index, submission| {
            let (store, resources, managed) = (self.store.clone(), resources.clone(), self.managed.clone());
            let headroom = self.headroom.clone();
            async move {
                let outcome =
                    Verdict::to_outcome(judge(&store, &resources, &managed, &headroom, submission).await);
                DecideResponse { index, verdict: Some(internal::Verdict { outcome: Some(outcome) }) }
            }
        }))
    }

    async fn admit_affiliations(
        &self,
        request: Request<AdmitAffiliationsRequest>,
    ) -> Result<Response<AdmitAffiliationsResponse>, Status> {
        let request = request.into_inner();
        let _span = Span::start("policy.admit_affiliations", &request.traceparent);
        let (AdmitAffiliationsRequest { user, wishes, .. }, resources) =
            (request, self.resources.load_full());
        let wanted = admission::wanted_groups(&user, &wishes, &resources);
        let documents = self.managed.find_each(wanted, &resources).await;
        let admitted = admission::affiliations(&user, wishes, &resources, &documents);
        Ok(Response::new(AdmitAffiliationsResponse { admitted }))
    }

    async fn admit_alias(
        &self,
        request: Request<AdmitAliasRequest>,
    ) -> Result<Response<AdmitAliasResponse>, Status> {
        let request = request.into_inner();
        let _span = Span::start("policy.admit_alias", &request.traceparent);
        Ok(Response::new(admission::alias(&request.user, &request.alias, &self.resources.load())))
    }

    async fn list_affiliated(
        &self,
        request: Request<ListAffiliatedRequest>,
    ) -> Result<Response<ListAffiliatedResponse>, Status> {
        let id = GroupId::new(request.into_inner().group);
        let resources = self.resources.load_full();
        let managed_group = self.managed.find(id.as_str(), &resources).await?;
        let state = State { managed_group, ..State::of_group(&self.store, &id).await? };
        let members = state
            .group(&id, &resources)
            .map(|group| state.audience(group).map(|member| (&member).into()).collect())
            .unwrap_or_default();
        Ok(Response::new(ListAffiliatedResponse { members }))
    }
}
