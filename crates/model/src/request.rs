//! What a client asks for, as far as a decision needs to know. The content stays in the proposal.

use crate::{AliasId, ClientId, Form, GroupId, Indicators, Location, Mode, Scope, Service, Urgency, UserId};

/// The facts about one request, whichever API or plane it came by.
#[derive(Debug, Clone, PartialEq)]
pub struct Request {
    pub service: Service,
    pub procedure: Procedure,
    pub target: Target,
    pub content: ContentFacts,
    /// The client that the request says it is from, if it says.
    pub claimed_client: Option<ClientId>,
    pub sender_alias: Option<AliasId>,
    pub requested_priority: Option<u64>,
    pub indicators: Indicators,
    /// The user whose alert is cancelled, when that is not the sender.
    pub originated_by: Option<UserId>,
    pub location: Option<Location>,
}

/// What a request does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Procedure {
    /// Standalone content on the signalling plane.
    Message,
    /// Sets up a standalone transfer on the media plane. Its content is not known yet.
    OpenTransfer,
    /// Standalone content on the media plane.
    Transfer,
    /// Sets up a session or a tunnel.
    OpenSession,
    /// Content within a session.
    SessionMessage,
    /// An upgrade of a session, or its cancellation.
    Change,
    /// Asks who belongs in a group's session now. The caller is its initiator, who may have left.
    Roster,
    Report,
    /// An alert or a cancellation, as the indicators say.
    Notice,
    /// Tells the sender's location, and nothing else.
    Location,
    /// Asks only whether the sender holds its alias.
    ShowAlias,
}

/// Whom a request is for. Requests with a faulty target are decided too, since the standard says which of their
/// faults is reported.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    /// `alias` is the one that the user was called by.
    User {
        user: UserId,
        alias: Option<AliasId>,
    },
    Alias(AliasId),
    /// With no chosen members, all of them.
    Group {
        group: GroupId,
        chosen_members: Vec<UserId>,
    },
    /// For a report: the sender of the message, and the group that it was sent to.
    Sender {
        user: UserId,
        group: Option<GroupId>,
    },
    /// The peer that controls the group has accepted the request, and passes it on to this member.
    Relayed {
        group: GroupId,
        member: Option<UserId>,
    },
    /// A request for one user or alias that names none, or several.
    Unclear(Vec<UserId>),
    /// A request for a group that names none.
    UnnamedGroup,
    /// The procedure has no target, or the request type is missing or not known.
    Unspecified,
}

/// What is known of a request's content.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ContentFacts {
    pub parts_missing: bool,
    pub payload_bytes: u64,
    /// The content type octets of TS 24.282 15.2.13; 0 for content that cannot be read.
    pub content_types: Vec<u32>,
    pub applications: Vec<String>,
}

impl Request {
    /// A request with nothing else set.
    pub fn new(service: Service, procedure: Procedure, target: Target) -> Self {
        Self {
            service,
            procedure,
            target,
            content: ContentFacts::default(),
            claimed_client: None,
            sender_alias: None,
            requested_priority: None,
            indicators: Indicators::default(),
            originated_by: None,
            location: None,
        }
    }

    /// How the request uses its service. `None` when it uses none, or asks for what the service does not have.
    pub fn mode(&self) -> Option<&'static Mode> {
        self.service.mode(self.procedure.form()?, self.target.scope())
    }

    /// How urgent the sender says this is. Only policy can say whether it may be. A cancellation is as urgent as
    /// what it cancels, so that the two stay in order.
    pub fn claimed_urgency(&self) -> Urgency {
        use Procedure::*;
        match self.procedure {
            Notice | Change if self.indicators.imminent_peril.is_some() => Urgency::ImminentPeril,
            Notice | Change => Urgency::Emergency,
            Message | OpenTransfer | Transfer | OpenSession | SessionMessage | Roster | Report | Location
            | ShowAlias => match (self.indicators.emergency(), self.indicators.imminent_peril()) {
                (true, _) => Urgency::Emergency,
                (false, true) => Urgency::ImminentPeril,
                (false, false) => Urgency::Ordinary,
            },
        }
    }
}

