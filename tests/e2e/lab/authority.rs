use std::{fs, path::Path};

use mcdata_tls::{Credentials, Pem, Trust};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// A certificate authority of a test's own.
pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub(crate) fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, mcdata_sip::random_token());
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// A certificate and its key.
    pub(crate) fn issue(&self, names: &[&str]) -> (Vec<u8>, Vec<u8>) {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new(names).unwrap().signed_by(&key, &self.0).unwrap();
        (certificate.pem().into(), key.serialize_pem().into())
    }

    /// Writes the files `stem` with `.crt`, `.key` and `.ca`.
    pub(crate) fn write(&self, stem: &Path, names: &[&str]) {
        let (certificate, key) = self.issue(names);
        for (extension, pem) in [("crt", certificate), ("key", key), ("ca", self.0.pem().into())] {
            fs::write(stem.with_extension(extension), pem).unwrap();
        }
    }

    pub(crate) fn trust(&self, name: &str, identity: Option<(Vec<u8>, Vec<u8>)>) -> Trust {
        let pem = Pem { identity, authorities: Some(self.0.pem().into()) };
        Trust::new(Credentials::from_pem(&pem).unwrap(), name).unwrap()
    }
}
