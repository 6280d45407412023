//! Identities. Each is text in canonical form, is cheap to clone, and cannot be mistaken for another kind.

use std::{borrow::Borrow, fmt, sync::Arc};

use sha2::{Digest, Sha256};

macro_rules! identities {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Arc<str>);

        impl $name {
            /// `text` must be in canonical form already.
            pub fn new(text: impl AsRef<str>) -> Self {
                Self(text.as_ref().into())
            }

            /// Protobuf writes an absent identity as empty text.
            pub fn non_empty(text: impl AsRef<str>) -> Option<Self> {
                (!text.as_ref().is_empty()).then(|| Self::new(text))
            }

            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl From<&$name> for String {
            fn from(id: &$name) -> Self {
                id.as_str().into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    )*};
}

identities! {
    /// An MCData ID.
    UserId,
    /// An MCData group ID.
    GroupId,
    /// A functional alias.
    AliasId,
    /// An MCData client ID. It tells one user's clients apart.
    ClientId,
    /// A digest that is the same each time that one message is sent.
    LetterId,
}

impl ClientId {
    /// The one client of a peer's user or group.
    pub fn peer() -> Self {
        Self::new(mcdata_proto::PEER)
    }

    pub fn is_peer(&self) -> bool {
        self.as_str() == mcdata_proto::PEER
    }
}

impl GroupId {
    /// The group in the place of a user: as the recipient that a peer stands for, or as the sender of an aggregate.
    pub fn as_user(&self) -> UserId {
        UserId(self.0.clone())
    }
}

impl AliasId {
    /// The alias in the place of a user, as the recipient of a hunt that no holder took.
    pub fn as_user(&self) -> UserId {
        UserId(self.0.clone())
    }
}

impl LetterId {
    const DIGEST_LENGTH: usize = 32;

    /// The ID of the letter that `parts` identify.
    pub fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut digest = Sha256::new();
        for part in parts {
            digest.update((part.len() as u64).to_be_bytes());
            digest.update(part);
        }
        Self::new(&format!("{:x}", digest.finalize())[..Self::DIGEST_LENGTH])
    }

    /// The ID without the digest of its payload, which is how format v1 first named a letter.
    pub fn without_payload(&self) -> &str {
        self.0.get(..Self::DIGEST_LENGTH).unwrap_or(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_depends_on_where_its_parts_are_cut() {
        assert_ne!(LetterId::digest([&b"ab"[..], b"c"]), LetterId::digest([&b"a"[..], b"bc"]));
    }
}
