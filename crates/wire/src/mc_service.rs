//! Tells the three mission critical services apart. A handset uses them all under one registration.

use strum::{EnumIter, IntoEnumIterator};

use crate::service::{after_escaped, words_in};

const ICSI_PREFIX: &str = "urn:urn-7:3gpp-service.ims.icsi.";
const FEATURE_TAG_PREFIX: &str = "+g.3gpp.";
const MEDIA_TYPE_PREFIX: &str = "application/vnd.3gpp.";
const NAMESPACE_PREFIX: &str = "urn:3gpp:ns:";

#[derive(Debug, Clone, Copy, PartialEq, Eq, EnumIter, strum::Display)]
pub enum McService {
    #[strum(to_string = "MCData")]
    Data,
    #[strum(to_string = "MCPTT")]
    Voice,
    #[strum(to_string = "MCVideo")]
    Video,
}

impl McService {
    /// The services that a header value names, by the ICSI or feature tag of the service or of a part of it.
    pub fn named_in(header: &str) -> impl Iterator<Item = Self> {
        words_in(header).filter_map(|word| {
            let name =
                after_escaped(word, ICSI_PREFIX).or_else(|| after_escaped(word, FEATURE_TAG_PREFIX))?;
            let (service, rest) = Self::starting(name)?;
            matches!(rest, [] | [b'.', ..]).then_some(service)
        })
    }

    /// The service that defines a media type. `None` for one that they share, such as PIDF.
    pub fn of_media_type(media_type: &str) -> Option<Self> {
        let (service, rest) = Self::starting(after_escaped(media_type.as_bytes(), MEDIA_TYPE_PREFIX)?)?;
        // All three services put their XML signatures under the type that MCPTT defines.
        (rest != b"-signed+xml").then_some(service)
    }

    /// The service that defines an XML namespace.
    pub fn of_namespace(namespace: &str) -> Option<Self> {
        Some(Self::starting(after_escaped(namespace.as_bytes(), NAMESPACE_PREFIX)?)?.0)
    }

    /// Whose something is that names these services: MCData's if that is among them, and otherwise the first's.
    pub fn among(named: impl IntoIterator<Item = Self>) -> Option<Self> {
        named.into_iter().reduce(|first, next| if next == Self::Data { next } else { first })
    }

    /// The service whose name `text` starts with, and what follows the name.
    fn starting(text: &[u8]) -> Option<(Self, &[u8])> {
        Self::iter().find_map(|service| {
            let name = match service {
                Self::Data => "mcdata",
                Self::Voice => "mcptt",
                Self::Video => "mcvideo",
            };
            Some((service, after_escaped(text, name)?))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{McService::*, *};

    #[test]
    fn a_header_names_services_by_icsi_or_feature_tag() {
        for (header, expected) in [
            ("urn:urn-7:3gpp-service.ims.icsi.mcptt", vec![Voice]),
            ("*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3a3gpp-service.ims.icsi.MCVideo\";require", vec![Video]),
            ("<sip:mcptt@x>;+g.3gpp.mcdata.sds;+g.3gpp.mcptt", vec![Data, Voice]),
            ("urn:urn-7:3gpp-service.ims.icsi.mmtel, urn:urn-7:3gpp-service.ims.icsi.mcpttx", vec![]),
        ] {
            assert_eq!(McService::named_in(header).collect::<Vec<_>>(), expected, "{header}");
        }
    }

    #[test]
    fn media_types_and_namespaces_have_an_owner_unless_they_are_shared() {
        let types =
            ["application/vnd.3gpp.mcptt-info+xml", crate::media_type::PAYLOAD, crate::media_type::PIDF];
        assert_eq!(types.map(McService::of_media_type), [Some(Voice), Some(Data), None]);
        assert_eq!(McService::of_media_type("application/vnd.3gpp.mcptt-signed+xml"), None);
        let namespaces = ["urn:3gpp:ns:mcvideoPresInfo:1.0", "urn:ietf:params:xml:ns:pidf"];
        assert_eq!(namespaces.map(McService::of_namespace), [Some(Video), None]);
    }

    #[test]
    fn what_names_mcdata_among_others_is_mcdatas() {
        assert_eq!(McService::among([Voice, Data, Video]), Some(Data));
        assert_eq!(McService::among([Video, Voice]), Some(Video));
        assert_eq!(McService::among([]), None);
    }
}
