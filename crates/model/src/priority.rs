//! How urgent a letter is, and the order of service that follows from it.

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Urgency {
    #[default]
    Ordinary,
    ImminentPeril,
    Emergency,
}

impl Urgency {
    pub const ALL: [Self; 3] = [Self::Ordinary, Self::ImminentPeril, Self::Emergency];

    /// The name in metrics and logs.
    pub fn label(self) -> &'static str {
        match self {
            Self::Ordinary => "ordinary",
            Self::ImminentPeril => "imminent_peril",
            Self::Emergency => "emergency",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Priority {
    pub urgency: Urgency,
    /// Among ordinary letters, the higher goes first.
    pub level: u8,
    /// The value of the Resource-Priority header.
    pub resource_priority: String,
}

impl Priority {
    /// The level does not count for an urgent letter, or a cancellation could overtake what it cancels.
    pub fn rank(&self) -> Rank {
        match self.urgency {
            Urgency::Ordinary => Rank(self.level.into()),
            Urgency::ImminentPeril => Rank::IMMINENT_PERIL,
            Urgency::Emergency => Rank::EMERGENCY,
        }
    }
}

/// The order of service: urgency first, and among ordinary letters the priority level. The higher goes first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank(pub u16);

impl Rank {
    pub const HIGHEST_ORDINARY: Self = Self(0xFF);
    pub const IMMINENT_PERIL: Self = Self(0x100);
    pub const EMERGENCY: Self = Self(0x200);

    pub fn is_urgent(self) -> bool {
        self > Self::HIGHEST_ORDINARY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rank(urgency: Urgency, level: u8) -> Rank {
        Priority { urgency, level, ..Priority::default() }.rank()
    }

    #[test]
    fn no_priority_level_outranks_an_urgency() {
        assert!(rank(Urgency::Ordinary, u8::MAX) < rank(Urgency::ImminentPeril, 0));
        assert_eq!(rank(Urgency::Emergency, 0), rank(Urgency::Emergency, 5));
        assert!(rank(Urgency::ImminentPeril, u8::MAX) < rank(Urgency::Emergency, 0));
        assert!(!rank(Urgency::Ordinary, u8::MAX).is_urgent() && rank(Urgency::ImminentPeril, 0).is_urgent());
    }

    #[test]
    fn a_level_beyond_the_range_on_the_wire_is_still_ordinary() {
        let on_the_wire = mcdata_proto::internal::Priority { level: 9999, ..Default::default() };
        assert_eq!(Priority::from(on_the_wire).rank(), Rank::HIGHEST_ORDINARY);
    }
}
