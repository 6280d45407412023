//! The calls that become a proposal: messages, reports, alerts, cancellations and locations.

use std::sync::Arc;

use mcdata_model::{AliasId, GroupId, MediaPlane, Procedure, Proposal, Service, Target, Timestamp, UserId};
use mcdata_proto::{Names, api::*, parse_uuid};

use super::{callers::ApiCallers, fields::required, tokens::Principal};
use crate::{
    pipeline::{Accepted, Pipeline, RequestClass, RequestOrder, Requester},
    settings::Settings,
};

/// Reads calls into proposals, and takes them through the pipeline.
pub(crate) struct RequestHandler {
    pipeline: Arc<Pipeline>,
    callers: Arc<ApiCallers>,
    settings: Arc<Settings>,
    /// Whether the API has no TLS.
    is_plain: bool,
    /// The order of the requests on each flow.
    order: RequestOrder<u64>,
}

impl RequestHandler {
    pub(crate) fn new(
        pipeline: &Arc<Pipeline>,
        callers: &Arc<ApiCallers>,
        settings: &Arc<Settings>,
        is_plain: bool,
    ) -> Self {
        Self {
            pipeline: pipeline.clone(),
            callers: callers.clone(),
            settings: settings.clone(),
            is_plain,
            order: RequestOrder::default(),
        }
    }

    pub(super) async fn send(
        &self,
        principal: &Principal,
        request: SendRequest,
    ) -> Result<SendResponse, Denial> {
        let (settings, now) = (self.settings.require()?, Timestamp::now());
        let (addressing, data) =
            (required("addressing", request.addressing)?, required("data", request.data)?);
        let (signalling, payload) = data.to_parts(now).map_err(|fault| fault.within("data"))?;
        let mut proposal = Proposal::from_parts(Some(&signalling), Some(&payload))?
            .addressed(&addressing, Names(&settings.domain), now)
            .map_err(|fault| fault.within("addressing"))?;
        let plane = match Plane::try_from(request.plane)
            .map_err(|_| Denial::invalid("plane", "is not a known value"))?
        {
            Plane::Unspecified
                if proposal.request.content.payload_bytes > settings.max_signalling_payload_bytes.into() =>
            {
                Plane::Media
            }
            Plane::Unspecified => Plane::Signalling,
            chosen => chosen,
        };
        if plane == Plane::Media {
            proposal = proposal.on_media_plane(MediaPlane { plain: self.is_plain, ..MediaPlane::default() });
        }
        let response = SendResponse { plane: plane.into(), ..SendResponse::default() };
        Ok(match self.submit(principal, proposal).await? {
            Accepted::ForDelivery(applied) => SendResponse {
                sender_alias: applied.sender_alias.as_ref().map(Into::into).unwrap_or_default(),
                indicators: Some(applied.indicators.into()),
                priority: applied.priority.into(),
                ..response
            },
            Accepted::Redirected(holder) => SendResponse { redirect: (&holder).into(), ..response },
            Accepted::Noted => response,
        })
    }

    pub(super) async fn report(
        &self,
        principal: &Principal,
        request: SendReportRequest,
    ) -> Result<(), Denial> {
        let settings = self.settings.require()?;
        let names = Names(&settings.domain);
        let part = required("report", request.report)?
            .to_part(principal.user().as_str(), Timestamp::now())
            .map_err(|fault| fault.within("report"))?;
        let mut proposal = Proposal::from_parts(Some(&part), None)?
            .under_alias(AliasId::non_empty(names.optional("notifier_alias", &request.notifier_alias)?));
        proposal.request.target = Target::Sender {
            user: UserId::new(names.required("to", &request.to)?),
            group: GroupId::non_empty(names.optional("group", &request.group)?),
        };
        self.submit(principal, proposal).await.map(drop)
    }

    pub(super) async fn alert(&self, principal: &Principal, request: AlertRequest) -> Result<(), Denial> {
        if !request.cancel && !request.originated_by.is_empty() {
            return Err(Denial::invalid("originated_by", "is only for a cancellation"));
        }
        let mut proposal = self.notice(Addressing {
            target: request.target,
            sender_alias: request.sender_alias,
            ..Addressing::default()
        })?;
        proposal.request.indicators =
            mcdata_model::Indicators { alert: Some(!request.cancel), ..Default::default() };
        proposal.request.originated_by = UserId::non_empty(
            Names(&self.settings.require()?.domain).optional("originated_by", &request.originated_by)?,
        );
        self.submit(principal, proposal.located(request.location, Timestamp::now())?).await.map(drop)
    }

    pub(super) async fn cancel(
        &self,
        principal: &Principal,
        request: CancelPriorityRequest,
    ) -> Result<CancelPriorityResponse, Denial> {
        let mut proposal = self.notice(Addressing { target: request.target, ..Addressing::default() })?;
        let group = proposal.request.target.group().map(String::from).unwrap_or_default();
        proposal.conversation_id = parse_uuid("conversation_id", &request.conversation_id)?;
        proposal.request.indicators = Indicators::of_change(request.indicators, true, !group.is_empty())?;
        self.submit(principal, proposal).await?;
        Ok(CancelPriorityResponse {
            user: principal.user().into(),
            group,
            conversation_id: request.conversation_id,
        })
    }

    pub(super) async fn locate(
        &self,
        principal: &Principal,
        request: ReportLocationRequest,
    ) -> Result<(), Denial> {
        let location = required("location", request.location)?;
        self.submit(
            principal,
            Proposal::bare(Service::Sds, Procedure::Location).located(Some(location), Timestamp::now())?,
        )
        .await
        .map(drop)
    }

    fn notice(&self, addressing: Addressing) -> Result<Proposal, Denial> {
        let proposal = Proposal::bare(Service::Sds, Procedure::Notice).addressed(
            &addressing,
            Names(&self.settings.require()?.domain),
            Timestamp::now(),
        )?;
        if matches!(proposal.request.target, Target::Alias(_))
            || !proposal.request.target.chosen_members().is_empty()
        {
            return Err(Denial::invalid("target", "must be a user or a whole group"));
        }
        Ok(proposal)
    }

    async fn submit(&self, principal: &Principal, proposal: Proposal) -> Result<Accepted, Denial> {
        let (class, bytes) = (RequestClass::of(&proposal), proposal.request.content.payload_bytes as usize);
        let permit = self.pipeline.admit(Requester::User(principal.user()), class, bytes)?;
        let (caller, _) = self.callers.require(principal).await?;
        let ticket = self.order.enter((caller.attachment, class));
        self.pipeline.submit(caller, None, proposal, ticket, &permit, &principal.span).await
    }
}
