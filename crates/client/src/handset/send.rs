//! The MESSAGE requests that a handset sends.

use std::time::Duration;

use mcdata_sip::{Method, Response, Status};
use mcdata_wire::{
    Identity, Point, Service,
    binary::{Disposition, Notification, SdsSignalling},
    media_type,
    multipart::{Body, Part},
    xml::{Info, LocationReport, RequestType, ResourceLists},
};

use super::{Handset, Received, info_part, success};
use crate::{Error, Message, SessionRequest, Target, unix_time};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Sent {
    Accepted,
    /// Nothing was delivered: the alias is this user's.
    Redirected(Identity),
}

impl Handset {
    /// Sends before it returns, so messages keep the order of the calls however the futures are awaited.
    pub fn send(&self, message: &Message) -> impl Future<Output = Result<Sent, Error>> + use<> {
        let request = self
            .body_of(message)
            .map(|body| self.request(self.routed_draft(Method::Message, Service::Sds), body));
        async move {
            let response = request?.await?;
            if response.status != Status::MULTIPLE_CHOICES {
                return success(response).map(|_| Sent::Accepted);
            }
            holder_in(&response).map(Sent::Redirected)
        }
    }

    pub fn body_of(&self, message: &Message) -> Result<Body, Error> {
        let mut body = self.opening(&message.into(), [RequestType::OneToOneSds, RequestType::GroupSds]);
        body.0.extend(parts_of(message)?);
        Ok(body)
    }

    /// The XML parts of a request that starts a communication, which has one type for a user and one for a group.
    pub(super) fn opening(&self, request: &SessionRequest, [to_one, to_group]: [RequestType; 2]) -> Body {
        let info = Info {
            request_type: Some(if matches!(request.target, Target::Group(_)) { to_group } else { to_one }),
            chosen_members: request.chosen_members.clone(),
            alias: request.alias.clone(),
            called_alias: request.called_alias.clone(),
            requested_priority: request.priority.map(Into::into),
            emergency: request.emergency.then_some(true),
            imminent_peril: request.imminent_peril.then_some(true),
            alert: (request.emergency || request.alert).then_some(request.alert),
            application_data: request.application_data.clone(),
            time_limit: request.time_limit.map(whole_seconds),
            establishment_reason: request.establishment_reason.clone(),
            ..Info::default()
        };
        self.addressed(&request.target, info, request.location)
    }

    /// Reports on a message, under `alias` if one is given.
    pub async fn report(
        &self,
        received: &Received,
        disposition: Disposition,
        alias: Option<&Identity>,
    ) -> Result<(), Error> {
        let original = received.sds().ok_or(Error::Missing("a message to report on"))?;
        let sender = received.info.calling_user.clone().ok_or(Error::Missing("the sender of the message"))?;
        let info = Info {
            calling_group: received.info.calling_group.clone(),
            alias: alias.cloned(),
            ..Info::default()
        };
        let mut body = self.addressed(&Target::User(sender), info, None);
        body.0.push(report_part(&original, disposition, &self.config().user)?);
        self.tell(Service::Sds, body).await
    }

    pub async fn alert(&self, target: &Target, location: Option<Point>) -> Result<(), Error> {
        self.tell(
            Service::Base,
            self.addressed(target, Info { alert: Some(true), ..Info::default() }, location),
        )
        .await
    }

    /// Cancels this user's own alert, or the one that `of_user` raised.
    pub async fn cancel_alert(&self, target: &Target, of_user: Option<&Identity>) -> Result<(), Error> {
        let info = Info { alert: Some(false), originated_by: of_user.cloned(), ..Info::default() };
        self.tell(Service::Base, self.addressed(target, info, None)).await
    }

    pub async fn cancel_emergency(&self, target: &Target) -> Result<(), Error> {
        self.tell(
            Service::Base,
            self.addressed(target, Info { emergency: Some(false), ..Info::default() }, None),
        )
        .await
    }

    pub async fn cancel_imminent_peril(&self, target: &Target) -> Result<(), Error> {
        self.tell(
            Service::Base,
            self.addressed(target, Info { imminent_peril: Some(false), ..Info::default() }, None),
        )
        .await
    }

    pub async fn report_location(&self, point: Point) -> Result<(), Error> {
        self.tell(Service::Base, Body(vec![location_part(point, false)])).await
    }

    pub(crate) async fn tell(&self, service: Service, body: Body) -> Result<(), Error> {
        success(self.request(self.routed_draft(Method::Message, service), body).await?).map(drop)
    }

    /// The parts that say whom a request is for.
    pub(crate) fn addressed(&self, target: &Target, mut info: Info, location: Option<Point>) -> Body {
        let listed = match target {
            Target::Group(group) => {
                (info.request_uri, info.client_id) =
                    (Some(group.clone()), Some(self.config().client_id.clone()));
                None
            }
            Target::Alias(alias) => {
                info.call_to_alias = Some(true);
                Some(alias)
            }
            Target::User(user) => Some(user),
        };
        let list =
            listed.map(|id| Part::new(media_type::RESOURCE_LISTS, ResourceLists(vec![id.clone()]).encode()));
        let location = location
            .map(|point| location_part(point, info.alert == Some(true) || info.emergency == Some(true)));
        Body([info_part(&info)].into_iter().chain(list).chain(location).collect())
    }
}

pub(super) fn parts_of(message: &Message) -> Result<Vec<Part>, Error> {
    Ok(vec![
        Part::new(media_type::SIGNALLING, message.signalling.encode()?),
        Part::new(media_type::PAYLOAD, message.payload.encode()?),
    ])
}

pub(super) fn report_part(
    original: &SdsSignalling,
    disposition: Disposition,
    reporter: &Identity,
) -> Result<Part, Error> {
    let notification = Notification {
        disposition,
        time: unix_time(),
        conversation: original.conversation,
        message: original.message,
        application: original.application.clone(),
        sender: Some(reporter.to_string()),
    };
    Ok(Part::new(media_type::SIGNALLING, notification.encode()?))
}

/// Whom a 300 names.
pub(super) fn holder_in(response: &Response) -> Result<Identity, Error> {
    Info::parse(&response.body)?.request_uri.ok_or(Error::Missing("the holder of the alias"))
}

/// Never 0, which would mean no limit.
pub(super) fn whole_seconds(limit: Duration) -> u32 {
    limit.as_secs().clamp(1, u32::MAX.into()) as u32
}

pub(super) fn location_part(point: Point, emergency: bool) -> Part {
    Part::new(media_type::LOCATION, LocationReport { emergency, point: Some(point) }.encode())
}
