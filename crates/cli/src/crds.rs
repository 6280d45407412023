use std::{
    io::{self, Write},
    process::ExitCode,
};

pub(crate) fn run() -> anyhow::Result<ExitCode> {
    let mut out = io::stdout().lock();
    writeln!(out, "# Made by `mcdata crds` from the types in crates/resources. Do not edit.")?;
    for definition in mcdata_resources::custom_resource_definitions() {
        write!(out, "---\n{}", serde_saphyr::to_string(&definition)?)?;
    }
    Ok(ExitCode::SUCCESS)
}
