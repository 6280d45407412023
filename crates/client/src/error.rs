use std::{fmt, io};

use mcdata_msrp::{ConnectError, SendError};
use mcdata_sip::{CallError, Reason, RequestError, Response, Status, sdp::SdpError};
use mcdata_wire::{
    binary::BinaryError,
    media_type,
    multipart::{Body, BodyError},
    xml::{Info, XmlError},
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot connect: {0}")]
    Connect(#[from] io::Error),
    #[error(transparent)]
    Request(#[from] RequestError),
    #[error("refused with {0}")]
    Refused(Refused),
    #[error(transparent)]
    Binary(#[from] BinaryError),
    #[error(transparent)]
    Body(#[from] BodyError),
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error("the server did not send {0}")]
    Missing(&'static str),
    #[error(transparent)]
    Sdp(#[from] SdpError),
    #[error(transparent)]
    MediaConnection(#[from] ConnectError),
    /// A refusal on the media plane is [`Error::Refused`].
    #[error(transparent)]
    Media(SendError),
    #[error("the invitation was withdrawn")]
    Withdrawn,
    #[error("the session has ended: {}", .0.text)]
    Ended(Reason),
}

impl From<SendError> for Error {
    fn from(error: SendError) -> Self {
        match error {
            SendError::Refused { status, comment } => {
                let number = comment.split_once("(warning ").and_then(|(_, rest)| rest.split_once(')'));
                let warning = number.and_then(|(number, _)| number.parse().ok());
                Self::Refused(Refused {
                    status: Status(status),
                    warning,
                    text: comment,
                    application_data: None,
                })
            }
            other => Self::Media(other),
        }
    }
}

impl From<CallError> for Error {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Refused(response) => Self::Refused(Refused::of(&response)),
            CallError::Request(error) => Self::Request(error),
        }
    }
}

/// A final response other than success, in SIP or MSRP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refused {
    pub status: Status,
    /// The warning number of TS 24.282.
    pub warning: Option<u16>,
    /// The text of all warnings.
    pub text: String,
    /// What a callee that refused had to say to the caller's application.
    pub application_data: Option<String>,
}

impl Refused {
    pub fn of(response: &Response) -> Self {
        let body = Body::parse(response.header("Content-Type").as_deref(), &response.body).ok();
        let info = body.and_then(|body| Info::parse(body.first(media_type::INFO)?).ok());
        let (application_data, texts) = (info.and_then(|info| info.application_data), response.warnings());
        let warning = texts.first().and_then(|text| text.split(' ').next()?.parse().ok());
        Self { status: response.status, warning, text: texts.join("; "), application_data }
    }

    /// `403/116`, or the status alone when there is no warning number.
    pub fn code(&self) -> String {
        self.warning
            .map_or_else(|| self.status.0.to_string(), |warning| format!("{}/{warning}", self.status.0))
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.text.is_empty() { self.status.fmt(f) } else { write!(f, "{}: {}", self.status, self.text) }
    }
}
