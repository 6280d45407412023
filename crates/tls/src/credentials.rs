//! What one end presents, and whom it believes.

use std::{fmt, sync::Arc};

use arc_swap::ArcSwap;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{NoServerSessionStorage, WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};

use crate::TlsError;

const HTTP2: &[u8] = b"h2";

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Pem {
    /// A certificate chain, and its private key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    pub authorities: Option<Vec<u8>>,
}

/// Clones share one set, and see it replaced.
#[derive(Clone)]
pub struct Credentials(pub(crate) Arc<ArcSwap<Configs>>);

impl Credentials {
    pub fn from_pem(pem: &Pem) -> Result<Self, TlsError> {
        Ok(Self(Arc::new(ArcSwap::from_pointee(Configs::from_pem(pem)?))))
    }

    /// No certificate, and the authorities of the operating system.
    pub fn of_system() -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Ok(Self(Arc::new(ArcSwap::from_pointee(Configs::new(None, roots)?))))
    }

    /// The first of the chain.
    pub fn certificate(&self) -> Option<CertificateDer<'static>> {
        self.0.load().certificate.clone()
    }

    pub fn authorities(&self) -> Arc<RootCertStore> {
        self.0.load().roots.clone()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials")
    }
}

/// Built once for each set of credentials, so that a handshake only picks one.
pub(crate) struct Configs {
    certificate: Option<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) grpc_client: Arc<ClientConfig>,
    pub(crate) server: Option<Arc<ServerConfig>>,
    /// Asks for a certificate if there are authorities to check it with, and does without.
    pub(crate) asking_server: Option<Arc<ServerConfig>>,
    pub(crate) grpc_server: Option<Arc<ServerConfig>>,
    pub(crate) mutual_server: Option<Arc<ServerConfig>>,
}

impl Configs {
    pub(crate) fn from_pem(pem: &Pem) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        if let Some(authorities) = &pem.authorities {
            for authority in certificates(authorities, "certificate authority")? {
                roots.add(authority)?;
            }
        }
        Self::new(pem.identity.as_ref().map(|(chain, key)| certified_key(chain, key)).transpose()?, roots)
    }

    fn new(identity: Option<CertifiedKey>, roots: RootCertStore) -> Result<Self, TlsError> {
        let (provider, roots) = (Arc::new(aws_lc_rs::default_provider()), Arc::new(roots));
        let certificate = identity.as_ref().and_then(|identity| identity.cert.first().cloned());
        let identity = identity.map(|identity| Arc::new(SingleCertAndKey::from(identity)));

        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots.clone());
        let client = match &identity {
            Some(identity) => client.with_client_cert_resolver(identity.clone()),
            None => client.with_no_client_auth(),
        };
        let mut grpc_client = client.clone();
        grpc_client.alpn_protocols = vec![HTTP2.into()];

        let server = |callers: Arc<dyn ClientCertVerifier>, protocols: &[&[u8]]| {
            let Some(identity) = &identity else { return Ok::<_, TlsError>(None) };
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(callers)
                .with_cert_resolver(identity.clone());
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            // A resumed session would skip the check that the caller's certificate is still valid.
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            Ok(Some(Arc::new(config)))
        };
        let (mutual_server, asking_server) = if roots.is_empty() || identity.is_none() {
            (None, server(WebPkiClientVerifier::no_client_auth(), &[])?)
        } else {
            let callers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
            (
                server(callers.clone().build()?, &[HTTP2])?,
                server(callers.allow_unauthenticated().build()?, &[])?,
            )
        };
        Ok(Self {
            server: server(WebPkiClientVerifier::no_client_auth(), &[])?,
            grpc_server: server(WebPkiClientVerifier::no_client_auth(), &[HTTP2])?,
            mutual_server,
            asking_server,
            client: client.into(),
            grpc_client: grpc_client.into(),
            certificate,
            roots,
        })
    }
}

fn certificates(pem: &[u8], what: &'static str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let all: Option<Vec<_>> = CertificateDer::pem_slice_iter(pem).map(Result::ok).collect();
    all.filter(|all| !all.is_empty()).ok_or(TlsError::Pem(what))
}

/// Fails if the key is not that of the certificate, as happens halfway through a renewal.
fn certified_key(chain: &[u8], key: &[u8]) -> Result<CertifiedKey, TlsError> {
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| TlsError::Pem("private key"))?;
    Ok(CertifiedKey::from_der(certificates(chain, "certificate")?, key, &aws_lc_rs::default_provider())?)
}
