//! Finds and reads resource files.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use crate::{Problem, Problems, Resources, text, yaml};

const MAX_FOLDER_DEPTH: usize = 8;

/// Loads one set from files, and from the `.yaml` and `.yml` files in and below folders.
pub fn load(paths: &[PathBuf]) -> Result<Resources, Problems> {
    let (mut documents, mut problems) = (Vec::new(), Vec::new());
    for file in find(paths).map_err(|problem| Problems(vec![problem]))? {
        let name = file.display().to_string();
        match text::read(&file)
            .map_err(|problem| vec![problem])
            .and_then(|text| yaml::documents(&name, &text))
        {
            Ok(found) => documents.extend(found),
            Err(found) => problems.extend(found),
        }
    }
    if !problems.is_empty() {
        return Err(Problems(problems));
    }
    let source: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
    Resources::assemble(&source.join(", "), documents)
}

/// Differs whenever [`load`] would read something else, and is much cheaper.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fingerprint(Vec<(PathBuf, Option<Stamp>)>);

/// Inode, length and time of last change.
type Stamp = (u64, u64, i64, i64);

impl Fingerprint {
    pub fn of(paths: &[PathBuf]) -> Self {
        let stamp =
            |file: &Path| fs::metadata(file).ok().map(|at| (at.ino(), at.len(), at.ctime(), at.ctime_nsec()));
        Self(find(paths).unwrap_or_default().into_iter().map(|file| (file.clone(), stamp(&file))).collect())
    }
}

fn find(paths: &[PathBuf]) -> Result<Vec<PathBuf>, Problem> {
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            walk(path, 0, &mut files).map_err(|error| Problem::in_file(path.display(), error))?;
        } else {
            files.push(path.clone());
        }
    }
    files.sort();
    files.dedup();
    Ok(files)
}

/// Hidden entries are skipped: editors keep their scratch files there, and Kubernetes a second copy of a volume.
fn walk(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if depth > MAX_FOLDER_DEPTH {
        return Err(io::Error::other(format!("folders nest more than {MAX_FOLDER_DEPTH} deep")));
    }
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().to_ascii_lowercase());
        if name.starts_with('.') {
            continue;
        }
        if path.is_dir() {
            walk(&path, depth + 1, files)?;
        } else if name.ends_with(".yaml") || name.ends_with(".yml") {
            files.push(path);
        }
    }
    Ok(())
}
