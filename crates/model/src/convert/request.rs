//! Requests, which travel as a `Submission`.

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{self as proto, Action, Addressing},
};

use super::{ConvertError, text};
use crate::{
    AliasId, Caller, ClientId, ContentFacts, GroupId, Procedure, Reported, Request, Service, Target, UserId,
};

/// What each action on the wire stands for.
const ACTIONS: [(Action, Service, Procedure); 12] = [
    (Action::Message, Service::Sds, Procedure::Message),
    (Action::Report, Service::Sds, Procedure::Report),
    (Action::Notice, Service::Sds, Procedure::Notice),
    (Action::Location, Service::Sds, Procedure::Location),
    (Action::OpenTransfer, Service::Sds, Procedure::OpenTransfer),
    (Action::Transfer, Service::Sds, Procedure::Transfer),
    (Action::OpenConversation, Service::Sds, Procedure::OpenSession),
    (Action::Speak, Service::Sds, Procedure::SessionMessage),
    (Action::Change, Service::Sds, Procedure::Change),
    (Action::Roster, Service::Sds, Procedure::Roster),
    (Action::ShowAlias, Service::Sds, Procedure::ShowAlias),
    (Action::OpenTunnel, Service::IpConnectivity, Procedure::OpenSession),
];

/// A request as another service has sent it.
#[derive(Debug, Clone, PartialEq)]
pub struct Submitted {
    /// Absent in a change to a session, which is from the client whose leg it comes by.
    pub caller: Option<Caller>,
    pub request: Request,
    pub traceparent: String,
}

impl Request {
    /// A procedure that the service does not have is written as an unspecified action, which every reader refuses.
    pub fn to_submission(&self, caller: Option<&Caller>, traceparent: &str) -> proto::Submission {
        let action = ACTIONS.iter().find(|row| (row.1, row.2) == (self.service, self.procedure));
        let called_alias =
            if let Target::User { alias, .. } = &self.target { text(alias) } else { String::new() };
        proto::Submission {
            caller: caller.map(Into::into),
            action: action.map_or(Action::Unspecified, |row| row.0).into(),
            addressing: addressing_of(&self.target).into(),
            targets: self.target.names().map(Into::into).collect(),
            group: self.target.group().map(Into::into).unwrap_or_default(),
            chosen_members: self.target.chosen_members().iter().map(Into::into).collect(),
            called_alias,
            relayed: self.target.is_relayed(),
            claimed_client: text(&self.claimed_client),
            parts_missing: self.content.parts_missing,
            payload_bytes: self.content.payload_bytes,
            content_types: self.content.content_types.clone(),
            applications: self.content.applications.clone(),
            sender_alias: text(&self.sender_alias),
            requested_priority: self.requested_priority,
            indicators: Some(self.indicators),
            originated_by: text(&self.originated_by),
            location: self.location,
            traceparent: traceparent.into(),
        }
    }
}

pub(crate) fn addressing_of(target: &Target) -> Addressing {
    match target {
        Target::User { .. } | Target::Unclear(_) => Addressing::User,
        Target::Alias(_) => Addressing::Alias,
        Target::Group { .. } | Target::Relayed { .. } | Target::UnnamedGroup => Addressing::Group,
        Target::Sender { .. } | Target::Unspecified => Addressing::Unspecified,
    }
}

impl TryFrom<proto::Submission> for Submitted {
    type Error = ConvertError;

    fn try_from(submission: proto::Submission) -> Result<Self, ConvertError> {
        let action = ACTIONS.iter().find(|row| row.0 == submission.action());
        let &(_, service, procedure) = action.ok_or(ConvertError::Unknown("the action"))?;
        let request = Request {
            service,
            procedure,
            target: target_of(&submission, procedure)?,
            content: ContentFacts {
                parts_missing: submission.parts_missing,
                payload_bytes: submission.payload_bytes,
                content_types: submission.content_types,
                applications: submission.applications,
            },
            claimed_client: ClientId::non_empty(submission.claimed_client),
            sender_alias: AliasId::non_empty(submission.sender_alias),
            requested_priority: submission.requested_priority,
            indicators: submission.indicators.unwrap_or_default(),
            originated_by: UserId::non_empty(submission.originated_by),
            location: submission.location,
        };
        Ok(Self { caller: submission.caller.map(Into::into), request, traceparent: submission.traceparent })
    }
}

