//! Logging on by REGISTER, and by PUBLISH of poc-settings (TS 24.282 7.3).

use std::sync::Arc;

use mcdata_contracts::OrUnavailable;
use mcdata_model::{Binding, Timestamp};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Capabilities, SipContact, binding::Door},
    nonce,
};
use mcdata_sip::{Reply, Request, Status, random_token};
use mcdata_wire::{
    ClientId, FOREVER, Service, media_type,
    multipart::Body,
    xml::{Info, PocSettings},
};
use quick_cache::sync::Cache;

use super::{
    body::{check_is_own, lifetime, read_body, seconds_until},
    callers::Callers,
    core,
    notify::{Notifier, NotifyTrigger},
    origin::Origin,
    refusal::{malformed, xml_fault},
    transaction::Transaction,
};
use crate::{
    delivery::Delivery,
    registration::{Authoriser, LoggedOn, Registrar, extend},
};

const DEFAULT_REGISTER_EXPIRES: u32 = 3600;
const MAX_REMEMBERED_REGISTRATIONS: usize = 50_000;

/// A token, and the client that it is offered for.
struct Credentials<'a> {
    token: &'a str,
    client: &'a ClientId,
}

impl<'a> Credentials<'a> {
    fn of(info: &'a Info) -> Result<Option<Self>, Denial> {
        match (&info.access_token, &info.client_id) {
            (Some(token), Some(client)) => Ok(Some(Self { token, client })),
            (Some(_), None) => Err(malformed("an access token needs an mcdata-client-id")),
            (None, _) => Ok(None),
        }
    }
}

/// Turns REGISTER and PUBLISH into calls on the registrar.
pub(crate) struct LogOnHandler {
    registrar: Arc<Registrar>,
    authoriser: Arc<Authoriser>,
    callers: Arc<Callers>,
    delivery: Arc<Delivery>,
    notifier: Arc<Notifier>,
    /// What a client declared in a REGISTER without a token, for when it logs on by PUBLISH.
    declared: Cache<Origin, Capabilities>,
}

impl LogOnHandler {
    pub(crate) fn new(
        registrar: &Arc<Registrar>,
        authoriser: &Arc<Authoriser>,
        callers: &Arc<Callers>,
        delivery: &Arc<Delivery>,
        notifier: &Arc<Notifier>,
    ) -> Self {
        Self {
            registrar: registrar.clone(),
            authoriser: authoriser.clone(),
            callers: callers.clone(),
            delivery: delivery.clone(),
            notifier: notifier.clone(),
            declared: Cache::new(MAX_REMEMBERED_REGISTRATIONS),
        }
    }

    pub(super) async fn on_register(&self, transaction: &mut Transaction) -> Result<Reply, Denial> {
        let is_third_party = transaction.origin.as_ref().is_some_and(Origin::is_behind_core);
        let enclosed = if is_third_party { core::enclosed_register(&transaction.request)? } else { None };
        let clients_own = enclosed.as_ref().unwrap_or(&transaction.request);
        let (body, info) = read_body(clients_own)?;
        refuse_signalling_key(&body)?;
        let contact = transaction.request.addresses("Contact").into_iter().next();
        let asked = contact.as_ref().and_then(|contact| contact.expires).or(transaction.request.expires());
        let asked = asked.unwrap_or(DEFAULT_REGISTER_EXPIRES);
        let capabilities = declared_capabilities(clients_own);
        // The core's own Contact says nothing of the client's feature tags.
        let shows_tags = !is_third_party || enclosed.is_some() || capabilities.is_some();
        let mut reply = Reply::new(Status::OK);
        let granted = match Credentials::of(&info)? {
            credentials if asked == 0 => self.unbind(transaction, credentials).await.map(|()| 0)?,
            Some(credentials) => {
                let logged_on = self.bind(transaction, credentials, capabilities, "", asked).await?;
                reply = with_device_count(reply, &logged_on);
                seconds_left(&logged_on.binding)
            }
            None if contact.is_some() => {
                self.register_without_token(transaction, capabilities, shows_tags, asked).await?
            }
            None => asked,
        };
        if let Some(contact) = contact.filter(|_| granted > 0) {
            reply = reply.header("Contact", format_args!("<{}>;expires={granted}", contact.uri));
        }
        Ok(reply.header("Expires", granted))
    }

