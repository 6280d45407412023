//! Logging on and off (TS 24.282 7.3), for either API.
//!
//! `machine` has the rules. `registrar` runs them on the stored bindings, and `sip_registrar` finds whose bindings a SIP
//! request is about, by way of `leads`.

mod authoriser;
mod leads;
mod machine;
mod registrar;
mod sip_registrar;

pub(crate) use authoriser::{Authorisation, Authoriser};
pub(crate) use machine::{
    Answer, Arrival, AskedContact, Event, Failure, Fault, MAX_CONTACTS, Moment, Purpose, Register, Standing,
    Wish, extend,
};
pub(crate) use registrar::Registrar;
pub(crate) use sip_registrar::SipRegistrar;
