//! The XML bodies of TS 24.282.

mod holders;
mod info;
mod location;
mod presence;
mod resource_lists;
mod settings;

use std::{borrow::Cow, str::FromStr};

pub use holders::HoldersPresence;
pub use info::{Info, RequestType};
pub use location::LocationReport;
pub use presence::{Presence, PresenceKind, Tuple, filtered_client};
pub use resource_lists::ResourceLists;
use roxmltree::{Document, Node, ParsingOptions};
pub use settings::PocSettings;

use crate::McService;

/// The namespace of elements that carry what stage 2 asks for and stage 3 has no field for.
pub const EXTENSION_NAMESPACE: &str = "urn:mcdata-dev:ext:1.0";

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";
const MAX_NODES: u32 = 8192;
const MAX_DEPTH: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum XmlError {
    #[error("the {0} body is not UTF-8")]
    Encoding(&'static str),
    #[error("the {document} body is not well-formed XML, has a DTD or is too large, at line {line}")]
    Syntax { document: &'static str, line: u32 },
    #[error("the {0} body nests more than {MAX_DEPTH} elements")]
    TooDeep(&'static str),
    #[error("the body does not have {0} as its root element")]
    Root(&'static str),
    #[error("{0} is missing or not valid")]
    Value(&'static str),
    #[error("{0} is encrypted")]
    Encrypted(&'static str),
    #[error("the document is for {0}")]
    OtherService(McService),
}

/// Parses a document whose root is `root`. Elements are matched by local name, as peers differ on prefixes
/// and on which namespace an extension is in.
fn parse<'a>(bytes: &'a [u8], root: &'static str) -> Result<Document<'a>, XmlError> {
    let text = std::str::from_utf8(bytes).map_err(|_| XmlError::Encoding(root))?.trim_start();
    if nests_too_deep(text) {
        return Err(XmlError::TooDeep(root));
    }
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text, options)
        .map_err(|error| XmlError::Syntax { document: root, line: error.pos().row })?;
    if document.root_element().tag_name().name() != root {
        return Err(XmlError::Root(root));
    }
    Ok(document)
}

/// The parser recurses once per level, so depth is bounded before it sees the text.
pub fn nests_too_deep(text: &str) -> bool {
    let (mut rest, mut depth) = (text, 0usize);
    while let Some((_, tag)) = rest.split_once('<') {
        let mut skipped = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")].into_iter();
        if let Some((inside, end)) = skipped.find_map(|(start, end)| Some((tag.strip_prefix(start)?, end))) {
            rest = inside.split_once(end).map_or("", |(_, after)| after);
            continue;
        }
        let mut quote = None;
        let ends_tag = |byte: u8| {
            match quote {
                Some(open) if open == byte => quote = None,
                None if matches!(byte, b'"' | b'\'') => quote = Some(byte),
                _ => {}
            }
            quote.is_none() && byte == b'>'
        };
        let Some(end) = tag.bytes().position(ends_tag) else { break };
        if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !tag[..end].ends_with('/') {
            depth += 1;
        }
        if depth > MAX_DEPTH {
            return true;
        }
        rest = &tag[end..];
    }
    false
}

fn named<'a, 'i>(scope: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    scope.descendants().filter(move |node| node.is_element() && node.tag_name().name() == name)
}

/// The value of an element, whether it is bare or wrapped in another such as `mcdataURI`.
fn value<T: FromStr>(element: Node, name: &'static str) -> Result<T, XmlError> {
    if element.attribute("type") == Some("Encrypted") {
        return Err(XmlError::Encrypted(name));
    }
    texts_in(element).collect::<String>().trim().parse().map_err(|_| XmlError::Value(name))
}

/// As [`value`], but an empty element counts as absent. Some clients write every element, filled in or not.
fn value_unless_empty<T: FromStr>(element: Node, name: &'static str) -> Result<Option<T>, XmlError> {
    match value(element, name) {
        Err(XmlError::Value(_)) if texts_in(element).all(|text| text.trim().is_empty()) => Ok(None),
        other => other.map(Some),
    }
}

fn texts_in<'a>(element: Node<'a, '_>) -> impl Iterator<Item = &'a str> {
    element.descendants().filter(Node::is_text).filter_map(|node| node.text())
}

fn optional<T: FromStr>(scope: Node, name: &'static str) -> Result<Option<T>, XmlError> {
    named(scope, name).next().map(|element| value(element, name)).transpose()
}

fn attribute<T: FromStr>(element: Node, name: &'static str) -> Result<T, XmlError> {
    let found = element.attributes().find(|attribute| attribute.name() == name);
    found.and_then(|attribute| attribute.value().parse().ok()).ok_or(XmlError::Value(name))
}

/// An `xs:boolean`.
struct Flag(bool);

impl FromStr for Flag {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match text {
            "true" | "1" => Ok(Self(true)),
            "false" | "0" => Ok(Self(false)),
            _ => Err(()),
        }
    }
}

/// Makes text safe as element content or as a double-quoted attribute.
pub fn escape(text: &str) -> Cow<'_, str> {
    let forbidden = |c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}');
    if !text.contains(|c| matches!(c, '&' | '<' | '>' | '"') || forbidden(c)) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len() + 16);
    for c in text.chars() {
        match c {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\t' | '\n' | '\r' => out.push_str(&format!("&#{};", u32::from(c))),
            _ if forbidden(c) => out.push(' '),
            _ => out.push(c),
        }
    }
    out.into()
}

#[cfg(test)]
mod tests;
