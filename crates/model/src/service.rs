//! What differs between the MCData services. Each has one row here, and code elsewhere reads the row.

use mcdata_proto::api::Refusal;
use mcdata_resources::{Group, GroupService, Kind, Right, ServiceConfig};
use mcdata_wire::xml::RequestType;

use crate::{Binding, Procedure};

/// An MCData service. Alerts, locations and aliases belong to none, and follow the row of SDS.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Service {
    Sds,
    IpConnectivity,
}

/// Whether a service is used for one message, or in a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Standalone,
    Session,
}

/// Whether a request is for one user or alias, or for a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    OneToOne,
    Group,
}

/// One way to use a service.
pub struct Mode {
    pub form: Form,
    pub scope: Scope,
    /// Its name in `mcdata-info`.
    pub request_type: RequestType,
    /// The kinds by which a rule of a `Policy` resource names it.
    pub rule_kinds: &'static [Kind],
}

/// The properties of one service.
pub struct ServiceRow {
    /// Its ICSI and feature tag.
    pub icsi: mcdata_wire::Service,
    /// A request for a form and scope that are not listed is refused with `target_unclear`.
    pub modes: &'static [Mode],
    /// Whether a client can be offered the service.
    pub is_supported_by: fn(&Binding) -> bool,
    /// Whether the caller's own client must support it too.
    pub caller_must_support: bool,
    /// What the caller needs beside `Transmit`, and what the callee of a one-to-one session needs.
    pub right: Right,
    /// Whether use counts against each user's daily allowance.
    pub is_metered: bool,
    /// The largest one-to-one payload. `None` for a service that has no payloads.
    pub max_bytes: fn(&ServiceConfig) -> Option<u32>,
    /// The refusal of a payload over `max_bytes`.
    pub too_large: Refusal,
    /// The refusal of a one-to-one session to a caller who lacks a right.
    pub may_not_open: Refusal,
    /// The refusal of a request that does not name one target that the service can have.
    pub target_unclear: Refusal,
    /// What a group's document says of the service. `None` for a service that has no mode for groups.
    pub in_group: Option<GroupRow>,
}

/// The properties of one service in groups.
pub struct GroupRow {
    pub is_allowed: fn(&Group) -> bool,
    pub not_allowed: Refusal,
    /// Its name in the group's list of services.
    pub listed_as: GroupService,
    pub not_listed: Refusal,
    /// The group's own limit on a payload.
    pub max_bytes: fn(&Group) -> Option<u32>,
    /// The limit for a group that sets none.
    pub default_max_bytes: fn(&ServiceConfig) -> u32,
}

static SDS: ServiceRow = ServiceRow {
    icsi: mcdata_wire::Service::Sds,
    modes: &[
        Mode {
            form: Form::Standalone,
            scope: Scope::OneToOne,
            request_type: RequestType::OneToOneSds,
            rule_kinds: &[Kind::OneToOne],
        },
        Mode {
            form: Form::Standalone,
            scope: Scope::Group,
            request_type: RequestType::GroupSds,
            rule_kinds: &[Kind::Group],
        },
        Mode {
            form: Form::Session,
            scope: Scope::OneToOne,
            request_type: RequestType::OneToOneSdsSession,
            rule_kinds: &[Kind::OneToOne, Kind::Session],
        },
        Mode {
            form: Form::Session,
            scope: Scope::Group,
            request_type: RequestType::GroupSdsSession,
            rule_kinds: &[Kind::Group, Kind::Session],
        },
    ],
    is_supported_by: Binding::takes_sds,
    caller_must_support: false,
    // TS 24.282 11.1 step 9.
    right: Right::Transmit,
    is_metered: false,
    max_bytes: |config| Some(config.max_sds_bytes),
    too_large: Refusal::OverSdsLimit,
    may_not_open: Refusal::MayNotOpenSession,
    target_unclear: Refusal::TargetUnclear,
    in_group: Some(GroupRow {
        is_allowed: |group| group.allow_sds,
        not_allowed: Refusal::GroupSdsNotAllowed,
        listed_as: GroupService::Sds,
        not_listed: Refusal::GroupSdsNotSupported,
        max_bytes: |group| group.max_sds_bytes,
        default_max_bytes: |config| config.max_sds_bytes.max(config.max_signalling_payload_bytes),
    }),
};

static IP_CONNECTIVITY: ServiceRow = ServiceRow {
    icsi: mcdata_wire::Service::IpConnectivity,
    modes: &[Mode {
        form: Form::Session,
        scope: Scope::OneToOne,
        request_type: RequestType::OneToOneIpconn,
        rule_kinds: &[Kind::IpConnectivity],
    }],
    is_supported_by: Binding::takes_tunnels,
    caller_must_support: true,
    right: Right::IpConnectivity,
    is_metered: true,
    max_bytes: |_| None,
    too_large: Refusal::Malformed,
    may_not_open: Refusal::MayNotTransmit,
    target_unclear: Refusal::TunnelTargetUnclear,
    in_group: None,
};

impl Service {
    pub const ALL: [Self; 2] = [Self::Sds, Self::IpConnectivity];

    pub fn row(self) -> &'static ServiceRow {
        match self {
            Self::Sds => &SDS,
            Self::IpConnectivity => &IP_CONNECTIVITY,
        }
    }

    /// `None` when the service cannot be used in this way.
    pub fn mode(self, form: Form, scope: Scope) -> Option<&'static Mode> {
        self.row().modes.iter().find(|mode| mode.form == form && mode.scope == scope)
    }

    /// The service and the mode that a request type names.
    pub fn named_by(request_type: &RequestType) -> Option<(Self, &'static Mode)> {
        Self::ALL.into_iter().find_map(|service| {
            Some((service, service.row().modes.iter().find(|mode| mode.request_type == *request_type)?))
        })
    }

    /// What an INVITE asks for. One with no known request type counts as a transfer, whose target is then unspecified.
    pub fn of_invite(request_type: Option<&RequestType>) -> (Self, Procedure) {
        let named = request_type.and_then(Self::named_by).map(|(service, mode)| (service, mode.form));
        match named.unwrap_or((Self::Sds, Form::Standalone)) {
            (service, Form::Standalone) => (service, Procedure::OpenTransfer),
            (service, Form::Session) => (service, Procedure::OpenSession),
        }
    }

    /// The scope that a request type gives a procedure of this service. `None` when it is not one of theirs.
    pub fn scope_of(self, procedure: Procedure, request_type: &RequestType) -> Option<Scope> {
        let (service, mode) = Self::named_by(request_type)?;
        (service == self && procedure.form() == Some(mode.form)).then_some(mode.scope)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mode_has_its_own_request_type_and_falls_under_some_rule() {
        for service in Service::ALL {
            for mode in service.row().modes {
                let (named, found) = Service::named_by(&mode.request_type).unwrap();
                assert_eq!((named, found.form, found.scope), (service, mode.form, mode.scope));
                assert!(!mode.rule_kinds.is_empty());
                assert!(mode.scope == Scope::OneToOne || service.row().in_group.is_some());
            }
        }
    }

    #[test]
    fn the_request_type_of_a_session_gives_a_message_no_scope() {
        let scope = |request_type| Service::Sds.scope_of(Procedure::Message, &request_type);
        assert_eq!(scope(RequestType::GroupSds), Some(Scope::Group));
        assert_eq!([scope(RequestType::GroupSdsSession), scope(RequestType::OneToOneIpconn)], [None, None]);
    }
}
