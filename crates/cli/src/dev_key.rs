//! The key with which `mcdata dev` verifies tokens and `mcdata token` signs them. It is random and private to
//! one account on one machine, so no deployment can come to trust a key that others know.

use std::{
    env,
    fs::{self, DirBuilder, OpenOptions},
    io::{ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::Context;
use mcdata_client::Issuer;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// The development token key, made on first use [default: ~/.local/state/mcdata/dev-key]
    #[arg(long, env = "MCDATA_DEV_KEY", value_name = "FILE")]
    dev_key: Option<PathBuf>,
}

impl Args {
    pub(crate) fn issuer(&self) -> anyhow::Result<Issuer> {
        let state = || {
            env::var_os("XDG_STATE_HOME")
                .map(PathBuf::from)
                .or_else(|| Some(env::home_dir()?.join(".local/state")))
        };
        let path = self.dev_key.clone().or_else(|| Some(state()?.join("mcdata/dev-key")));
        let path = path.context("there is no home folder for the development key; give --dev-key")?;
        let open = || {
            if !path.exists() {
                create(&path)?;
            }
            anyhow::Ok(Issuer::from_pkcs8(&fs::read(&path)?)?)
        };
        open().with_context(|| format!("cannot use the development key {}", path.display()))
    }
}

/// Linked into place once it is whole, so that two commands which start together agree on one key.
fn create(path: &Path) -> anyhow::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    let draft = path.with_extension(mcdata_sip::random_token());
    OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&draft)?
        .write_all(Issuer::generate()?.pkcs8())?;
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(&draft)?;
    Ok(linked.or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })?)
}
