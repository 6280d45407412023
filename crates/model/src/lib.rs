//! The types that all services share. Nothing here does IO. Protobuf is converted in `convert`, and nowhere else.

#![deny(clippy::wildcard_enum_match_arm)]

mod caller;
mod convert;
mod envelope;
mod grant;
mod id;
mod letter;
mod priority;
mod proposal;
mod report;
mod request;
mod service;
mod terms;

pub use caller::Caller;
pub use convert::{ConvertError, Submitted};
pub use envelope::{Client, DeliveryResult, Envelope, Recipient};
pub use grant::{Grant, SessionTerms, Verdict};
pub use id::{AliasId, ClientId, GroupId, LetterId, UserId};
pub use letter::{BodyPart, Content, Letter, Notice, NoticeKind};
pub use mcdata_proto::{
    Timestamp,
    internal::{
        Binding, Bindings, FailureReason, Indicators, Location, MediaPlane, Sds, TunnelLimits, TunnelUsage,
    },
};
pub use priority::{Priority, Rank, Urgency};
pub use proposal::Proposal;
pub use report::Reported;
pub use request::{ContentFacts, Procedure, Request, Target};
pub use service::{Form, GroupRow, Mode, Scope, Service, ServiceRow};
pub use terms::Terms;
