//! Tests that this crate's imports point one way, by reading its source.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// The names from the crate's root down to a module or an item.
type Names = Vec<String>;
type Sources = BTreeMap<Names, String>;

/// Reads the modules in a folder, without their comments and tests.
fn read_modules(folder: &Path, parent: &[String], sources: &mut Sources) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let module = match name {
            "tests" | "layering" => continue,
            "lib" | "mod" => parent.to_vec(),
            _ => [parent, &[name.into()]].concat(),
        };
        if path.is_dir() {
            read_modules(&path, &module, sources);
        } else {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {");
            sources.insert(
                module,
                lines.filter(|line| !line.trim().starts_with("//")).collect::<Vec<_>>().join(" "),
            );
        }
    }
}

/// Returns every path in a module's code that starts with `crate` or `super`, from the root and with groups expanded.
fn imports(module: &[String], code: &str) -> Vec<Names> {
    let spaced: String = code
        .chars()
        .flat_map(|c| if c.is_alphanumeric() || c == '_' { vec![c] } else { vec![' ', c, ' '] })
        .collect();
    let spaced = spaced.replace(":  :", "::");
    let (mut tokens, mut found) = (spaced.split_whitespace().peekable(), Vec::new());
    while let Some(token) = tokens.next() {
        if !["crate", "super"].contains(&token) || tokens.peek() != Some(&"::") {
            continue;
        }
        let mut path = if token == "crate" { Vec::new() } else { module[..module.len() - 1].to_vec() };
        let mut groups: Vec<Names> = Vec::new();
        while let Some(token) = tokens.next_if(|token| !groups.is_empty() || *token == "::") {
            match if token == "::" { tokens.next().unwrap() } else { token } {
                "{" => groups.push(path.clone()),
                "," => path.clone_from(groups.last().unwrap()),
                "}" => _ = groups.pop(),
                "super" => _ = path.pop(),
                "self" => {}
                name => {
                    path.push(name.into());
                    if tokens.peek() != Some(&"::") {
                        found.push(path.clone());
                    }
                }
            }
        }
    }
    found
}

/// Describes each import from a module's own ancestor, and each import between siblings that is part of a cycle.
fn faults(sources: &Sources) -> Vec<String> {
    let (mut faults, mut edges) = (Vec::new(), BTreeSet::new());
    for (module, code) in sources {
        for path in imports(module, code) {
            let shared = module.iter().zip(&path).take_while(|(one, other)| one == other).count();
            match (module.get(..=shared), path.get(..=shared)) {
                (Some(from), Some(to)) if sources.contains_key(to) => {
                    _ = edges.insert((from.join("::"), to.join("::")))
                }
                (Some(_), _) => {
                    faults.push(format!("{} reaches up for {}", module.join("::"), path.join("::")))
                }
                (None, _) => {}
            }
        }
    }
    // An edge is not in a cycle if nothing leads to its start, or on from its end.
    loop {
        let before = edges.clone();
        edges.retain(|(from, to)| {
            before.iter().any(|edge| edge.1 == *from) && before.iter().any(|edge| edge.0 == *to)
        });
        if edges == before {
            faults.extend(edges.iter().map(|(from, to)| format!("{from} imports {to} in a cycle")));
            return faults;
        }
    }
}

#[test]
fn no_module_is_in_an_import_cycle_or_reaches_up() {
    let mut sources = Sources::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut sources);
    assert!(sources.contains_key(&["pipeline".to_owned()][..]));
    assert_eq!(faults(&sources), [""; 0]);
}

#[test]
fn a_cycle_is_found_however_its_imports_are_written() {
    let sources = [
        ("a", ""),
        ("a/inner", "use crate::{Service, b::{self, One}, d::Two};"),
        ("b", "pub(crate) fn f() { super::c::g(); }"),
        ("c", "use crate::a::Three;"),
        ("d", ""),
    ];
    let sources = sources.map(|(path, code)| (path.split('/').map(String::from).collect(), code.into()));
    assert_eq!(
        faults(&sources.into()),
        [
            "a::inner reaches up for Service",
            "a imports b in a cycle",
            "b imports c in a cycle",
            "c imports a in a cycle"
        ]
    );
}
