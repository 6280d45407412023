//! To and from protobuf, for the bus, the store and calls between services.

mod api;
mod grant;
mod letter;
mod request;

pub use request::Submitted;
pub(crate) use request::addressing_of;

/// A protobuf message that says too little, or something that this version does not know.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ConvertError {
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{0} has a value that is not known")]
    Unknown(&'static str),
    #[error("{0} has fields that do not go together")]
    Inconsistent(&'static str),
}

/// Protobuf writes an absent identity as empty text.
fn text<'a, T>(id: &'a Option<T>) -> String
where
    &'a T: Into<String>,
{
    id.as_ref().map(Into::into).unwrap_or_default()
}
