//! The two mechanisms that bound work and memory everywhere else: a pacer, and a table of what has been seen.
//! Neither does IO or reads a clock.

mod pacer;
mod seen;

pub use pacer::{Pacer, Rate};
pub use seen::SeenTable;
