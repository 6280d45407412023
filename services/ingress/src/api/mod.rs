//! The public gRPC API, turned into the same internal model as SIP.
//!
//! A call passes `guard`, and goes from `service` or `operator` to the part that handles it. A letter leaves on one of
//! the streams in `receivers`.

mod callers;
mod fields;
mod guard;
mod health;
mod lookup;
mod operator;
mod receive;
mod receivers;
mod requests;
mod routes;
mod service;
mod session;
mod status;
mod streams;
mod tokens;

pub(crate) use callers::ApiCallers;
pub(crate) use guard::Guard;
pub(crate) use health::HealthReport;
pub(crate) use lookup::Lookups;
pub(crate) use operator::OperatorApi;
pub(crate) use receive::ReceiveHandler;
pub(crate) use receivers::Receivers;
pub(crate) use requests::RequestHandler;
pub(crate) use routes::routes;
pub(crate) use service::UserApi;
pub(crate) use session::{InvitationClaims, Invitations, SessionHandler};
pub(crate) use status::ClientStatuses;
pub(crate) use streams::Streams;
pub(crate) use tokens::Authenticator;
