use mcdata_wire::Identity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Faults, Peer, schema, service::number};
use crate::Pattern;

const MAX_ACTIVATIONS: u32 = 100;

/// What happens to a request that is addressed to an alias.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Resolution {
    /// The sender is told a holder, and sends again.
    #[default]
    Redirect,
    /// The holders are tried in order of activation, until one takes it.
    Hunt,
}

/// A role that users take on, such as the driver of one train.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct FunctionalAlias {
    #[schemars(with = "schema::Identity")]
    pub id: Identity,
    /// Who may hold it.
    #[schemars(length(min = 1))]
    pub users: Vec<Pattern>,
    /// How many users may hold it at once.
    #[serde(default = "number::<1>")]
    #[schemars(range(min = 1, max = MAX_ACTIVATIONS))]
    pub max_activations: u32,
    #[serde(default)]
    pub allow_take_over: bool,
    #[serde(default)]
    pub resolution: Resolution,
}

impl FunctionalAlias {
    /// Who may hold it is for the peer to say.
    pub(crate) fn of_peer(id: &Identity, peer: &Peer) -> Self {
        let (users, resolution) = (vec![Pattern::anyone()], peer.alias_resolution);
        Self { id: id.clone(), users, max_activations: 0, allow_take_over: false, resolution }
    }

    pub(super) fn validate(&self, faults: &mut Faults) {
        faults.require(!self.users.is_empty(), "spec.users", "name at least one user or pattern");
        faults.within(self.max_activations, 1..=MAX_ACTIVATIONS, "spec.maxActivations", "");
    }
}
