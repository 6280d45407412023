//! The resources that configure the server: their kinds, their validation, and their loading from YAML
//! or from Kubernetes.

mod area;
mod crd;
mod files;
pub mod import;
mod kinds;
mod live;
mod pattern;
mod peers;
mod relations;
mod set;
mod status;
mod text;
mod yaml;

use std::fmt;

pub use area::Area;
pub use crd::custom_resource_definitions;
pub use files::{Fingerprint, load};
pub use kinds::*;
pub use live::{LiveSet, Object, Review};
pub use pattern::Pattern;
pub use peers::Peers;
pub use set::{IndexedGroup, Resources};
pub use status::Status;
pub use yaml::from_yaml;

/// One thing that is wrong with a set of resources, and where.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problem {
    pub file: String,
    pub line: Option<u64>,
    /// Such as `spec.members[2].id`. Empty when no one field is at fault.
    pub field: String,
    pub message: String,
}

impl Problem {
    fn in_file(file: impl ToString, message: impl ToString) -> Self {
        Self { file: file.to_string(), line: None, field: String::new(), message: message.to_string() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        if !self.field.is_empty() {
            write!(f, ": {}", self.field)?;
        }
        write!(f, ": {}", self.message)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))]
pub struct Problems(pub Vec<Problem>);

#[cfg(test)]
mod tests;
