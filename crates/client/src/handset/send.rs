//! The MESSAGE requests that a handset sends.

use mcdata_sip::{Method, Status};
use mcdata_wire::{
    Identity, Point, Service,
    binary::{Disposition, Notification},
    media_type,
    multipart::{Body, Part},
    xml::{Info, LocationReport, RequestType, ResourceLists},
};

use super::{Handset, Received, info_part, success};
use crate::{Error, Message, Target, unix_time};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Sent {
    Accepted,
    /// Nothing was delivered: the alias is this user's.
    Redirected(Identity),
}

impl Handset {
    /// Sends before it returns, so messages keep the order of the calls however the futures are awaited.
    pub fn send(&self, message: &Message) -> impl Future<Output = Result<Sent, Error>> + use<> {
        let request =
            self.body_of(message).map(|body| self.request(self.draft(Method::Message, Service::Sds), body));
        async move {
            let response = request?.await?;
            if response.status != Status::MULTIPLE_CHOICES {
                return success(response).map(|_| Sent::Accepted);
            }
            Ok(Sent::Redirected(
                Info::parse(&response.body)?.request_uri.ok_or(Error::Missing("the holder of the alias"))?,
            ))
        }
    }

    pub fn body_of(&self, message: &Message) -> Result<Body, Error> {
        let info = Info {
            request_type: Some(if matches!(message.target, Target::Group(_)) {
                RequestType::GroupSds
            } else {
                RequestType::OneToOneSds
            }),
            chosen_members: message.chosen_members.clone(),
            alias: message.alias.clone(),
            called_alias: message.called_alias.clone(),
            requested_priority: message.priority.map(Into::into),
            emergency: message.emergency.then_some(true),
            imminent_peril: message.imminent_peril.then_some(true),
            alert: (message.emergency || message.alert).then_some(message.alert),
            ..Info::default()
        };
        let mut body = self.addressed(&message.target, info, message.location);
        body.0.push(Part::new(media_type::SIGNALLING, message.signalling.encode()?));
        body.0.push(Part::new(media_type::PAYLOAD, message.payload.encode()?));
        Ok(body)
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
        let notification = Notification {
            disposition,
            time: unix_time(),
            conversation: original.conversation,
            message: original.message,
            application: original.application,
            sender: Some(self.config().user.to_string()),
        };
        let info = Info {
            calling_group: received.info.calling_group.clone(),
            alias: alias.cloned(),
            ..Info::default()
        };
        let mut body = self.addressed(&Target::User(sender), info, None);
        body.0.push(Part::new(media_type::SIGNALLING, notification.encode()?));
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

    async fn tell(&self, service: Service, body: Body) -> Result<(), Error> {
        success(self.request(self.draft(Method::Message, service), body).await?).map(drop)
    }

    /// The parts that say whom a request is for.
    pub(super) fn addressed(&self, target: &Target, mut info: Info, location: Option<Point>) -> Body {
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

fn location_part(point: Point, emergency: bool) -> Part {
    Part::new(media_type::LOCATION, LocationReport { emergency, point: Some(point) }.encode())
}
