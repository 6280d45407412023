//! The code generated from `proto/`, and the small rules that belong to its types.

mod binding;
mod letter;
mod proposal;
mod redacted;
mod refusal;
mod session;
mod time;

pub use generated::mcdata::{internal::v1 as internal, v1 as api};
pub use letter::Rank;
pub use proposal::Proposal;
pub use time::Timestamp;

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