fn target_of(submission: &proto::Submission, procedure: Procedure) -> Result<Target, ConvertError> {
    let addressing =
        Addressing::try_from(submission.addressing).map_err(|_| ConvertError::Unknown("the addressing"))?;
    let users = |names: &[String]| names.iter().map(UserId::new).collect::<Vec<_>>();
    let (group, inconsistent) =
        (GroupId::non_empty(&submission.group), ConvertError::Inconsistent("the target"));
    if submission.relayed {
        return match (group, &submission.targets[..]) {
            (Some(group), names @ ([] | [_])) => {
                Ok(Target::Relayed { group, member: names.first().map(UserId::new) })
            }
            _ => Err(inconsistent),
        };
    }
    if procedure == Procedure::Report {
        return Ok(Target::of_report(users(&submission.targets), group));
    }
    match addressing {
        Addressing::Group => Ok(Target::of_group(group, users(&submission.chosen_members))),
        Addressing::User | Addressing::Alias | Addressing::Unspecified
            if group.is_some() || !submission.chosen_members.is_empty() =>
        {
            Err(inconsistent)
        }
        Addressing::User => {
            Ok(Target::of_user(users(&submission.targets), AliasId::non_empty(&submission.called_alias)))
        }
        Addressing::Alias => Ok(Target::of_alias(users(&submission.targets))),
        Addressing::Unspecified => Ok(Target::Unspecified),
    }
}

impl From<ConvertError> for Denial {
    fn from(error: ConvertError) -> Self {
        Refusal::Malformed.because(error)
    }
}

impl From<proto::Caller> for Caller {
    fn from(caller: proto::Caller) -> Self {
        Self {
            user: UserId::new(caller.user),
            client: ClientId::new(caller.client),
            attachment: caller.attachment,
        }
    }
}

impl From<&Caller> for proto::Caller {
    fn from(caller: &Caller) -> Self {
        Self { user: (&caller.user).into(), client: (&caller.client).into(), attachment: caller.attachment }
    }
}

impl From<Reported> for proto::event::Kind {
    fn from(report: Reported) -> Self {
        Self::Reported(proto::Reported {
            notifier: Some((&report.notifier).into()),
            notifier_alias: text(&report.notifier_alias),
            sender: (&report.sender).into(),
            group: text(&report.group),
            notification: report.notification,
            outside_group: report.outside_group,
            in_band: report.in_band,
        })
    }
}

impl TryFrom<proto::Reported> for Reported {
    type Error = ConvertError;

    fn try_from(report: proto::Reported) -> Result<Self, ConvertError> {
        Ok(Self {
            notifier: report.notifier.ok_or(ConvertError::Missing("the notifier"))?.into(),
            notifier_alias: AliasId::non_empty(report.notifier_alias),
            sender: UserId::new(report.sender),
            group: GroupId::non_empty(report.group),
            notification: report.notification,
            outside_group: report.outside_group,
            in_band: report.in_band,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_action_and_target_survives_the_wire() {
        let (user, group, alias) = (UserId::new("u"), GroupId::new("g"), AliasId::new("a"));
        let survives = |request: Request| {
            assert_eq!(Submitted::try_from(request.to_submission(None, "")).unwrap().request, request);
        };
        let relayed = Target::Relayed { group: group.clone(), member: Some(user.clone()) };
        for action in (1..100).filter_map(|number| Action::try_from(number).ok()) {
            let (_, service, procedure) = ACTIONS.into_iter().find(|row| row.0 == action).unwrap();
            survives(Request::new(service, procedure, relayed.clone()));
        }
        for target in [
            Target::User { user: user.clone(), alias: Some(alias.clone()) },
            Target::Alias(alias),
            Target::Group { group: group.clone(), chosen_members: vec![user.clone()] },
            Target::Unclear(vec![user.clone(), user.clone()]),
            Target::UnnamedGroup,
            Target::Unspecified,
        ] {
            survives(Request::new(Service::Sds, Procedure::Message, target));
        }
        survives(Request::new(Service::Sds, Procedure::Report, Target::Sender { user, group: Some(group) }));
    }

    #[test]
    fn an_unknown_or_inconsistent_submission_is_refused() {
        let request = Request::new(Service::Sds, Procedure::Message, Target::user(UserId::new("u")));
        let faults: [(fn(&mut proto::Submission), _); 5] = [
            (|submission| submission.action = 99, ConvertError::Unknown("the action")),
            (|submission| submission.addressing = 99, ConvertError::Unknown("the addressing")),
            (|submission| submission.group = "g".into(), ConvertError::Inconsistent("the target")),
            (
                |submission| submission.chosen_members = vec!["m".into()],
                ConvertError::Inconsistent("the target"),
            ),
            (|submission| submission.relayed = true, ConvertError::Inconsistent("the target")),
        ];
        for (add, error) in faults {
            let mut submission = request.to_submission(None, "");
            add(&mut submission);
            assert_eq!(Submitted::try_from(submission), Err(error));
        }
        let in_a_tunnel = Request { service: Service::IpConnectivity, ..request };
        assert!(Submitted::try_from(in_a_tunnel.to_submission(None, "")).is_err());
    }
}
