//! PIDF (RFC 3863) with the extensions for affiliation and functional aliases (TS 24.282 8.4 and 22.3).

use std::{fmt::Write, str::FromStr};

use roxmltree::Node;

use super::{DECLARATION, Flag, XmlError, attribute, escape, named, optional, parse, value};
use crate::{ClientId, Identity, McService};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum PresenceKind {
    Affiliation,
    Alias,
}

/// The names that one kind of document uses.
pub(super) struct Vocabulary {
    pub(super) namespace: &'static str,
    pub(super) element: &'static str,
    attribute: &'static str,
    active: &'static str,
    pub(super) publication: &'static str,
}

impl PresenceKind {
    /// Fails for a document of another MC service, which has the same elements in a namespace of its own.
    pub(super) fn of(root: Node) -> Result<Self, XmlError> {
        let declared = root.descendants().flat_map(|node| node.namespaces());
        let owner = McService::among(root.descendants().filter_map(service_of))
            .or_else(|| McService::among(declared.filter_map(|space| McService::of_namespace(space.uri()))));
        if let Some(other) = owner.filter(|owner| *owner != McService::Data) {
            return Err(XmlError::OtherService(other));
        }
        let uses = |kind: PresenceKind| {
            let namespace = kind.vocabulary().namespace;
            root.descendants().any(|node| node.tag_name().namespace() == Some(namespace))
        };
        // An empty list of aliases may do no more than declare its namespace.
        let declares_alias = || {
            let namespace = PresenceKind::Alias.vocabulary().namespace;
            root.descendants().any(|node| node.namespaces().any(|declared| declared.uri() == namespace))
        };
        let is_alias = uses(PresenceKind::Alias) || (!uses(PresenceKind::Affiliation) && declares_alias());
        Ok(if is_alias { Self::Alias } else { Self::Affiliation })
    }

    pub(super) fn vocabulary(self) -> Vocabulary {
        match self {
            Self::Affiliation => Vocabulary {
                namespace: "urn:3gpp:ns:mcdataPresInfo:1.0",
                element: "affiliation",
                attribute: "group",
                active: "affiliated",
                publication: "p-id",
            },
            Self::Alias => Vocabulary {
                namespace: "urn:3gpp:ns:mcdataPresInfoFA:1.0",
                element: "functionalAlias",
                attribute: "functionalAliasID",
                active: "activated",
                publication: "p-id-fa",
            },
        }
    }
}

fn service_of(node: Node) -> Option<McService> {
    McService::of_namespace(node.tag_name().namespace()?)
}

/// The elements with this name, but for those of other MC services.
pub(super) fn own<'a, 'i>(scope: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    named(scope, name).filter(|node| service_of(*node).is_none_or(|owner| owner == McService::Data))
}

pub(super) fn own_value<T: FromStr>(scope: Node, name: &'static str) -> Result<Option<T>, XmlError> {
    own(scope, name).next().map(|element| value(element, name)).transpose()
}

/// The groups or aliases of one client.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tuple {
    pub client: ClientId,
    pub entries: Vec<Identity>,
    /// In a notification: aliases that the client asked for, and could have by taking them over.
    pub take_over_possible: Vec<Identity>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Presence {
    pub kind: PresenceKind,
    pub user: Identity,
    pub tuples: Vec<Tuple>,
    /// Chosen by the publisher, and echoed in the notification that the publication causes.
    pub publication: Option<String>,
    pub take_over: bool,
}

const TAKE_OVER_POSSIBLE: &str = "take-over-possible";

impl Presence {
    pub fn parse(bytes: &[u8]) -> Result<Self, XmlError> {
        let document = parse(bytes, "presence")?;
        let root = document.root_element();
        let kind = PresenceKind::of(root)?;
        let names = kind.vocabulary();

        let mut tuples = Vec::new();
        for node in named(root, "tuple") {
            let mut tuple =
                Tuple { client: attribute(node, "id")?, entries: vec![], take_over_possible: vec![] };
            for entry in own(node, names.element) {
                let id = attribute(entry, names.attribute)?;
                match entry.attribute("status") {
                    Some(TAKE_OVER_POSSIBLE) => tuple.take_over_possible.push(id),
                    _ => tuple.entries.push(id),
                }
            }
            tuples.push(tuple);
        }
        Ok(Self {
            kind,
            user: attribute(root, "entity")?,
            tuples,
            publication: own_value(root, names.publication)?,
            take_over: own_value(root, "take-over")?.is_some_and(|Flag(set)| set),
        })
    }

    /// As a client publishes it.
    pub fn encode_wish(&self) -> String {
        self.encode("")
    }

    /// As the server notifies it: each entry has a status.
    pub fn encode_state(&self) -> String {
        self.encode(&format!(" status=\"{}\"", self.kind.vocabulary().active))
    }

    fn encode(&self, status: &str) -> String {
        let Vocabulary { namespace, element, attribute, publication, .. } = self.kind.vocabulary();
        let mut out = format!(
            "{DECLARATION}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:mc=\"{namespace}\" entity=\"{}\">",
            escape(self.user.as_str())
        );
        let contested = format!(" status=\"{TAKE_OVER_POSSIBLE}\"");
        for tuple in &self.tuples {
            let _ = write!(out, "<tuple id=\"{}\"><status>", escape(tuple.client.as_str()));
            for (ids, status) in [(&tuple.entries, status), (&tuple.take_over_possible, &contested)] {
                for id in ids {
                    let _ = write!(out, "<mc:{element} {attribute}=\"{}\"{status}/>", escape(id.as_str()));
                }
            }
            if self.take_over {
                out.push_str("<mc:take-over>true</mc:take-over>");
            }
            out.push_str("</status></tuple>");
        }
        if let Some(id) = &self.publication {
            let _ = write!(out, "<mc:{publication}>{}</mc:{publication}>", escape(id));
        }
        out + "</presence>"
    }
}

/// The client that a `simple-filter` body (RFC 4661) narrows a subscription to, if it names one.
pub fn filtered_client(bytes: &[u8]) -> Result<Option<ClientId>, XmlError> {
    let document = parse(bytes, "filter-set")?;
    let path: Option<String> = optional(document.root(), "include")?;
    let quoted = path.as_deref().and_then(|path| path.split_once("@id")?.1.split(['"', '\'']).nth(1));
    quoted.map(|id| id.parse().map_err(|_| XmlError::Value("include"))).transpose()
}
