//! Stands in for an identity server, in development and in tests.

use std::time::Duration;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use mcdata_wire::{Identity, OPERATOR_SCOPE, TOKEN_SCOPE};
use serde_json::{Value, json};

use crate::unix_time;

#[derive(Debug, thiserror::Error)]
pub enum IssuerError {
    #[error("cannot make a key")]
    Generate(#[from] aws_lc_rs::error::Unspecified),
    #[error("the key cannot be used: {0}")]
    Key(#[from] jsonwebtoken::errors::Error),
}

/// Signs access tokens with ES256.
pub struct Issuer {
    key: EncodingKey,
    jwks: String,
}

impl Issuer {
    pub fn generate() -> Result<Self, IssuerError> {
        Self::from_pkcs8(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?.to_pkcs8v1()?.as_ref())
    }

    pub fn from_pkcs8(der: &[u8]) -> Result<Self, IssuerError> {
        let key = EncodingKey::from_ec_der(der);
        Ok(Self { jwks: json!({"keys": [Jwk::from_encoding_key(&key, Algorithm::ES256)?]}).to_string(), key })
    }

    /// The private key.
    pub fn pkcs8(&self) -> &[u8] {
        self.key.as_bytes()
    }

    /// The public key, as a server takes it.
    pub fn jwks(&self) -> &str {
        &self.jwks
    }

    pub fn token(&self, user: &Identity, lifetime: Duration) -> Result<String, IssuerError> {
        let expiry = unix_time().saturating_add(lifetime.as_secs());
        self.sign(&json!({"mcdata_id": user, "scope": format!("openid {TOKEN_SCOPE}"), "client_id": "mcdata", "exp": expiry}))
    }

    pub fn operator_token(&self, name: &str, lifetime: Duration) -> Result<String, IssuerError> {
        self.sign(&json!({"sub": name, "scope": OPERATOR_SCOPE, "exp": unix_time().saturating_add(lifetime.as_secs())}))
    }

    pub fn sign(&self, claims: &Value) -> Result<String, IssuerError> {
        Ok(jsonwebtoken::encode(&Header::new(Algorithm::ES256), claims, &self.key)?)
    }
}
