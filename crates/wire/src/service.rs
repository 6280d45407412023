//! Service identifiers (TS 24.282 annexes B and C), as they appear in SIP headers.

use strum::{EnumIter, IntoEnumIterator};

#[derive(Debug, Clone, Copy, PartialEq, Eq, EnumIter)]
pub enum Service {
    /// Authorisation, affiliation, aliases, alerts and location.
    Base,
    Sds,
    FileDistribution,
    IpConnectivity,
}

impl Service {
    pub fn icsi(self) -> &'static str {
        match self {
            Self::Base => "urn:urn-7:3gpp-service.ims.icsi.mcdata",
            Self::Sds => "urn:urn-7:3gpp-service.ims.icsi.mcdata.sds",
            Self::FileDistribution => "urn:urn-7:3gpp-service.ims.icsi.mcdata.fd",
            Self::IpConnectivity => "urn:urn-7:3gpp-service.ims.icsi.mcdata.ipconn",
        }
    }

    pub fn feature_tag(self) -> &'static str {
        match self {
            Self::Base => "+g.3gpp.mcdata",
            Self::Sds => "+g.3gpp.mcdata.sds",
            Self::FileDistribution => "+g.3gpp.mcdata.fd",
            Self::IpConnectivity => "+g.3gpp.mcdata.ipconn",
        }
    }

    /// The two `Accept-Contact` values that ask for this service.
    pub fn accept_contact(self) -> [String; 2] {
        [
            format!("*;{};require;explicit", self.feature_tag()),
            format!("*;+g.3gpp.icsi-ref=\"{}\";require;explicit", self.escaped_icsi()),
        ]
    }

    /// The `Contact` parameters that declare `services`, each with its leading semicolon.
    pub fn contact_parameters(services: &[Self]) -> String {
        let tags: String = services.iter().map(|service| format!(";{}", service.feature_tag())).collect();
        let icsis: Vec<String> = services.iter().map(|service| service.escaped_icsi()).collect();
        format!("{tags};+g.3gpp.icsi-ref=\"{}\"", icsis.join(","))
    }

    /// The services that a header value names, by whole ICSI or by feature tag.
    pub fn named_in(header: &str) -> impl Iterator<Item = Self> {
        words_in(header).filter_map(|word| Self::iter().find(|service| service.is_named_by(word)))
    }

    // Some peers match only the upper-case escape.
    fn escaped_icsi(self) -> String {
        self.icsi().replace(':', "%3A")
    }

    fn is_named_by(self, word: &[u8]) -> bool {
        [self.feature_tag(), self.icsi()].iter().any(|name| after_escaped(word, name) == Some(&[]))
    }
}

/// The words of a header value that could each be an ICSI or a feature tag.
pub(crate) fn words_in(header: &str) -> impl Iterator<Item = &[u8]> {
    header.as_bytes().split(|byte| matches!(byte, b';' | b',' | b'"' | b'=' | b' ' | b'\t'))
}

/// What follows `prefix`, which may be in any case and have its colons escaped.
pub(crate) fn after_escaped<'a>(word: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    prefix.bytes().try_fold(word, |rest, expected| match rest {
        [b'%', b'3', b'A' | b'a', tail @ ..] if expected == b':' => Some(tail),
        [byte, tail @ ..] if byte.eq_ignore_ascii_case(&expected) => Some(tail),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_icsi_is_sent_with_upper_case_escapes() {
        assert_eq!(
            Service::Sds.accept_contact()[1],
            "*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata.sds\";require;explicit"
        );
    }

    #[test]
    fn an_icsi_is_matched_whole_however_it_is_escaped() {
        let header = "*;+g.3gpp.icsi-ref=\"urn%3aurn-7:3gpp-service.ims.icsi.mcdata.sds,\
                      urn:urn-7:3gpp-service.ims.icsi.mcdata.sdsx\", *;+g.3gpp.mcdata.fd";
        assert_eq!(Service::named_in(header).collect::<Vec<_>>(), [Service::Sds, Service::FileDistribution]);
    }
}
