//! Reads resources from YAML, and remembers the line of each field so that any later check can name it.

use std::{collections::HashMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_json::Value;
use serde_saphyr::Spanned;

use crate::{
    API_VERSION, Problem, Problems, ResourceKind, Resources,
    kinds::{Faults, Spec, typed},
};

/// Enough for the largest group that is allowed, many times over.
const MAX_NODES: usize = 20_000_000;

/// A whole set from one text. `name` stands for the file in problems.
pub fn from_yaml(name: &str, text: &str) -> Result<Resources, Problems> {
    Resources::assemble(name, documents(name, text).map_err(Problems)?)
}

pub(crate) struct Document {
    pub(crate) name: String,
    pub(crate) spec: Spec,
    pub(crate) place: SourceLines,
}

impl fmt::Display for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, line) = (<&str>::from(&self.spec), self.place.line("kind").unwrap_or(1));
        write!(f, "{kind} {} ({}:{line})", self.name, self.place.file)
    }
}

pub(crate) struct SourceLines {
    file: String,
    lines: HashMap<String, u64>,
}

impl SourceLines {
    /// A field that is missing takes the line of the nearest one around it.
    fn line(&self, mut field: &str) -> Option<u64> {
        while !field.is_empty() && !self.lines.contains_key(field) {
            field = &field[..field.rfind(['.', '[']).unwrap_or(0)];
        }
        self.lines.get(field).copied()
    }

    pub(crate) fn problems(&self, faults: Faults) -> Vec<Problem> {
        let place = |(field, message): (String, String)| Problem {
            file: self.file.clone(),
            line: self.line(&field),
            field,
            message,
        };
        faults.0.into_iter().map(place).collect()
    }
}

pub(crate) fn documents(file: &str, text: &str) -> Result<Vec<Document>, Vec<Problem>> {
    let options = serde_saphyr::options! {
        strict_booleans: true,
        with_snippet: false,
        budget: serde_saphyr::budget! { max_documents: MAX_NODES, max_nodes: MAX_NODES, max_events: 2 * MAX_NODES },
    };
    let trees: Vec<Spanned<Node>> =
        serde_saphyr::from_str_multiple_with_options(text, options).map_err(|error| {
            vec![Problem { line: error.location().map(|at| at.line()), ..Problem::in_file(file, error) }]
        })?;
    let (mut documents, mut problems) = (Vec::new(), Vec::new());
    for tree in trees {
        let mut place = SourceLines {
            file: file.into(),
            lines: HashMap::from([(String::new(), tree.referenced.line())]),
        };
        match interpret(tree.value.into_json("", &mut place.lines)) {
            Ok((name, spec)) => documents.push(Document { name, spec, place }),
            Err(faults) => problems.extend(place.problems(faults)),
        }
    }
    if problems.is_empty() { Ok(documents) } else { Err(problems) }
}

/// What every resource has, in the shape that Kubernetes gives it.
#[derive(Deserialize)]
#[serde(
    rename_all = "camelCase",
    deny_unknown_fields,
    expecting = "a resource with apiVersion, kind, metadata and spec"
)]
struct Manifest {
    api_version: String,
    kind: ResourceKind,
    metadata: Metadata,
    spec: Value,
    #[serde(default, rename = "status")]
    _status: Value,
}

#[derive(Deserialize)]
struct Metadata {
    name: String,
}

fn interpret(value: Value) -> Result<(String, Spec), Faults> {
    let Manifest { api_version, kind, metadata: Metadata { name }, spec, .. } = typed(value, "")?;
    let spec = kind.read(spec)?;
    let mut faults = Faults::default();
    faults.require(api_version == API_VERSION, "apiVersion", format!("expected {API_VERSION}"));
    let is_name = (1..=253).contains(&name.len())
        && name.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'));
    faults.require(is_name, "metadata.name", "may have only lower-case letters, digits, hyphens and dots");
    spec.validate(&mut faults);
    if faults.0.is_empty() { Ok((name, spec)) } else { Err(faults) }
}

enum Node {
    Scalar(Value),
    List(Vec<Spanned<Node>>),
    Map(Vec<(Spanned<String>, Node)>),
}

impl Node {
    /// A field with no value is left out, as Kubernetes does.
    fn into_json(self, path: &str, lines: &mut HashMap<String, u64>) -> Value {
        let mut child = |node: Self, path: String, line: u64| {
            let value = node.into_json(&path, lines);
            lines.insert(path, line);
            value
        };
        match self {
            Self::Scalar(value) => value,
            Self::List(items) => (items.into_iter().enumerate())
                .map(|(index, item)| child(item.value, format!("{path}[{index}]"), item.referenced.line()))
                .collect(),
            Self::Map(fields) => (fields.into_iter())
                .map(|(key, node)| {
                    let path =
                        if path.is_empty() { key.value.clone() } else { format!("{path}.{}", key.value) };
                    (key.value, child(node, path, key.referenced.line()))
                })
                .filter(|(_, value)| !value.is_null())
                .collect(),
        }
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

macro_rules! visit_scalars {
    ($($method:ident $type:ty,)*) => {$(
        fn $method<E>(self, value: $type) -> Result<Node, E> {
            Ok(Node::Scalar(value.into()))
        }
    )*};
}

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a YAML value")
    }

    visit_scalars! {
        visit_bool bool,
        visit_i64 i64,
        visit_u64 u64,
        visit_f64 f64,
        visit_str &str,
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Scalar(Value::Null))
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(Node::Scalar(Value::Null))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| fields.next_entry().transpose()).collect::<Result<_, _>>().map(Node::Map)
    }
}
