//! Who is calling, by the bearer token and the client ID in the metadata.

use std::{sync::Arc, time::Duration};

use axum::http::{HeaderMap, header::AUTHORIZATION};
use mcdata_model::{ClientId, Timestamp, UserId};
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    CLIENT_ID_KEY,
    api::{Denial, Refusal},
    internal::AuthoriseRequest,
};
use quick_cache::sync::Cache;
use tonic::Status;

use crate::{
    overload::Admission,
    registration::{Authorisation, Authoriser},
};

const DEFAULT_CLIENT_ID: &str = "urn:mcdata:api";
const MAX_CACHED_TOKENS: usize = 10_000;
const MAX_TOKEN_BYTES: usize = 8192;
/// A withdrawn key or right is noticed within this.
const TOKEN_CACHE_TIME: Duration = Duration::from_secs(5);

/// The user and client of a call whose token is good.
#[derive(Clone)]
pub(crate) struct Principal {
    pub(super) authorisation: Arc<Authorisation>,
    pub(super) client: ClientId,
    pub(super) span: Arc<Span>,
}

impl Principal {
    pub(super) fn of<T>(request: tonic::Request<T>) -> Result<(Self, T), Status> {
        let (_, mut extensions, message) = request.into_parts();
        Ok((extensions.remove().ok_or(Denial::from(Refusal::AuthorisationFailed))?, message))
    }

    pub(super) fn user(&self) -> &UserId {
        &self.authorisation.user
    }

    pub(super) fn trace(&self) -> &str {
        self.span.traceparent()
    }
}

/// Verifies tokens, and remembers the result briefly.
pub(crate) struct Authenticator {
    authoriser: Arc<Authoriser>,
    admission: Arc<Admission>,
    /// What policy said and until when that stands, by token and whether it was offered as an operator's.
    tokens: Cache<(String, bool), (Arc<Authorisation>, Timestamp)>,
}

impl Authenticator {
    pub(crate) fn new(authoriser: &Arc<Authoriser>, admission: &Arc<Admission>) -> Self {
        Self {
            authoriser: authoriser.clone(),
            admission: admission.clone(),
            tokens: Cache::new(MAX_CACHED_TOKENS),
        }
    }

    pub(crate) async fn identify(
        &self,
        headers: &HeaderMap,
        operator: bool,
        span: Arc<Span>,
    ) -> Result<Principal, Denial> {
        let credentials = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let (_, token) = credentials
            .filter(|(scheme, token)| scheme.eq_ignore_ascii_case("bearer") && token.len() <= MAX_TOKEN_BYTES)
            .ok_or_else(|| {
                Refusal::AuthorisationFailed
                    .because("the call needs the metadata `authorization: Bearer TOKEN`")
            })?;
        let (key, now) = ((token.trim().to_owned(), operator), Timestamp::now());
        let authorisation = match self.tokens.get(&key) {
            Some((known, until)) if now < until => known,
            stale => {
                // A flood of new tokens must not shut out one that has been good.
                let _permit = stale.is_none().then(|| self.admission.admit_log_on(0)).transpose()?;
                let request = AuthoriseRequest {
                    token: key.0.clone(),
                    traceparent: span.traceparent().into(),
                    operator,
                };
                let fresh = Arc::new(self.authoriser.verify(request).await?);
                self.tokens.insert(key, (fresh.clone(), fresh.expires_at.min(now + TOKEN_CACHE_TIME)));
                fresh
            }
        };
        let client =
            headers.get(CLIENT_ID_KEY).map_or(DEFAULT_CLIENT_ID, |value| value.to_str().unwrap_or_default());
        let client =
            client.parse::<mcdata_wire::ClientId>().map_err(|error| Denial::invalid(CLIENT_ID_KEY, error))?;
        Ok(Principal { authorisation, client: ClientId::new(client.as_str()), span })
    }
}
