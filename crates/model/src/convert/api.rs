//! Between the model and the public API.

use mcdata_proto::{
    Names,
    api::{self, Denial},
};
use mcdata_wire::{media_type, xml::LocationReport};

use super::text;
use crate::{AliasId, BodyPart, GroupId, Letter, Location, NoticeKind, Proposal, Target, Timestamp, UserId};

impl Proposal {
    /// Checks the addressing of a call, and takes the target, alias, indicators, priority and location from it.
    pub fn addressed(
        mut self,
        addressing: &api::Addressing,
        names: Names,
        now: Timestamp,
    ) -> Result<Self, Denial> {
        let api::Addressing { target, sender_alias, indicators, requested_priority, location } =
            addressing.checked(names)?;
        let api::Target { user, alias, group, chosen_members } = target.unwrap_or_default();
        self.request.target = match (GroupId::non_empty(group), UserId::non_empty(user)) {
            (Some(group), _) => {
                Target::Group { group, chosen_members: chosen_members.iter().map(UserId::new).collect() }
            }
            (None, Some(user)) => Target::User { user, alias: AliasId::non_empty(alias) },
            (None, None) => Target::Alias(AliasId::new(alias)),
        };
        self.request.sender_alias = AliasId::non_empty(sender_alias);
        self.request.indicators = indicators.unwrap_or_default().raised();
        self.request.requested_priority = requested_priority.map(Into::into);
        self.located(location, now)
    }

    /// Adds the sender's location. Set the indicators first: they say whether it is an emergency report of location.
    pub fn located(mut self, location: Option<api::Location>, now: Timestamp) -> Result<Self, Denial> {
        if let Some(point) = location.map(api::Location::point).transpose()? {
            let flags = self.request.indicators;
            let report = LocationReport { emergency: flags.emergency() || flags.alert(), point: Some(point) };
            self.parts
                .push(BodyPart { media_type: media_type::LOCATION.into(), content: report.encode().into() });
            self.request.location =
                Some(Location { latitude: point.latitude, longitude: point.longitude, at: now.0 });
        }
        Ok(self)
    }
}

impl Letter {
    /// Whom the letter is from and for, as the API shows it to `recipient`.
    pub fn api_origin(&self, recipient: &str) -> api::Origin {
        let location = self.parts.iter().find(|part| part.is_location());
        api::Origin {
            sender: (&self.sender).into(),
            sender_alias: text(&self.sender_alias),
            group: text(&self.group),
            recipient: recipient.into(),
            called_alias: text(&self.called_alias),
            indicators: Some(self.indicators.into()),
            priority: self.priority.level.into(),
            location: location
                .and_then(|part| LocationReport::parse(&part.content).ok()?.point)
                .map(Into::into),
            organisation: self.organisation.clone(),
        }
    }

    /// What the letter raises and cancels, as the API shows it.
    pub fn api_notice(&self) -> api::Notice {
        api::Notice {
            originated_by: self.notice().map(|notice| text(&notice.originated_by)).unwrap_or_default(),
            receipt: self.notice().is_some_and(|notice| notice.kind == NoticeKind::Receipt),
            ..self.indicators.into()
        }
    }
}
