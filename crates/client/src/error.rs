use std::{fmt, io};

use mcdata_sip::{RequestError, Response, Status};
use mcdata_wire::{binary::BinaryError, multipart::BodyError, xml::XmlError};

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
}

/// A final response other than success.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refused {
    pub status: Status,
    /// The warning number of TS 24.282.
    pub warning: Option<u16>,
    /// The text of all warnings.
    pub text: String,
}

impl Refused {
    pub fn of(response: &Response) -> Self {
        let texts = response.warnings();
        let warning = texts.first().and_then(|text| text.split(' ').next()?.parse().ok());
        Self { status: response.status, warning, text: texts.join("; ") }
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