impl Procedure {
    /// `None` for a procedure that neither carries a user's content nor makes way for it. No rule applies to those.
    pub fn form(self) -> Option<Form> {
        match self {
            Self::Message | Self::OpenTransfer | Self::Transfer => Some(Form::Standalone),
            Self::OpenSession | Self::SessionMessage | Self::Roster => Some(Form::Session),
            Self::Change | Self::Report | Self::Notice | Self::Location | Self::ShowAlias => None,
        }
    }

    /// Whether it carries a user's content.
    pub fn has_content(self) -> bool {
        match self {
            Self::Message | Self::Transfer | Self::SessionMessage => true,
            Self::OpenTransfer
            | Self::OpenSession
            | Self::Change
            | Self::Roster
            | Self::Report
            | Self::Notice
            | Self::Location
            | Self::ShowAlias => false,
        }
    }
}

impl Target {
    pub fn user(user: UserId) -> Self {
        Self::User { user, alias: None }
    }

    pub fn whole_group(group: GroupId) -> Self {
        Self::Group { group, chosen_members: Vec::new() }
    }

    /// The target of a request for a user that gives these names.
    pub fn of_user(names: Vec<UserId>, alias: Option<AliasId>) -> Self {
        Self::only(names, |user| Self::User { user, alias })
    }

    /// The target of a request for an alias that gives these names.
    pub fn of_alias(names: Vec<UserId>) -> Self {
        Self::only(names, |name| Self::Alias(AliasId::new(name.as_str())))
    }

    /// The target of a request for a group.
    pub fn of_group(group: Option<GroupId>, chosen_members: Vec<UserId>) -> Self {
        group.map_or(Self::UnnamedGroup, |group| Self::Group { group, chosen_members })
    }

    /// The target of a report that gives these names.
    pub fn of_report(names: Vec<UserId>, group: Option<GroupId>) -> Self {
        Self::only(names, |user| Self::Sender { user, group })
    }

    fn only(names: Vec<UserId>, target: impl FnOnce(UserId) -> Self) -> Self {
        <[UserId; 1]>::try_from(names).map_or_else(Self::Unclear, |[name]| target(name))
    }

    pub fn scope(&self) -> Scope {
        match self {
            Self::Group { .. } | Self::Relayed { .. } | Self::UnnamedGroup => Scope::Group,
            Self::User { .. }
            | Self::Alias(_)
            | Self::Sender { .. }
            | Self::Unclear(_)
            | Self::Unspecified => Scope::OneToOne,
        }
    }

    /// The group that the request is for, or that a report is about.
    pub fn group(&self) -> Option<&GroupId> {
        match self {
            Self::Group { group, .. } | Self::Relayed { group, .. } => Some(group),
            Self::Sender { group, .. } => group.as_ref(),
            Self::User { .. }
            | Self::Alias(_)
            | Self::Unclear(_)
            | Self::UnnamedGroup
            | Self::Unspecified => None,
        }
    }

    /// The users or the alias that the request names, apart from chosen members.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let (one, many) = match self {
            Self::User { user, .. } | Self::Sender { user, .. } => (Some(user.as_str()), &[][..]),
            Self::Alias(alias) => (Some(alias.as_str()), &[][..]),
            Self::Relayed { member, .. } => (None, member.as_slice()),
            Self::Unclear(names) => (None, &names[..]),
            Self::Group { .. } | Self::UnnamedGroup | Self::Unspecified => (None, &[][..]),
        };
        one.into_iter().chain(many.iter().map(UserId::as_str))
    }

    pub fn chosen_members(&self) -> &[UserId] {
        if let Self::Group { chosen_members, .. } = self { chosen_members } else { &[] }
    }

    pub fn is_relayed(&self) -> bool {
        matches!(self, Self::Relayed { .. })
    }
}
