//! `poc-settings` (TS 24.282 7.4): the service settings that a client publishes to log on.

use super::{DECLARATION, XmlError, attribute, escape, named, parse};
use crate::ClientId;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PocSettings {
    pub client: ClientId,
}

impl PocSettings {
    pub fn parse(bytes: &[u8]) -> Result<Self, XmlError> {
        let document = parse(bytes, "poc-settings")?;
        let entity = named(document.root(), "entity").next().ok_or(XmlError::Value("entity"))?;
        Ok(Self { client: attribute(entity, "id")? })
    }

    pub fn encode(&self) -> String {
        format!(
            "{DECLARATION}<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\">\
             <entity id=\"{}\"/></poc-settings>",
            escape(self.client.as_str())
        )
    }
}
