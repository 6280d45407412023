//! `Debug` for the messages whose content must never reach a log.

use std::fmt;

use crate::{api, internal};

macro_rules! redact {
    ($($type:path),*) => {$(
        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    )*};
}

redact!(
    internal::AuthoriseRequest,
    internal::SipRegistration,
    internal::InBand,
    internal::Sds,
    internal::Attachment,
    internal::Location
);
redact!(api::Location, api::Payload, api::Protected);
