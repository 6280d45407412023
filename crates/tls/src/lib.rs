//! TLS for SIP, MSRP, the public API and the calls between services.
//!
//! [`Credentials`] are a certificate and the authorities to trust. Each handshake uses the latest, so a renewal
//! needs no restart and disturbs no connection that is open.

mod credentials;
mod files;
mod handshake;

use std::{io, path::PathBuf};

pub use credentials::{Credentials, Pem};
pub use files::Files;
pub use handshake::{Protocol, Trust, certificate_names};
pub use tokio_rustls::TlsStream;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {}: {cause}", file.display())]
    Read { file: PathBuf, cause: io::Error },
    /// With no cause, since that could quote a line of a private key.
    #[error("the {0} is missing, or is not valid PEM")]
    Pem(&'static str),
    #[error("{0:?} is neither a DNS name nor an IP address")]
    Name(String),
    #[error(transparent)]
    Rustls(#[from] rustls::Error),
    #[error(transparent)]
    Verifier(#[from] rustls::server::VerifierBuilderError),
}
