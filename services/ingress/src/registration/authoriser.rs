//! Service authorisation: whose an access token is, and what it allows.

use std::sync::Arc;

use mcdata_contracts::{OrUnavailable, Policy};
use mcdata_model::{Timestamp, UserId};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{AuthoriseRequest, authorise_response},
};

use crate::overload::Admission;

/// Whose a good token is, and what it allows.
pub(crate) struct Authorisation {
    pub(crate) user: UserId,
    pub(crate) expires_at: Timestamp,
    pub(crate) max_clients: u32,
    pub(crate) may_be_urgent: bool,
    pub(crate) may_read_history: bool,
}

/// Has policy verify tokens, and tells admission control who has an emergency right.
pub(crate) struct Authoriser {
    policy: Policy,
    admission: Arc<Admission>,
}

impl Authoriser {
    pub(crate) fn new(policy: &Policy, admission: &Arc<Admission>) -> Self {
        Self { policy: policy.clone(), admission: admission.clone() }
    }

    pub(crate) async fn authorise(&self, token: &str, trace: &str) -> Result<Authorisation, Denial> {
        self.verify(AuthoriseRequest { token: token.into(), traceparent: trace.into(), operator: false })
            .await
    }

    pub(crate) async fn verify(&self, request: AuthoriseRequest) -> Result<Authorisation, Denial> {
        let is_operator = request.operator;
        match self.policy.client().authorise(request).await.or_unavailable()?.into_inner().outcome {
            Some(authorise_response::Outcome::Authorisation(authorisation)) => {
                if !is_operator {
                    self.admission.set_urgent_right(&authorisation.user, authorisation.may_be_urgent);
                }
                Ok(Authorisation {
                    user: UserId::new(authorisation.user),
                    expires_at: Timestamp(authorisation.expires_at),
                    max_clients: authorisation.max_clients,
                    may_be_urgent: authorisation.may_be_urgent,
                    may_read_history: authorisation.may_read_history,
                })
            }
            Some(authorise_response::Outcome::Denial(denial)) => Err(denial),
            None => Err(Refusal::Unavailable.into()),
        }
    }
}
