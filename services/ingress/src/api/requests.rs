//! The calls that become a proposal: messages, reports, alerts, cancellations and locations.

use mcdata_proto::{
    Names, Proposal, Timestamp,
    api::*,
    internal::{self, Action, MediaPlane, Urgency},
    parse_uuid,
};

use super::{access::Visitor, required, stopping};
use crate::{Ingress, submit::Accepted};

impl Ingress {
    pub(super) async fn send_by_api(
        &self,
        visitor: &Visitor,
        request: SendRequest,
    ) -> Result<SendResponse, Denial> {
        let (settings, now) = (self.settings()?, Timestamp::now());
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
                if proposal.facts.payload_bytes > settings.max_signalling_payload_bytes.into() =>
            {
                Plane::Media
            }
            Plane::Unspecified => Plane::Signalling,
            chosen => chosen,
        };
        if plane == Plane::Media {
            proposal =
                proposal.on_media_plane(MediaPlane { plain: self.api.is_plain, ..MediaPlane::default() });
        }
        let response = SendResponse { plane: plane.into(), ..SendResponse::default() };
        Ok(match self.propose(visitor, proposal).await? {
            Accepted::ForDelivery(applied) => SendResponse {
                sender_alias: applied.sender_alias,
                indicators: Some(applied.indicators.into()),
                priority: applied.priority,
                ..response
            },
            Accepted::Redirected(redirect) => SendResponse { redirect, ..response },
            Accepted::Noted => response,
        })
    }

    pub(super) async fn report_by_api(
        &self,
        visitor: &Visitor,
        request: SendReportRequest,
    ) -> Result<(), Denial> {
        let settings = self.settings()?;
        let names = Names(&settings.domain);
        let part = required("report", request.report)?
            .to_part(visitor.user(), Timestamp::now())
            .map_err(|fault| fault.within("report"))?;
        let mut proposal = Proposal::from_parts(Some(&part), None)?
            .under_alias(names.optional("notifier_alias", &request.notifier_alias)?);
        proposal.facts.targets = vec![names.required("to", &request.to)?];
        proposal.facts.group = names.optional("group", &request.group)?;
        self.propose(visitor, proposal).await.map(drop)
    }

    pub(super) async fn alert_by_api(&self, visitor: &Visitor, request: AlertRequest) -> Result<(), Denial> {
        if !request.cancel && !request.originated_by.is_empty() {
            return Err(Denial::invalid("originated_by", "is only for a cancellation"));
        }
        let mut proposal = self.notice(Addressing {
            target: request.target,
            sender_alias: request.sender_alias,
            ..Addressing::default()
        })?;
        proposal.facts.indicators =
            Some(internal::Indicators { alert: Some(!request.cancel), ..Default::default() });
        proposal.facts.originated_by =
            Names(&self.settings()?.domain).optional("originated_by", &request.originated_by)?;
        self.propose(visitor, proposal.located(request.location, Timestamp::now())?).await.map(drop)
    }

    pub(super) async fn cancel_by_api(
        &self,
        visitor: &Visitor,
        request: CancelPriorityRequest,
    ) -> Result<CancelPriorityResponse, Denial> {
        let mut proposal = self.notice(Addressing { target: request.target, ..Addressing::default() })?;
        let group = proposal.facts.group.clone();
        proposal.conversation_id = parse_uuid("conversation_id", &request.conversation_id)?;
        proposal.facts.indicators = Some(Indicators::of_change(request.indicators, true, !group.is_empty())?);
        self.propose(visitor, proposal).await?;
        Ok(CancelPriorityResponse {
            user: visitor.user().into(),
            group,
            conversation_id: request.conversation_id,
        })
    }

    pub(super) async fn locate_by_api(
        &self,
        visitor: &Visitor,
        request: ReportLocationRequest,
    ) -> Result<(), Denial> {
        let location = required("location", request.location)?;
        self.propose(visitor, Proposal::bare(Action::Location).located(Some(location), Timestamp::now())?)
            .await
            .map(drop)
    }

    fn notice(&self, addressing: Addressing) -> Result<Proposal, Denial> {
        let proposal = Proposal::bare(Action::Notice).addressed(
            &addressing,
            Names(&self.settings()?.domain),
            Timestamp::now(),
        )?;
        if proposal.facts.addressing() == internal::Addressing::Alias
            || !proposal.facts.chosen_members.is_empty()
        {
            return Err(Denial::invalid("target", "must be a user or a whole group"));
        }
        Ok(proposal)
    }

    async fn propose(&self, visitor: &Visitor, proposal: Proposal) -> Result<Accepted, Denial> {
        if self.stop.is_cancelled() {
            return Err(stopping());
        }
        let is_urgent = proposal.facts.claimed_urgency() != Urgency::Unspecified;
        let pass = self.admission.admit(visitor.user(), is_urgent, proposal.facts.payload_bytes as usize)?;
        let (caller, _) = self.caller(visitor).await?;
        let turn = self.api.lines.enter((caller.attachment, is_urgent));
        self.submit(caller, proposal, turn, &pass, &visitor.span).await
    }
}
