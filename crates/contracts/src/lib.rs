//! What the services agree on: the keys in the store, the topics on the bus, and the clients of each other's gRPC
//! methods. No service depends on another, so whatever two of them must do alike is here.

mod disposition;
mod ingress;
pub mod keys;
mod mailboxes;
mod outage;
mod policy;
mod signals;
pub mod topics;

pub use disposition::Disposition;
pub use ingress::IngressPool;
pub use mailboxes::mailbox_names;
pub use outage::{OrUnavailable, unavailable};
pub use policy::Policy;
pub use signals::SignalStream;
pub use topics::Post;
