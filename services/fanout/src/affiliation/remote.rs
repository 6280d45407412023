//! Affiliation to a peer's groups (TS 24.282 8.3.2.6). The owner is told which users want a group, not which clients.

use std::{collections::BTreeSet, time::Duration};

use futures::future::join_all;
use mcdata_platform::Outage;
use mcdata_proto::internal::{Affiliations, ListNamesRequest, PublishRequest, publish_request::Subject};

use super::Affiliator;

/// The owner is told again after this, in case it has lost what it was told.
pub(super) const REFRESH_INTERVAL: Duration = Duration::from_secs(300);

/// What the owners of some groups have said.
#[derive(Default)]
pub(super) struct Answers {
    pub(super) refused: Vec<String>,
    pub(super) unheard: Vec<String>,
    /// Whether any of the groups is a peer's, and is wanted.
    pub(super) needs_refresh: bool,
}

impl Affiliator {
    /// Passes on what `record` says of those `groups` that are a peer's.
    pub(super) async fn tell_owners(
        &self,
        user: &str,
        record: &Affiliations,
        groups: BTreeSet<&String>,
    ) -> Result<Answers, Outage> {
        let mut answers = Answers::default();
        if groups.is_empty() {
            return Ok(answers);
        }
        let request = ListNamesRequest { among: groups.into_iter().cloned().collect() };
        let remote = self.policy.client().list_names(request).await?.into_inner().peers_groups;
        let is_wanted = |group: &String| record.clients.iter().any(|client| client.entries.contains(group));
        let mut publications = Vec::new();
        for group in &remote {
            publications.push(self.ingress.publish(PublishRequest {
                subject: Some(Subject::Group(group.clone())),
                user: user.into(),
                wanted: is_wanted(group),
                ..PublishRequest::default()
            }));
        }
        for (outcome, group) in join_all(publications).await.into_iter().zip(remote) {
            answers.needs_refresh |= is_wanted(&group);
            match outcome {
                Ok(answer) if answer.refused && is_wanted(&group) => answers.refused.push(group),
                Ok(_) => {}
                Err(_) => answers.unheard.push(group),
            }
        }
        Ok(answers)
    }
}
