use std::{env, error::Error, fs, path::Path};

const ROOT: &str = "../../proto";
const PACKAGES: [&str; 2] = ["mcdata/v1", "mcdata/internal/v1"];
/// These hold a token, a secret, a payload or a location; `src/redacted.rs` gives them a `Debug` that hides it.
const REDACTED: [&str; 9] = [
    "internal.v1.SipRegistration",
    "internal.v1.AuthoriseRequest",
    "internal.v1.InBand",
    "internal.v1.Sds",
    "internal.v1.Attachment",
    "internal.v1.Location",
    "v1.Location",
    "v1.Payload",
    "v1.Protected",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={ROOT}");
    let mut files = Vec::new();
    for package in PACKAGES {
        for entry in fs::read_dir(Path::new(ROOT).join(package))? {
            files.push(entry?.path());
        }
    }
    files.sort();
    // Reflection shows the public API alone.
    let public = files.iter().filter(|file| file.starts_with(Path::new(ROOT).join(PACKAGES[0])));
    let descriptors = prost::Message::encode_to_vec(&protox::compile(public, [ROOT])?);
    fs::write(Path::new(&env::var("OUT_DIR")?).join("api.binpb"), descriptors)?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .boxed(".mcdata.internal.v1.SipContact.registration")
        .skip_debug(REDACTED.map(|name| format!(".mcdata.{name}")))
        .compile_fds(protox::compile(files, [ROOT])?)?;
    Ok(())
}
