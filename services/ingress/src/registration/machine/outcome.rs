//! What the machine answers.

use mcdata_model::{Binding, Caller};
use mcdata_proto::internal::RegisteredContact;

use super::index::Write;

pub(crate) struct Outcome {
    pub(crate) answer: Result<Answer, Fault>,
    pub(crate) writes: Vec<Write>,
}

impl From<Fault> for Outcome {
    fn from(fault: Fault) -> Self {
        Self { answer: Err(fault), writes: Vec::new() }
    }
}

#[derive(Default)]
pub(crate) struct Answer {
    pub(crate) standing: Standing,
    /// What a 200 to a REGISTER lists.
    pub(crate) contacts: Vec<RegisteredContact>,
    /// The secret for a Service-Route, if whoever asked may have one.
    pub(crate) route: Option<String>,
    pub(crate) client_count: usize,
}

/// How the client that sent a request stands after it.
#[derive(Default)]
pub(crate) enum Standing {
    /// It has said where it is, so what waits for it is to be tried at once.
    Reached(Caller, Binding),
    /// It is logged on, and the request came on one of its flows.
    OnOwnFlow(Caller, Binding),
    /// It is logged on, but the request has not made its flow one of the client's.
    Elsewhere(Caller, Binding),
    LoggedOff(Caller, Binding),
    #[default]
    Unauthorised,
}

impl Standing {
    pub(crate) fn logged_on(&self) -> Option<(&Caller, &Binding)> {
        match self {
            Self::Reached(caller, binding)
            | Self::OnOwnFlow(caller, binding)
            | Self::Elsewhere(caller, binding) => Some((caller, binding)),
            Self::LoggedOff(..) | Self::Unauthorised => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    /// A later REGISTER with the same Call-ID has come first.
    Overtaken,
    /// It means to refresh a log-on that has ended, or that it has no proof of.
    MustLogOn,
    TooManyClients,
}
