use std::{error::Error, fs, path::Path};

const ROOT: &str = "../../proto";
const PACKAGES: [&str; 2] = ["mcdata/v1", "mcdata/internal/v1"];
/// These hold a token, a payload or a location; `src/redacted.rs` gives them a `Debug` that hides it.
const REDACTED: [&str; 5] = ["AuthoriseRequest", "InBand", "Sds", "Attachment", "Location"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={ROOT}");
    let mut files = Vec::new();
    for package in PACKAGES {
        for entry in fs::read_dir(Path::new(ROOT).join(package))? {
            files.push(entry?.path());
        }
    }
    files.sort();
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .skip_debug(REDACTED.map(|name| format!(".mcdata.internal.v1.{name}")))
        .compile_fds(protox::compile(files, [ROOT])?)?;
    Ok(())
}
