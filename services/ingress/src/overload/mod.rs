//! Overload control: which requests are taken when there are too many.

mod admission;
mod throttle;

pub use admission::Limits;
pub(crate) use admission::{Admission, Permit};
pub(crate) use throttle::Stage;
