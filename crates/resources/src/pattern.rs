use mcdata_wire::{Identity, IdentityError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Valid in a user part, a host and a telephone number alike, so that a pattern can be put in canonical form.
const STAND_IN: &str = "0731958264073195";

/// An identity in which each `*` stands for any text.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Pattern(String);

impl Pattern {
    pub(crate) fn anyone() -> Self {
        Self("*".into())
    }

    /// The one identity that matches, if there is no `*`.
    pub fn exact(&self) -> Option<&str> {
        (!self.0.contains('*')).then_some(&self.0)
    }

    /// Of two patterns that match, the one with more fixed text wins.
    pub(crate) fn specificity(&self) -> usize {
        self.0.split('*').map(str::len).sum()
    }

    /// `identity` is in canonical form.
    pub fn matches(&self, identity: &str) -> bool {
        let mut pieces = self.0.split('*');
        let Some(rest) = identity.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
        let Some(last) = pieces.next_back() else { return rest.is_empty() };
        let after_the_middle = pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1));
        after_the_middle.is_some_and(|rest| rest.ends_with(last))
    }

    pub fn any_matches(patterns: &[Self], identity: &str) -> bool {
        patterns.iter().any(|pattern| pattern.matches(identity))
    }
}

impl TryFrom<String> for Pattern {
    type Error = IdentityError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text == "*" {
            return Ok(Self(text));
        }
        let identity: Identity = text.replace('*', STAND_IN).parse()?;
        Ok(Self(identity.as_str().replace(STAND_IN, "*")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text_and_the_rest_must_match_whole() {
        for (pattern, identity, expected) in [
            ("*", "tel:+1", true),
            ("sip:*@RAIL.example", "sip:bob@rail.example", true),
            ("sip:*@rail.example", "sip:bob@rail.example.org", false),
            ("sip:driver-*@*.example", "sip:driver-7@north.example", true),
            ("sip:ab*ba@x", "sip:aba@x", false),
            ("tel:+44-20*", "tel:+442079460000", true),
            ("sip:bob@x", "sip:bob@xy", false),
        ] {
            assert_eq!(
                Pattern::try_from(pattern.to_owned()).unwrap().matches(identity),
                expected,
                "{pattern}"
            );
        }
    }
}
