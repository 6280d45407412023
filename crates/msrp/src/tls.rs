//! TLS for MSRP. A peer that is connected to is trusted by the fingerprint in its SDP (RFC 4975 14.4), or else
//! by a certificate authority. A peer that connects is known by the session ID that only it was told.

use std::{io, sync::Arc};

use mcdata_tls::{Credentials, Pem, Protocol, TlsError, TlsStream};
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{CryptoProvider, aws_lc_rs, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
};
use sha2::{Digest, Sha256};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client};

/// The default has no certificate and trusts only fingerprints, which is all that a connecting client needs.
#[derive(Clone)]
pub struct Tls {
    provider: Arc<CryptoProvider>,
    credentials: Option<Credentials>,
}

impl Default for Tls {
    fn default() -> Self {
        Self { provider: aws_lc_rs::default_provider().into(), credentials: None }
    }
}

impl From<Credentials> for Tls {
    fn from(credentials: Credentials) -> Self {
        Self { credentials: Some(credentials), ..Self::default() }
    }
}

impl Tls {
    /// All three are PEM. `authorities` may be empty.
    pub fn new(certificates: &[u8], key: &[u8], authorities: &[u8]) -> Result<Self, TlsError> {
        let pem = Pem {
            identity: Some((certificates.into(), key.into())),
            authorities: (!authorities.is_empty()).then(|| authorities.into()),
        };
        Credentials::from_pem(&pem).map(Self::from)
    }

    /// For the fingerprint attribute of SDP.
    pub fn fingerprint(&self) -> Option<String> {
        Some(fingerprint_of(&self.credentials.as_ref()?.certificate()?))
    }

    pub(crate) async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let credentials =
            self.credentials.as_ref().ok_or_else(|| io::Error::other("there is no certificate"));
        credentials?.accept(stream, Protocol::Text).await
    }

    pub(crate) async fn connect(
        &self,
        stream: TcpStream,
        host: &str,
        fingerprint: Option<String>,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let config = ClientConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        let config = match fingerprint {
            Some(fingerprint) => config.dangerous().with_custom_certificate_verifier(Arc::new(Pinned {
                fingerprint,
                provider: self.provider.clone(),
            })),
            None => config.with_root_certificates(
                self.credentials
                    .as_ref()
                    .map_or_else(|| RootCertStore::empty().into(), Credentials::authorities),
            ),
        };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        TlsConnector::from(Arc::new(config.with_no_client_auth())).connect(name, stream).await
    }
}

fn fingerprint_of(certificate: &CertificateDer) -> String {
    let octets: Vec<_> = Sha256::digest(certificate).iter().map(|octet| format!("{octet:02X}")).collect();
    format!("SHA-256 {}", octets.join(":"))
}

#[derive(Debug)]
struct Pinned {
    fingerprint: String,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if fingerprint_of(certificate).eq_ignore_ascii_case(self.fingerprint.trim()) {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(rustls::Error::General(
                "the certificate does not have the SHA-256 fingerprint given in SDP".into(),
            ))
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// With its certificate, in PEM.
    fn self_signed(authorities: &str) -> (Tls, String) {
        let made = rcgen::generate_simple_self_signed(["peer.example".to_owned()]).unwrap();
        let (certificate, key) = (made.cert.pem(), made.signing_key.serialize_pem());
        (Tls::new(certificate.as_bytes(), key.as_bytes(), authorities.as_bytes()).unwrap(), certificate)
    }

    #[tokio::test]
    async fn a_peer_is_trusted_by_its_fingerprint_or_else_by_an_authority() {
        let (peer, certificate) = self_signed("");
        let ((stranger, _), (believer, _)) = (self_signed(""), self_signed(&certificate));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        for (own, host, fingerprint, is_trusted) in [
            (&stranger, "other.example", peer.fingerprint(), true),
            (&believer, "peer.example", stranger.fingerprint(), false),
            (&believer, "peer.example", None, true),
            (&believer, "other.example", None, false),
            (&stranger, "peer.example", None, false),
        ] {
            let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let accepted = listener.accept().await.unwrap().0;
            let (outcome, _) =
                tokio::join!(own.connect(stream, host, fingerprint.clone()), peer.accept(accepted));
            assert_eq!(outcome.is_ok(), is_trusted, "{host} {fingerprint:?}");
        }
    }
}