    /// Refreshes a binding if there is one, and otherwise gives no rights. Returns the seconds granted.
    async fn register_without_token(
        &self,
        transaction: &mut Transaction,
        capabilities: Option<Capabilities>,
        shows_tags: bool,
        asked: u32,
    ) -> Result<u32, Denial> {
        let Some(origin) = transaction.origin.clone() else { return Ok(asked) };
        match (self.callers.find(&origin).await?, capabilities) {
            (None, Some(capabilities)) => self.declared.insert(origin, capabilities),
            (None, None) => {}
            // The client has taken its MCData feature tags away (7.2.1 note 1).
            (Some((_, binding)), None) if shows_tags && binding.capabilities.is_some() => {
                self.unbind(transaction, None).await?
            }
            (Some((caller, _)), _) => {
                let heard = origin.contact(&transaction.request, &transaction.flow);
                let refresh = |binding: &mut Binding| {
                    binding.capabilities = capabilities.or(binding.capabilities);
                    if let Some(contact) = binding.sip_mut().filter(|contact| contact.is_behind_core()) {
                        let SipContact { transport, remote_address, connection, core, .. } = heard.clone();
                        *contact =
                            SipContact { transport, remote_address, connection, core, ..contact.clone() };
                        self.registrar.make_local(binding);
                    }
                    extend(binding, lifetime(asked), Timestamp::now());
                };
                return Ok(seconds_left(&self.registrar.edit_binding(&caller, refresh).await?));
            }
        }
        Ok(asked)
    }

    pub(super) async fn on_settings(&self, transaction: &mut Transaction) -> Result<Reply, Denial> {
        let (body, mut info) = read_body(&transaction.request)?;
        refuse_signalling_key(&body)?;
        let settings = body
            .first(media_type::POC_SETTINGS)
            .map(|xml| PocSettings::parse(xml))
            .transpose()
            .map_err(xml_fault)?;
        info.client_id = info.client_id.or(settings.map(|settings| settings.client));
        let (credentials, asked) =
            (Credentials::of(&info)?, transaction.request.expires().unwrap_or(FOREVER));
        let known = match &transaction.origin {
            Some(origin) => self.callers.find(origin).await?,
            None => None,
        };
        let current_tag = known
            .as_ref()
            .and_then(|(_, binding)| binding.sip())
            .map(|contact| contact.settings_tag.as_str());
        let is_refresh = match transaction.request.header("SIP-If-Match") {
            Some(tag) if tag.is_empty() || current_tag != Some(&tag) => {
                return Ok(Reply::new(Status::CONDITION_FAILED));
            }
            None if body.0.is_empty() => return Err(malformed("a PUBLISH needs a body or SIP-If-Match")),
            tag => tag.is_some(),
        };
        let tag = random_token();
        let reply = Reply::new(Status::OK).header("SIP-ETag", &tag);
        match (credentials, known) {
            (None, None) => Err(Refusal::NotLoggedOn.into()),
            (credentials, _) if asked == 0 => {
                self.unbind(transaction, credentials).await.map(|()| reply.header("Expires", 0))
            }
            (Some(credentials), _) => {
                let capabilities = transaction.origin.as_ref().and_then(|origin| self.declared.get(origin));
                let logged_on = self.bind(transaction, credentials, capabilities, &tag, asked).await?;
                Ok(with_device_count(reply.header("Expires", seconds_left(&logged_on.binding)), &logged_on))
            }
            (None, Some((caller, _))) => {
                check_is_own(&info, &caller)?;
                let publish = |binding: &mut Binding| {
                    binding.sip_mut().into_iter().for_each(|contact| contact.settings_tag.clone_from(&tag));
                    if is_refresh {
                        extend(binding, lifetime(asked), Timestamp::now());
                    }
                };
                Ok(reply.header(
                    "Expires",
                    seconds_left(&self.registrar.edit_binding(&caller, publish).await?).min(asked),
                ))
            }
        }
    }

