//! The example resources, built into the binary.

use std::path::PathBuf;

use mcdata_resources::{Problems, Resources};

pub(crate) const DOMAIN: &str = "rail.example";
const RAILWAY: &str = include_str!("../../../deploy/resources/railway.yaml");

/// The resources at `paths`, or the example if there are none.
pub(crate) fn or_load(paths: &[PathBuf]) -> Result<Resources, Problems> {
    if paths.is_empty() {
        mcdata_resources::from_yaml("the example", RAILWAY)
    } else {
        mcdata_resources::load(paths)
    }
}
