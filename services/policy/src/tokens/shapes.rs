//! Tests real signatures against key sets as other identity servers publish them.

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::{KeyPair, KeySize, PublicKeyComponents},
    signature::{KeyPair as _, RSA_PKCS1_SHA256},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use mcdata_proto::Timestamp;
use serde_json::{Value, json};

use super::{KeySource, Role, TokenConfig, TokenError, verify::KeySet};

fn token(key: &KeyPair, header: &Value) -> String {
    let claims = json!({"mcdata_id": "sip:a@x", "exp": 1, "scope": mcdata_wire::TOKEN_SCOPE});
    let signed = [header, &claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature).unwrap();
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))
}

#[test]
fn a_signing_key_is_found_among_others_and_may_have_a_sign_octet() {
    let key = KeyPair::generate(KeySize::Rsa2048).unwrap();
    let modulus = PublicKeyComponents::<Vec<u8>>::from(key.public_key()).n;
    let header = json!({"alg": "RS256", "kid": "k", "typ": "at+jwt", "gty": ["a"], "ver": 1});
    let config = TokenConfig { keys: KeySource::Fixed(String::new()), issuer: None, audience: None };
    let verify = |keys: Value| {
        let keys = KeySet::parse(json!({"keys": keys}).to_string().as_bytes()).unwrap();
        keys.verify(&token(&key, &header), Role::User, &config, Timestamp(0)).map(|claims| claims.subject)
    };
    let jwk = |modulus: &[u8], algorithm, usage| {
        let n = URL_SAFE_NO_PAD.encode(modulus);
        json!({"kty": "RSA", "kid": "k", "alg": algorithm, "use": usage, "n": n, "e": "AQAB", "x5c": ["AAAA"]})
    };
    let (for_encryption, edwards) =
        (jwk(&modulus, "RSA-OAEP", "enc"), json!({"kty": "OKP", "crv": "Ed25519"}));
    for written in [modulus.clone(), [&[0], &modulus[..]].concat()] {
        assert_eq!(
            verify(json!([for_encryption, edwards, jwk(&written, "RS256", "sig")])),
            Ok("sip:a@x".into())
        );
    }
    assert_eq!(
        verify(json!([for_encryption, jwk(&[0xFF; 256], "RS256", "sig")])),
        Err(TokenError::Signature)
    );
}
