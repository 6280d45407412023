//! Logging on and off (TS 24.282 7.3), for either API.

mod authoriser;
mod registrar;
mod rules;

pub(crate) use authoriser::{Authorisation, Authoriser};
pub(crate) use registrar::{LoggedOn, Registrar};
pub(crate) use rules::extend;
