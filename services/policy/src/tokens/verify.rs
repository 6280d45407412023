//! Checks one token against a set of keys.

use std::time::Duration;

use jsonwebtoken::{Algorithm, Validation, errors::ErrorKind};
use mcdata_proto::Timestamp;
use mcdata_wire::{Identity, OPERATOR_SCOPE, TOKEN_SCOPE};
use serde::Deserialize;
use serde_json::Value;

use super::{TokenConfig, key::Key};

/// For an identity server whose clock is ahead (TS 33.180 B.2.1.2). Expiry gets none, as it ends the binding.
const CLOCK_LEEWAY: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TokenError {
    #[error("the token is not a JWT signed with RS256 or ES256")]
    Format,
    #[error("no known key verifies the token")]
    Signature,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    Premature,
    #[error("the token's {0} claim is missing or wrong")]
    Claim(&'static str),
}

/// What a token is offered for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    User,
    Operator,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Claims {
    /// The MCData ID in canonical form, or for an operator whatever name the token gives.
    pub(crate) subject: String,
    pub(crate) expires_at: Timestamp,
}

#[derive(Default)]
pub(super) struct KeySet(Vec<Key>);

impl KeySet {
    /// `None` unless at least one key is usable.
    pub(super) fn parse(json: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Jwks {
            keys: Vec<Value>,
        }
        let jwks: Jwks =
            serde_json::from_slice(json.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(json)).ok()?;
        Some(Self(jwks.keys.iter().filter_map(Key::parse).collect())).filter(|set| !set.is_empty())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn verify(
        &self,
        token: &str,
        role: Role,
        config: &TokenConfig,
        now: Timestamp,
    ) -> Result<Claims, TokenError> {
        judge(&self.signed_claims(token)?, role, config, now)
    }

    fn signed_claims(&self, token: &str) -> Result<Value, TokenError> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| TokenError::Format)?;
        if !matches!(header.alg, Algorithm::RS256 | Algorithm::ES256) {
            return Err(TokenError::Format);
        }
        // The library checks the signature alone; `judge` checks the claims, at a time that it is given.
        let mut validation = Validation::new(header.alg);
        validation.required_spec_claims.clear();
        (validation.validate_exp, validation.validate_aud) = (false, false);
        let named = |key: &&Key| key.id.is_none() || header.kid.is_none() || key.id == header.kid;
        for key in self.0.iter().filter(|key| key.algorithm == header.alg).filter(named) {
            match jsonwebtoken::decode(token, &key.key, &validation).map_err(|error| error.into_kind()) {
                Ok(data) => return Ok(data.claims),
                Err(ErrorKind::Json(_) | ErrorKind::Base64(_) | ErrorKind::InvalidToken) => {
                    return Err(TokenError::Format);
                }
                Err(_) => {}
            }
        }
        Err(TokenError::Signature)
    }
}

fn judge(claims: &Value, role: Role, config: &TokenConfig, now: Timestamp) -> Result<Claims, TokenError> {
    let time = |name: &str| claims[name].as_f64().map(|seconds| Timestamp((seconds * 1000.0) as u64));
    let is_or_lists = |name: &str, wanted: &str| {
        claims[name] == wanted
            || claims[name].as_array().is_some_and(|items| items.iter().any(|item| item == wanted))
    };
    let require = |name, holds: bool| if holds { Ok(()) } else { Err(TokenError::Claim(name)) };

    let expires_at = time("exp").ok_or(TokenError::Claim("exp"))?;
    if expires_at <= now {
        return Err(TokenError::Expired);
    }
    if time("nbf").is_some_and(|start| start > now + CLOCK_LEEWAY) {
        return Err(TokenError::Premature);
    }
    require("iss", config.issuer.as_deref().is_none_or(|issuer| claims["iss"] == issuer))?;
    require("aud", config.audience.as_deref().is_none_or(|audience| is_or_lists("aud", audience)))?;
    let wanted = if role == Role::User { TOKEN_SCOPE } else { OPERATOR_SCOPE };
    let in_scope_text =
        claims["scope"].as_str().is_some_and(|scopes| scopes.split(' ').any(|scope| scope == wanted));
    require("scope", in_scope_text || is_or_lists("scope", wanted))?;
    let user = claims["mcdata_id"].as_str().and_then(|id| id.parse::<Identity>().ok()).map(String::from);
    let subject = match role {
        Role::User => user.ok_or(TokenError::Claim("mcdata_id"))?,
        Role::Operator => {
            user.or_else(|| claims["sub"].as_str().map(Into::into)).ok_or(TokenError::Claim("sub"))?
        }
    };
    Ok(Claims { subject, expires_at })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::KeySource;

    fn judged(change: Value) -> Result<Claims, TokenError> {
        let mut claims = json!({"mcdata_id": "sip:a@X", "exp": 1001, "iss": "idp", "aud": "us", "scope": "openid 3gpp:mc:data_service"});
        claims.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        let config = TokenConfig {
            keys: KeySource::Fixed(String::new()),
            issuer: Some("idp".into()),
            audience: Some("us".into()),
        };
        judge(&claims, Role::User, &config, Timestamp(1_000_000))
    }

    #[test]
    fn scope_and_audience_may_be_lists() {
        let expected = Claims { subject: "sip:a@x".into(), expires_at: Timestamp(1_001_000) };
        assert_eq!(judged(json!({"scope": [TOKEN_SCOPE], "aud": ["them", "us"], "nbf": 1030})), Ok(expected));
    }

    #[test]
    fn each_claim_is_checked() {
        for (change, expected) in [
            (json!({"exp": 1000}), TokenError::Expired),
            (json!({"exp": null}), TokenError::Claim("exp")),
            (json!({"nbf": 1031}), TokenError::Premature),
            (json!({"iss": "other"}), TokenError::Claim("iss")),
            (json!({"aud": null}), TokenError::Claim("aud")),
            (json!({"scope": "3gpp:mc:data_service_x"}), TokenError::Claim("scope")),
            (json!({"mcdata_id": "alice"}), TokenError::Claim("mcdata_id")),
        ] {
            assert_eq!(judged(change), Err(expected));
        }
    }

    #[test]
    fn a_shared_secret_is_never_a_key() {
        assert!(KeySet::parse(br#"{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}"#).is_none());
    }
}
