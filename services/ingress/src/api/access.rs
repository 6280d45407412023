//! Who is calling. The token is checked before any of the request is read.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, header::AUTHORIZATION},
    middleware::Next,
    response::Response,
};
use mcdata_contracts::{OrUnavailable, keys};
use mcdata_platform::{rpc::Peer, telemetry::Span};
use mcdata_proto::{
    CLIENT_ID_KEY, Timestamp,
    api::{Denial, Refusal, operator_service_server},
    internal::{ApiContact, Authorisation, AuthoriseRequest, Binding, Caller, Capabilities, binding::Door},
    nonce,
};
use mcdata_wire::ClientId;
use quick_cache::sync::Cache;
use tonic::{Code, Status};

use crate::{Ingress, admission::Pass};

const DEFAULT_CLIENT_ID: &str = "urn:mcdata:api";
const MAX_CACHED_TOKENS: usize = 10_000;
const MAX_TOKEN_BYTES: usize = 8192;
/// A withdrawn key or right is noticed within this.
const TOKEN_CACHE_TIME: Duration = Duration::from_secs(5);

/// By token and whether it was offered as an operator's: what policy said, and until when that stands.
pub(super) struct Tokens(Cache<(String, bool), (Arc<Authorisation>, Timestamp)>);

impl Default for Tokens {
    fn default() -> Self {
        Self(Cache::new(MAX_CACHED_TOKENS))
    }
}

/// A call whose token is good.
#[derive(Clone)]
pub(super) struct Visitor {
    pub(super) authorisation: Arc<Authorisation>,
    pub(super) client: String,
    pub(super) span: Arc<Span>,
}

impl Visitor {
    pub(super) fn of<T>(request: tonic::Request<T>) -> Result<(Self, T), Status> {
        let (_, mut extensions, message) = request.into_parts();
        Ok((extensions.remove().ok_or(Denial::from(Refusal::AuthorisationFailed))?, message))
    }

    pub(super) fn user(&self) -> &str {
        &self.authorisation.user
    }

    pub(super) fn trace(&self) -> &str {
        self.span.traceparent()
    }
}

pub(super) async fn guard(State(ingress): State<Arc<Ingress>>, mut request: Request, next: Next) -> Response {
    let (service, method) = request.uri().path().trim_start_matches('/').split_once('/').unwrap_or_default();
    let (is_operator, method) = (service == operator_service_server::SERVICE_NAME, known_method(method));
    let span = Arc::new(Span::start("ingress.request", ""));
    span.set("rpc.method", method);
    let admitted = ingress.identify(request.headers(), is_operator, span.clone()).await.and_then(|visitor| {
        request.extensions().get::<Peer>().into_iter().for_each(Peer::mark_authenticated);
        Ok((if is_operator { None } else { ingress.pass_for_call(method, &visitor)? }, visitor))
    });
    let response = match admitted {
        Ok((_pass, visitor)) => {
            request.extensions_mut().insert(visitor);
            next.run(request).await
        }
        Err(denial) => Status::from(denial).into_http(),
    };
    let status = Status::from_header_map(response.headers());
    status.iter().filter_map(Denial::of).for_each(|denial| ingress.note_refusal(&denial, &span));
    let code = code_label(status.map_or(Code::Ok, |status| status.code()));
    ingress.metrics.api_requests.get_or_create(&[("method", method), ("code", code)]).inc();
    response
}

/// Bounds the values of a metric label that a stranger chooses.
fn known_method(method: &str) -> &'static str {
    const METHODS: &str = "Describe LogOn LogOff Send Receive SendReport Session Affiliate ActivateAliases GetStatus \
        Alert CancelPriority ReportLocation ListHistory ListClients ListAffiliations ListAliasHolders ListSessions \
        ListMailboxes ListEmergencies ForceLogOff ReleaseSession";
    METHODS.split(' ').find(|known| *known == method).unwrap_or("other")
}

