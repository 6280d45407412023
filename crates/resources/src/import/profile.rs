//! An MCData user profile (TS 24.484 10.3).

use roxmltree::Node;
use serde_json::json;

use super::{
    Draft,
    reader::{Reader, attribute, named},
    without_blanks,
};
use crate::{Problem, ResourceKind, Right};

/// Each right here, with the standard's finer ones that it stands for.
const RIGHTS: [(Right, &[&str]); 6] = [
    (Right::Transmit, &["allow-transmit-data"]),
    (Right::Emergency, &["allow-emergency-group-call", "allow-emergency-private-call"]),
    (Right::ImminentPeril, &["allow-imminent-peril-call"]),
    (Right::EmergencyAlert, &["allow-activate-emergency-alert", "allow-cancel-emergency-alert"]),
    (
        Right::CancelEmergency,
        &[
            "allow-cancel-private-emergency-call",
            "allow-cancel-imminent-peril",
            "allow-cancel-emergency-alert-any-user",
        ],
    ),
    (Right::TakeOverAlias, &["allow-takeover-functional-alias-other-user"]),
];

pub(super) fn read(reader: &Reader, root: Node) -> Result<Draft, Problem> {
    let user = match (named(root, "MCDataUserID").next(), attribute(root, "XUI-URI")) {
        (Some(element), _) => reader.identity(element, "uri")?,
        (None, Some(_)) => reader.identity(root, "XUI-URI")?,
        (None, None) => return Err(reader.problem(root, "has neither MCDataUserID nor XUI-URI")),
    };
    let mut rights = Vec::new();
    for (right, parts) in RIGHTS {
        let given: Vec<_> =
            parts.iter().map(|part| Ok(reader.flag(root, part)? == Some(true))).collect::<Result<_, _>>()?;
        // Withholding the means to call for help would do more harm than granting a little too much of it.
        let is_for_help = matches!(right, Right::Emergency | Right::EmergencyAlert);
        let (any, all) = (given.contains(&true), !given.contains(&false));
        let is_granted = all || (right == Right::Emergency && any) || (is_for_help && given[0]);
        if any && !all {
            let outcome = if is_granted { "all of them" } else { "none of them" };
            reader.note(
                root,
                &format!(
                    "allows only some of {}; {right:?} is one right, so it gets {outcome}",
                    parts.join(", ")
                ),
            );
        }
        rights.extend(is_granted.then_some(right));
    }
    let senders = reader.identities(root, "IncomingOne-to-OneCommunicationList", "MCData-ID")?;
    let from_anyone = reader.flag(root, "allow-one-to-one-communication-from-any-user")? == Some(true);
    let spec = json!({
        "users": [user],
        "rights": rights,
        "organisation": reader.text(root, "MissionCriticalOrganization").filter(|name| !name.is_empty()),
        "maxOneToOneBytes": reader.number(root, "MaxData1To1")?,
        "maxClients": reader.number(root, "user-max-simultaneous-authorizations")?,
        "maxAffiliations": reader.number(root, "MaxAffiliationsN2")?,
        "implicitAffiliations": reader.identities(root, "ImplicitAffiliations", "entry")?,
        "maySendTo": reader.identities(root, "One-to-One-Communication", "MCData-ID")?,
        "mayReceiveFrom": (!from_anyone).then_some(senders),
    });
    Ok(Draft { kind: ResourceKind::UserProfile, id: user.into(), spec: without_blanks(spec) })
}
