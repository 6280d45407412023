//! The calls that only look something up: names and history.

use std::sync::Arc;

use mcdata_contracts::{Policy, unavailable};
use mcdata_platform::rpc::{Address, Channel, MAX_MESSAGE_BYTES};
use mcdata_proto::{
    Names,
    api::*,
    internal::{ListNamesRequest, SearchRequest, disposition_service_client::DispositionServiceClient},
    parse_uuid,
};

use super::{fields::page_size, tokens::Principal};
use crate::settings::Settings;

const MAX_DESCRIBED_NAMES: usize = 100;

/// Asks policy about names, and disposition about history.
pub(crate) struct Lookups {
    settings: Arc<Settings>,
    policy: Policy,
    history: DispositionServiceClient<Channel>,
}

impl Lookups {
    pub(crate) fn new(settings: &Arc<Settings>, policy: &Policy, disposition: &Address) -> Self {
        Self {
            settings: settings.clone(),
            policy: policy.clone(),
            history: DispositionServiceClient::new(disposition.channel())
                .max_decoding_message_size(MAX_MESSAGE_BYTES),
        }
    }

    pub(super) async fn describe(
        &self,
        principal: &Principal,
        request: DescribeRequest,
    ) -> Result<DescribeResponse, Denial> {
        let settings = self.settings.require()?;
        if request.names.len() > MAX_DESCRIBED_NAMES {
            return Err(Denial::invalid("names", format!("must have at most {MAX_DESCRIBED_NAMES} entries")));
        }
        let ids = Names(&settings.domain).list("names", &request.names)?;
        let mut targets = Vec::new();
        if !ids.is_empty() {
            let known = self
                .policy
                .client()
                .list_names(ListNamesRequest { among: ids.clone() })
                .await
                .map_err(unavailable)?
                .into_inner();
            targets.extend(ids.into_iter().map(|id| match id {
                id if known.groups.contains(&id) => Target::group(id),
                id if known.aliases.contains(&id) => Target::alias(id),
                id => Target::user(id),
            }));
        }
        Ok(DescribeResponse {
            user: principal.user().into(),
            domain: settings.domain.clone(),
            max_signalling_payload_bytes: settings.max_signalling_payload_bytes,
            targets,
        })
    }

    pub(super) async fn history(
        &self,
        principal: &Principal,
        request: ListHistoryRequest,
    ) -> Result<ListHistoryResponse, Denial> {
        let settings = self.settings.require()?;
        let names = Names(&settings.domain);
        let mut sender = names.optional("sender", &request.sender)?;
        if !principal.authorisation.may_read_history {
            Refusal::OtherUser.unless(["", principal.user().as_str()].contains(&sender.as_str()))?;
            sender = principal.user().into();
        }
        let id = |field, text: &str| {
            if text.is_empty() { Ok(String::new()) } else { parse_uuid(field, text).map(|id| id.to_string()) }
        };
        let query = ListHistoryRequest {
            sender,
            message_id: id("message_id", &request.message_id)?,
            conversation_id: id("conversation_id", &request.conversation_id)?,
            group: names.optional("group", &request.group)?,
            page_size: page_size(request.page_size),
            ..request
        };
        let found = self.history.clone().search(SearchRequest { query: Some(query) }).await;
        let page = found
            .map_err(|status| Denial::of(&status).unwrap_or_else(|| unavailable(status)))?
            .into_inner()
            .page;
        Ok(page.unwrap_or_default())
    }
}
