//! `resource-lists` (RFC 4826): the target of a one-to-one request.

use super::{DECLARATION, XmlError, attribute, escape, named, parse};
use crate::Identity;

/// The entries of all lists in the document.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ResourceLists(pub Vec<Identity>);

impl ResourceLists {
    pub fn parse(bytes: &[u8]) -> Result<Self, XmlError> {
        let document = parse(bytes, "resource-lists")?;
        named(document.root(), "entry")
            .map(|entry| attribute(entry, "uri"))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub fn encode(&self) -> String {
        let entries: String =
            self.0.iter().map(|uri| format!("<entry uri=\"{}\"/>", escape(uri.as_str()))).collect();
        format!(
            "{DECLARATION}<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\">\
             <list>{entries}</list></resource-lists>"
        )
    }
}
