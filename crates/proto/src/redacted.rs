//! `Debug` for the messages whose content must never reach a log.

use std::fmt;

use crate::internal::{Attachment, AuthoriseRequest, InBand, Location, Sds};

macro_rules! redact {
    ($($type:ident),*) => {$(
        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    )*};
}

redact!(AuthoriseRequest, InBand, Sds, Attachment, Location);
