use mcdata_proto::api::{Denial, Refusal, Rejected};
use mcdata_sip::Status;
use tonic::Code;

use crate::Refused;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The server said no, or the request could not have been sent as it is.
    #[error("{}; {}", .0, .0.reason().advice())]
    Denied(Denial),
    /// The other end said no, or did not answer.
    #[error("rejected with {}: {}", .0.status, .0.reasons.join("; "))]
    Rejected(Rejected),
    #[error("cannot reach the server: {0}")]
    Connection(String),
    /// Another stream, with the same client ID, is receiving now.
    #[error("another listener with the same client ID has taken this one's place")]
    Superseded,
    #[error("the invitation was withdrawn")]
    Withdrawn,
    #[error("the session has ended")]
    Ended,
    #[error("{0}")]
    Other(String),
}

impl Error {
    /// The same request may well succeed a moment later.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Connection(_)) || self.refusal().is_some_and(Refusal::is_passing)
    }

    pub fn refusal(&self) -> Option<Refusal> {
        if let Self::Denied(denial) = self { Some(denial.reason()) } else { None }
    }
}

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        Self::Denied(denial)
    }
}

impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        let cause =
            || std::iter::successors(std::error::Error::source(&status), |error| error.source()).last();
        match (Denial::of(&status), status.code()) {
            (Some(denial), _) => Self::Denied(denial),
            (None, Code::Aborted) => Self::Superseded,
            (
                None,
                Code::Unavailable | Code::Unknown | Code::Cancelled | Code::DeadlineExceeded | Code::Internal,
            ) => Self::Connection(cause().map_or_else(|| status.message().into(), ToString::to_string)),
            (None, _) => Self::Other(status.message().into()),
        }
    }
}

impl From<crate::Error> for Error {
    fn from(error: crate::Error) -> Self {
        use crate::Error::{Connect, Ended, Media, MediaConnection, Request, Withdrawn};
        match error {
            crate::Error::Refused(refused) => refused.into(),
            Connect(_) | Request(_) | MediaConnection(_) | Media(_) => Self::Connection(error.to_string()),
            Withdrawn => Self::Withdrawn,
            Ended(_) => Self::Ended,
            other => Self::Other(other.to_string()),
        }
    }
}

impl From<Refused> for Error {
    fn from(Refused { status, warning, text, application_data }: Refused) -> Self {
        let numbered = Refusal::all()
            .find(|reason| reason.warning().is_some() && reason.warning() == warning.map(Into::into));
        let reason = match status {
            _ if numbered.is_some() => numbered,
            Status::BAD_REQUEST => Some(Refusal::Malformed),
            Status(404) if text.is_empty() => Some(Refusal::TargetNotLoggedOn),
            Status(491) => Some(Refusal::ChangePending),
            Status(503) => Some(Refusal::Unavailable),
            _ => None,
        };
        match reason {
            Some(reason) => Self::Denied(reason.because(if numbered.is_some() { "" } else { &text })),
            None => Self::Rejected(Rejected {
                status: status.0.into(),
                reasons: vec![text],
                application_data: application_data.unwrap_or_default(),
            }),
        }
    }
}
