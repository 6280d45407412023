//! PIDF between servers (TS 24.282 8.4.1 and 22.3.1): one group or alias, and a tuple for each user who has it.

use std::fmt::Write;

use super::{
    DECLARATION, Flag, PresenceKind, XmlError, attribute, escape, named, parse,
    presence::{own, own_value},
};
use crate::{ClientId, Identity};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HoldersPresence {
    pub kind: PresenceKind,
    pub entity: Identity,
    /// Each user, with the client if that is told. One with several clients occurs once for each.
    pub holders: Vec<(Identity, Option<ClientId>)>,
    pub take_over: bool,
    /// Chosen afresh for each publication.
    pub publication: Option<String>,
}

/// What is held lasts until it is given up, and a holder counts only if it has a time.
const EXPIRES: &str = "2100-01-01T00:00:00Z";

fn client_attribute(kind: PresenceKind) -> &'static str {
    match kind {
        PresenceKind::Affiliation => "client",
        PresenceKind::Alias => "user",
    }
}

impl HoldersPresence {
    pub fn is_about_alias(&self) -> bool {
        self.kind == PresenceKind::Alias
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, XmlError> {
        let document = parse(bytes, "presence")?;
        let (root, mut holders) = (document.root_element(), Vec::new());
        let kind = PresenceKind::of(root)?;
        for tuple in named(root, "tuple") {
            let user: Identity = attribute(tuple, "id")?;
            let clients = own(tuple, kind.vocabulary().element)
                .map(|entry| attribute(entry, client_attribute(kind)).ok());
            holders.extend(clients.map(|client| (user.clone(), client)));
        }
        let take_over = own_value(root, "take-over")?.is_some_and(|Flag(set)| set);
        let publication = own_value(root, kind.vocabulary().publication)?;
        Ok(Self { kind, entity: attribute(root, "entity")?, holders, take_over, publication })
    }

    pub fn encode(&self) -> String {
        let (names, entity) = (self.kind.vocabulary(), escape(self.entity.as_str()));
        let mut out = format!(
            "{DECLARATION}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:mc=\"{}\" entity=\"{entity}\">",
            names.namespace
        );
        for of_one_user in self.holders.chunk_by(|one, next| one.0 == next.0) {
            let _ = write!(out, "<tuple id=\"{}\"><status>", escape(of_one_user[0].0.as_str()));
            for (_, client) in of_one_user {
                let _ = write!(out, "<mc:{}", names.element);
                if let Some(client) = client {
                    let _ = write!(out, " {}=\"{}\"", client_attribute(self.kind), escape(client.as_str()));
                }
                let _ = write!(out, " expires=\"{EXPIRES}\"/>");
            }
            if self.take_over {
                out.push_str("<mc:take-over>true</mc:take-over>");
            }
            out.push_str("</status></tuple>");
        }
        if let Some(id) = &self.publication {
            let _ = write!(out, "<mc:{0}>{1}</mc:{0}>", names.publication, escape(id));
        }
        out + "</presence>"
    }
}
