//! The types that all services share. Nothing here does IO. Protobuf is converted in `convert`, and nowhere else.

mod convert;
mod envelope;
mod id;
mod letter;
mod priority;
mod terms;

pub use convert::ConvertError;
pub use envelope::{Client, DeliveryResult, Envelope, Recipient};
pub use id::{AliasId, ClientId, GroupId, LetterId, UserId};
pub use letter::{BodyPart, Content, Letter, Notice, NoticeKind};
pub use mcdata_proto::{
    Timestamp,
    internal::{Binding, Bindings, FailureReason, Indicators, MediaPlane, Sds},
};
pub use priority::{Priority, Rank, Urgency};
pub use terms::Terms;
