//! The one table from a refusal to its gRPC status, and to what the caller can do about it.

use std::{collections::HashMap, time::Duration};

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::api::{Denial, Refusal};

const ERROR_DOMAIN: &str = "mcdata";
const RETRY_DELAY: Duration = Duration::from_secs(1);

impl Refusal {
    pub fn code(self) -> Code {
        self.code_and_advice().0
    }

    /// What to change, for the request to succeed.
    pub fn advice(self) -> &'static str {
        self.code_and_advice().1
    }

    fn code_and_advice(self) -> (Code, &'static str) {
        use Code::{
            Aborted, FailedPrecondition, InvalidArgument, NotFound, PermissionDenied, ResourceExhausted,
            Unauthenticated, Unimplemented, Unknown,
        };
        use Refusal::*;
        match self {
            Unspecified => (Unknown, "see the server's log"),
            Malformed | BodiesMissing | ServiceNotNamed => (InvalidArgument, "correct the request"),
            InvalidIndicators => (
                InvalidArgument,
                "give emergency or imminent peril, not both, and an alert only with an emergency",
            ),
            TargetUnclear | TunnelTargetUnclear => (InvalidArgument, "name exactly one user or alias"),
            MediaNotAcceptable => (
                InvalidArgument,
                "offer a media address that the server's --media-allow and --media-deny permit",
            ),
            OverSignallingLimit => (InvalidArgument, "send it on the media plane"),
            Unavailable => (Code::Unavailable, "try again, with the same message ID"),
            Overloaded | RateExceeded => (ResourceExhausted, "wait, then try again with the same message ID"),
            GroupUnavailable => (Code::Unavailable, "try again when the group management server is back"),
            Loop => (FailedPrecondition, "make the Peer resources of the two servers agree on who owns what"),
            RefusedByPeer => (PermissionDenied, "ask the operator of the peer server"),
            ChangePending => (Aborted, "try again when the other change has ended"),
            NotOffered | PreEstablishedSessionNotOffered | AdHocGroupNotOffered => {
                (Unimplemented, "use short data or IP connectivity, with a user, an alias or a Group")
            }
            EncryptedXml => (Unimplemented, "turn signalling protection off in the client"),
            AuthorisationFailed => {
                (Unauthenticated, "get a new token with the right scope, for a user who has a UserProfile")
            }
            NotLoggedOn => (FailedPrecondition, "log on again"),
            NotAffiliated => (FailedPrecondition, "affiliate this client to the group first"),
            NoOneAffiliated => (FailedPrecondition, "wait until another member has affiliated"),
            GroupDisabled => (FailedPrecondition, "have the Group enabled"),
            GroupRegrouped => (FailedPrecondition, "send to the group that this one was merged into"),
            GroupPreconfigured | AlertGroupPreconfigured => {
                (FailedPrecondition, "choose a group that is not preconfiguredOnly")
            }
            GroupSdsNotAllowed | GroupSdsNotSupported => {
                (FailedPrecondition, "have short data turned on in the Group")
            }
            ReportUncorrelated => {
                (FailedPrecondition, "report only on a message that asked this user for a report")
            }
            TargetNotLoggedOn => (
                NotFound,
                "check the name, and that the user is listening or has holdMessages in their UserProfile",
            ),
            GroupUnknown | NoControllingFunction => (NotFound, "check the group's ID"),
            CalledPartyUnknown => {
                (NotFound, "check the alias, and that someone who is listening has activated it")
            }
            OverUserLimit | OverMemberLimit | OverGroupLimit | OverSdsLimit => {
                (ResourceExhausted, "send less, or have the limit raised")
            }
            AllowanceSpent => {
                (ResourceExhausted, "wait for the next day, by UTC, or have the allowance raised")
            }
            TooManyClients => {
                (ResourceExhausted, "log another client of this user off, or use its client ID")
            }
            OtherUser => (
                PermissionDenied,
                "ask only about this user; the history of others needs the ReadHistory right",
            ),
            PolicyRule => (PermissionDenied, "`mcdata explain` shows what the rule matched"),
            NotAMember => (PermissionDenied, "have the user added to the Group's members"),
            MayNotTransmit | MayNotOpenSession => (
                PermissionDenied,
                "the UserProfile needs the Transmit right, and for a tunnel IpConnectivity too",
            ),
            MayNotTransmitInGroup | MayNotOpenGroupSession => {
                (PermissionDenied, "the member needs the Transmit right, and must not be receiveOnly")
            }
            MayNotAlert => (
                PermissionDenied,
                "the UserProfile needs the EmergencyAlert right, and the Group must allow alerts",
            ),
            MayNotCancelAlert | MayNotCancelEmergency | MayNotCancelImminentPeril => {
                (PermissionDenied, "the UserProfile needs the CancelEmergency right")
            }
            MayNotDeclareEmergency => (PermissionDenied, "the UserProfile needs the Emergency right"),
            MayNotDeclareImminentPeril => (PermissionDenied, "the UserProfile needs the ImminentPeril right"),
            TargetNotAuthorised => {
                (PermissionDenied, "the target's UserProfile needs the right for this service")
            }
            TargetNotAllowed => (PermissionDenied, "have the target added to the sender's maySendTo"),
            SenderNotAllowed => (PermissionDenied, "have the sender added to the target's mayReceiveFrom"),
        }
    }
}

impl From<Denial> for Status {
    fn from(denial: Denial) -> Self {
        let reason = denial.reason();
        let facts = [
            ("warning", reason.warning().map(|number| number.to_string()).unwrap_or_default()),
            ("detail", denial.detail.clone()),
        ];
        let metadata: HashMap<String, String> = facts
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| (name.into(), value))
            .collect();
        let mut details = ErrorDetails::with_error_info(reason.as_str_name(), ERROR_DOMAIN, metadata);
        if !denial.field.is_empty() {
            details.add_bad_request_violation(&denial.field, &denial.detail);
        }
        if reason.is_passing() {
            details.set_retry_info(Some(RETRY_DELAY));
        }
        Self::with_error_details(reason.code(), format!("{denial}; {}", reason.advice()), details)
    }
}

impl Refusal {
    /// The same request may well succeed a moment later.
    pub fn is_passing(self) -> bool {
        matches!(self, Self::Unavailable | Self::Overloaded | Self::RateExceeded)
    }
}

impl Denial {
    /// `None` for a status that did not come from a refusal, such as that of a broken connection.
    pub fn of(status: &Status) -> Option<Self> {
        let details = status.get_error_details();
        let info = details.error_info().filter(|info| info.domain == ERROR_DOMAIN)?;
        let violation = details.bad_request().and_then(|bad| bad.field_violations.first());
        Some(Self {
            reason: Refusal::from_str_name(&info.reason).unwrap_or_default().into(),
            detail: info.metadata.get("detail").cloned().unwrap_or_default(),
            field: violation.map(|violation| violation.field.clone()).unwrap_or_default(),
        })
    }

    /// For a fault that was found in the field `parent` of a larger message.
    pub fn within(self, parent: &str) -> Self {
        if self.field.is_empty() {
            return self;
        }
        Self {
            field: format!("{parent}.{}", self.field),
            detail: format!("{parent}.{}", self.detail),
            ..self
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_refusal_survives_its_status() {
        for denial in Refusal::all()
            .map(|reason| reason.because("why"))
            .chain([Denial::invalid("b", "is bad").within("a")])
        {
            assert_eq!(Denial::of(&denial.clone().into()), Some(denial));
        }
        assert_eq!(Denial::of(&Status::unavailable("the connection broke")), None);
    }
}
