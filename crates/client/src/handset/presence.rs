//! Affiliations and functional aliases: publishing what is wanted, and hearing what was granted.

use std::time::Duration;

use mcdata_sip::{Dialog, Method, random_token};
use mcdata_wire::{
    FOREVER, Identity, Service, media_type,
    multipart::{Body, Part},
    xml::{Info, Presence, PresenceKind, RequestType, Tuple},
};
use tokio::{
    sync::broadcast::{self, error::RecvError},
    time::timeout,
};

use super::{Handset, for_service, info_part, success};
use crate::Error;

const NOTIFY_TIMEOUT: Duration = Duration::from_secs(32);

/// A NOTIFY.
#[derive(Debug, Clone)]
pub struct Notification {
    pub presence: Presence,
    /// The value of Subscription-State.
    pub state: String,
    pub cseq: u32,
}

impl Handset {
    /// Makes `groups` this client's whole set, and returns those that it got.
    pub async fn affiliate(&self, groups: &[Identity]) -> Result<Vec<Identity>, Error> {
        Ok(self.replace(PresenceKind::Affiliation, groups, false).await?.entries)
    }

    /// Makes `aliases` this client's whole set, and returns those that it got and those it could take over.
    pub async fn activate(&self, aliases: &[Identity], take_over: bool) -> Result<Tuple, Error> {
        self.replace(PresenceKind::Alias, aliases, take_over).await
    }

    /// Every NOTIFY from now on.
    pub fn notifications(&self) -> broadcast::Receiver<Notification> {
        self.shared.notifications.subscribe()
    }

    /// Starts a subscription to the user's own state in a new dialog, or refreshes or ends it in that dialog.
    pub async fn subscribe(
        &self,
        dialog: &mut Dialog,
        kind: PresenceKind,
        expires: u32,
    ) -> Result<(), Error> {
        let draft = for_service(dialog.request(Method::Subscribe), Service::Base)
            .header("Contact", self.contact())
            .header("Event", "presence")
            .header("Accept", media_type::PIDF)
            .header("Expires", expires);
        let request_type =
            (kind == PresenceKind::Alias).then_some(RequestType::FunctionalAliasStatusDetermination);
        let info = Info { request_type, ..self.about_self() };
        dialog.confirm(&success(self.request(draft, Body(vec![info_part(&info)])).await?)?);
        Ok(())
    }

    async fn replace(
        &self,
        kind: PresenceKind,
        wanted: &[Identity],
        take_over: bool,
    ) -> Result<Tuple, Error> {
        if !self.subscribed.lock().contains(&kind) {
            self.subscribe(&mut self.routed_dialog(), kind, FOREVER).await?;
            self.subscribed.lock().push(kind);
        }
        let tuple = |entries| Tuple {
            client: self.config().client_id.clone(),
            entries,
            take_over_possible: Vec::new(),
        };
        let publication = Some(random_token());
        let wish = Presence {
            kind,
            user: self.config().user.clone(),
            tuples: vec![tuple(wanted.to_vec())],
            publication,
            take_over,
        };
        let draft = self
            .routed_draft(Method::Publish, Service::Base)
            .header("Event", "presence")
            .header("Expires", FOREVER);
        let mut notifications = self.notifications();
        success(
            self.request(
                draft,
                Body(vec![info_part(&self.about_self()), Part::new(media_type::PIDF, wish.encode_wish())]),
            )
            .await?,
        )?;
        let answer = async {
            loop {
                match notifications.recv().await {
                    Ok(Notification { presence, .. }) if presence.publication == wish.publication => {
                        return Some(presence);
                    }
                    Err(RecvError::Closed) => return None,
                    _ => {}
                }
            }
        };
        let state = timeout(NOTIFY_TIMEOUT, answer)
            .await
            .ok()
            .flatten()
            .ok_or(Error::Missing("a NOTIFY for the PUBLISH"))?;
        Ok(state
            .tuples
            .into_iter()
            .find(|known| known.client == self.config().client_id)
            .unwrap_or_else(|| tuple(Vec::new())))
    }

    fn about_self(&self) -> Info {
        Info { request_uri: Some(self.config().user.clone()), ..Info::default() }
    }
}