fn code_label(code: Code) -> &'static str {
    match code {
        Code::Ok => "ok",
        Code::Unavailable => "unavailable",
        Code::ResourceExhausted => "resource_exhausted",
        Code::Unauthenticated => "unauthenticated",
        Code::InvalidArgument => "invalid_argument",
        Code::PermissionDenied | Code::FailedPrecondition | Code::NotFound | Code::Aborted => "refused",
        _ => "error",
    }
}

impl Ingress {
    /// `None` for the calls that are admitted later, when their content has shown whether they are urgent.
    fn pass_for_call(&self, method: &str, visitor: &Visitor) -> Result<Option<Pass>, Denial> {
        match method {
            "Send" | "SendReport" | "Alert" | "CancelPriority" | "ReportLocation" | "Session" => Ok(None),
            "Describe" | "LogOn" | "LogOff" | "Receive" => self.admission.admit_log_on(0).map(Some),
            _ => self.admission.admit(visitor.user(), false, 0).map(Some),
        }
    }

    async fn identify(
        &self,
        headers: &HeaderMap,
        operator: bool,
        span: Arc<Span>,
    ) -> Result<Visitor, Denial> {
        let credentials = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let (_, token) = credentials
            .filter(|(scheme, token)| scheme.eq_ignore_ascii_case("bearer") && token.len() <= MAX_TOKEN_BYTES)
            .ok_or_else(|| {
                Refusal::AuthorisationFailed
                    .because("the call needs the metadata `authorization: Bearer TOKEN`")
            })?;
        let (key, now) = ((token.trim().to_owned(), operator), Timestamp::now());
        let authorisation = match self.api.tokens.0.get(&key) {
            Some((known, until)) if now < until => known,
            stale => {
                // A flood of new tokens must not shut out one that has been good.
                let _pass = stale.is_none().then(|| self.admission.admit_log_on(0)).transpose()?;
                let request = AuthoriseRequest {
                    token: key.0.clone(),
                    traceparent: span.traceparent().into(),
                    operator,
                };
                let fresh = Arc::new(self.verify(request).await?);
                self.api
                    .tokens
                    .0
                    .insert(key, (fresh.clone(), Timestamp(fresh.expires_at).min(now + TOKEN_CACHE_TIME)));
                fresh
            }
        };
        let client =
            headers.get(CLIENT_ID_KEY).map_or(DEFAULT_CLIENT_ID, |value| value.to_str().unwrap_or_default());
        let client = client.parse::<ClientId>().map_err(|error| Denial::invalid(CLIENT_ID_KEY, error))?;
        Ok(Visitor { authorisation, client: client.into(), span })
    }

    /// Logs the client on if it is not. It is offered no messages until it opens a receive stream.
    pub(super) async fn caller(&self, visitor: &Visitor) -> Result<(Caller, Binding), Denial> {
        let bindings = self.store.read(&keys::ingress::bindings(visitor.user())).await.or_unavailable()?;
        let Some(known) = bindings.of_client(&visitor.client, Timestamp::now()) else {
            return self.log_on_by_api(visitor, ApiContact::default(), Capabilities::default()).await;
        };
        let caller = Caller {
            user: visitor.user().into(),
            client: known.client.clone(),
            attachment: known.attachment,
        };
        let expires_at = visitor.authorisation.expires_at;
        if known.sip().is_some() || known.expires_at >= expires_at {
            return Ok((caller, known.clone()));
        }
        let extend =
            |binding: &mut Binding| (binding.expires_at, binding.token_expires_at) = (expires_at, expires_at);
        let binding = self.edit_binding(&caller, extend).await?;
        Ok((caller, binding))
    }

    pub(super) async fn log_on_by_api(
        &self,
        visitor: &Visitor,
        contact: ApiContact,
        capabilities: Capabilities,
    ) -> Result<(Caller, Binding), Denial> {
        let offer = Binding {
            client: visitor.client.clone(),
            log_on: nonce(),
            attachment: nonce(),
            capabilities: Some(capabilities),
            door: Some(Door::Api(contact)),
            ..Binding::default()
        };
        let logged_on = self.log_on(&visitor.authorisation, offer, Duration::MAX).await?;
        self.tell_services_briefly(visitor.user(), visitor.trace()).await;
        Ok((logged_on.caller, logged_on.binding))
    }
}
