//! The middleware in front of every call. It checks the token before any of the request is read, and counts the result.

use std::sync::Arc;

use axum::{extract::Request, middleware::Next, response::Response};
use mcdata_platform::{
    rpc::Peer,
    telemetry::{Counters, Metrics, Span},
};
use mcdata_proto::api::{Denial, operator_service_server};
use tonic::{Code, Status};

use super::tokens::{Authenticator, Principal};
use crate::{
    metrics::RefusalLog,
    overload::{Admission, Permit},
};

/// Authenticates calls, and admits those that do not go through the pipeline.
pub(crate) struct Guard {
    authenticator: Authenticator,
    admission: Arc<Admission>,
    refusals: RefusalLog,
    calls: Counters<2>,
}

impl Guard {
    pub(crate) fn new(
        authenticator: Authenticator,
        admission: &Arc<Admission>,
        refusals: &RefusalLog,
        metrics: &Metrics,
    ) -> Self {
        Self {
            authenticator,
            admission: admission.clone(),
            refusals: refusals.clone(),
            calls: metrics
                .counters("api_requests", "Calls of the public gRPC API, by method and status code"),
        }
    }

    pub(super) async fn check(&self, mut request: Request, next: Next) -> Response {
        let (service, method) =
            request.uri().path().trim_start_matches('/').split_once('/').unwrap_or_default();
        let (is_operator, method) = (service == operator_service_server::SERVICE_NAME, known_method(method));
        let span = Arc::new(Span::start("ingress.request", ""));
        span.set("rpc.method", method);
        let admitted =
            self.authenticator.identify(request.headers(), is_operator, span.clone()).await.and_then(
                |principal| {
                    request.extensions().get::<Peer>().into_iter().for_each(Peer::mark_authenticated);
                    Ok((if is_operator { None } else { self.admit(method, &principal)? }, principal))
                },
            );
        let response = match admitted {
            Ok((_permit, principal)) => {
                request.extensions_mut().insert(principal);
                next.run(request).await
            }
            Err(denial) => Status::from(denial).into_http(),
        };
        let status = Status::from_header_map(response.headers());
        status.iter().filter_map(Denial::of).for_each(|denial| self.refusals.record(&denial, &span));
        let code = code_label(status.map_or(Code::Ok, |status| status.code()));
        self.calls.get_or_create(&[("method", method), ("code", code)]).inc();
        response
    }

    /// Returns `None` for the calls that the pipeline admits, when their content has shown whether they are urgent.
    fn admit(&self, method: &str, principal: &Principal) -> Result<Option<Permit>, Denial> {
        match method {
            "Send" | "SendReport" | "Alert" | "CancelPriority" | "ReportLocation" | "Session" => Ok(None),
            "Describe" | "LogOn" | "LogOff" | "Receive" => self.admission.admit_log_on(0).map(Some),
            _ => self.admission.admit(principal.user().as_str(), false, 0).map(Some),
        }
    }
}

/// Returns the label of a method. Anyone can name a method, so the values are bounded.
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