    async fn bind(
        &self,
        transaction: &mut Transaction,
        credentials: Credentials<'_>,
        capabilities: Option<Capabilities>,
        settings_tag: &str,
        asked: u32,
    ) -> Result<LoggedOn, Denial> {
        let origin = transaction
            .origin
            .clone()
            .ok_or_else(|| malformed("the public identity is not a sip: or tel: URI"))?;
        let authorisation = self.authoriser.authorise(credentials.token, transaction.trace()).await?;
        // One flow and public identity is one client, so any other that was here has gone.
        if let Some((earlier, _)) = self.callers.find(&origin).await?
            && (earlier.user != authorisation.user || earlier.client.as_str() != credentials.client.as_str())
        {
            self.registrar
                .log_off(
                    &earlier.user,
                    |binding| binding.attachment == earlier.attachment,
                    transaction.trace(),
                )
                .await?;
        }
        let offer = Binding {
            client: credentials.client.to_string(),
            log_on: nonce(),
            attachment: nonce(),
            capabilities,
            door: Some(Door::Sip(SipContact {
                settings_tag: settings_tag.into(),
                ..origin.contact(&transaction.request, &transaction.flow)
            })),
            ..Binding::default()
        };
        transaction.until_answered.push(Box::new((
            self.delivery.pause(offer.attachment),
            self.notifier.pause(&authorisation.user),
        )));
        let logged_on = self.registrar.log_on(&authorisation, offer, lifetime(asked)).await?;
        transaction.flow.vouch();
        transaction.flow.carries_user(authorisation.may_be_urgent);
        self.callers.remember(&origin, &logged_on.caller, &logged_on.binding).await.or_unavailable()?;
        self.registrar.announce_change(&authorisation.user, transaction.trace()).await;
        if logged_on.has_moved {
            self.notifier
                .notify(&authorisation.user, NotifyTrigger::Moved { log_on: logged_on.binding.log_on });
        }
        Ok(logged_on)
    }

    /// Logs off the client at this origin, or else the one that the credentials name.
    async fn unbind(
        &self,
        transaction: &mut Transaction,
        credentials: Option<Credentials<'_>>,
    ) -> Result<(), Denial> {
        let Some(origin) = &transaction.origin else { return Ok(()) };
        let (user, client) = match (self.callers.find(origin).await?, credentials) {
            (Some((caller, _)), _) => (caller.user, String::from(&caller.client)),
            (None, Some(Credentials { token, client })) => {
                (self.authoriser.authorise(token, transaction.trace()).await?.user, client.to_string())
            }
            (None, None) => return Ok(()),
        };
        self.callers.forget(origin);
        transaction.until_answered.push(Box::new(self.notifier.pause(&user)));
        if let Some(ended) =
            self.registrar.log_off(&user, |binding| binding.client == client, transaction.trace()).await?
        {
            self.notifier.notify(&user, NotifyTrigger::LoggedOff(ended.into()));
        }
        Ok(())
    }
}

/// Refuses a log-on with a MIKEY part. That brings the key for signalling protection, which the client would expect.
fn refuse_signalling_key(body: &Body) -> Result<(), Denial> {
    match body.first(media_type::MIKEY) {
        Some(_) => {
            Err(Refusal::EncryptedXml
                .because("MIKEY-SAKKE signalling protection is not supported; turn it off"))
        }
        None => Ok(()),
    }
}

/// Returns `None` when the Contact names no MCData service at all.
fn declared_capabilities(request: &Request) -> Option<Capabilities> {
    let services: Vec<_> =
        request.all("Contact").flat_map(|contact| Service::named_in(&contact).collect::<Vec<_>>()).collect();
    (!services.is_empty()).then(|| Capabilities {
        sds: services.contains(&Service::Sds),
        ip_connectivity: services.contains(&Service::IpConnectivity),
    })
}

fn with_device_count(reply: Reply, logged_on: &LoggedOn) -> Reply {
    match logged_on.client_count {
        ..=1 => reply,
        _ => reply.body(media_type::INFO, Info { multiple_devices: Some(true), ..Info::default() }.encode()),
    }
}

fn seconds_left(binding: &Binding) -> u32 {
    seconds_until(binding.expires_at)
}
