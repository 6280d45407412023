//! The rules of the registrar (RFC 3261 10.3, RFC 3327, RFC 3608, RFC 5626), as a state machine that does no IO and
//! reads no clock.
//!
//! Its state is one user's [`Bindings`](mcdata_model::Bindings). A request without a token does not say whose it is, so
//! its driver first reads an [`Index`] of leads, and offers the request to each user that they name:
//!
//! ```text
//! step(user, &mut bindings, &index, &input, &moment) -> the outcome, or none if it is not this user's
//! unauthorised(&index, &arrival, &register, &moment) -> the outcome of a REGISTER that is no one's
//! ```
//!
//! An outcome has the answer, and the leads to write.

mod clients;
mod contacts;
mod flows;
mod index;
mod input;
mod outcome;
mod proof;
mod registration;
mod step;
#[cfg(test)]
mod tests;
mod unauthorised;

pub(crate) use clients::extend;
pub(super) use clients::{bind_api, displace, displaceable, next_expiry, on_each_flow, settle, vacate};
pub(crate) use contacts::MAX_CONTACTS;
pub(crate) use flows::Failure;
pub(super) use index::{Index, Names, Write, is_unvouched, yields_to};
pub(crate) use input::{Arrival, AskedContact, Event, Moment, Purpose, Register, Wish};
pub(super) use input::{Input, Token};
pub(super) use outcome::Outcome;
pub(crate) use outcome::{Answer, Fault, Standing};
pub(super) use step::{fail, step};
pub(super) use unauthorised::unauthorised;
