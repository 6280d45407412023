//! The ingress service: it holds the clients' connections, and translates between them and the internal model.
//! No rule about who may do what lives here.
//!
//! Each part is a type with private state, and `wiring` gives it the parts that it calls. A module imports only from
//! the rows below its own:
//!
//! | Modules | Job |
//! |---|---|
//! | `service`, `transports` | Take the other services' calls, and choose the API that reaches a client |
//! | `sip`, `api` | Translate SIP and gRPC |
//! | `pipeline` | Admits, decides and publishes every request |
//! | `session`, `peers` | Reach the media service and other servers |
//! | `registration`, `delivery` | Keep bindings, and order the letters to each client |
//! | `overload`, `presence`, `settings`, `shutdown`, `metrics` | Serve all of the above |

mod api;
mod config;
mod delivery;
#[cfg(test)]
mod layering;
mod metrics;
mod overload;
mod peers;
mod pipeline;
mod presence;
mod registration;
mod service;
mod session;
mod settings;
mod shutdown;
mod sip;
mod transports;
mod wiring;

pub use config::Config;
pub use overload::Limits;
pub use wiring::run;
