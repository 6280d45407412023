//! The code generated from `proto/`, and the conversions of the public API that the SDK shares with the server.
//! The types that services work with are in `mcdata-model`.

mod addressing;
mod binding;
mod data;
mod group_state;
mod letter;
mod redacted;
mod refusal;
mod session;
mod status;
mod time;

pub use addressing::Names;
pub use binding::{PEER, PEER_LOG_ON};
pub use data::parse_uuid;
pub use generated::mcdata::{internal::v1 as internal, v1 as api};
pub use time::Timestamp;

/// The public API, as a `FileDescriptorSet`.
pub const API_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/api.binpb"));
/// The metadata by which a caller of the public API tells its user's clients apart.
pub const CLIENT_ID_KEY: &str = "mcdata-client-id";
/// The largest message of the public API: 255 full payloads, and what goes with them.
pub const MAX_API_MESSAGE_BYTES: usize = 17 << 20;

#[allow(clippy::all, clippy::unwrap_used, unreachable_pub, reason = "generated code")]
mod generated {
    pub mod mcdata {
        pub mod v1 {
            tonic::include_proto!("mcdata.v1");
        }

        pub mod internal {
            pub mod v1 {
                tonic::include_proto!("mcdata.internal.v1");
            }
        }
    }
}

/// An unguessable number, for telling apart things that are otherwise alike.
pub fn nonce() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}
