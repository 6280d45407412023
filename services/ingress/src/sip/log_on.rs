//! Logging on by REGISTER, and by PUBLISH of poc-settings (TS 24.282 7.3).

use std::{sync::Arc, time::Duration};

use mcdata_contracts::OrUnavailable;
use mcdata_proto::{
    Timestamp,
    api::{Denial, Refusal},
    internal::{Binding, Capabilities, SipContact, binding::Door},
    nonce,
};
use mcdata_sip::{Reply, Request, Status, random_token};
use mcdata_wire::{
    ClientId, FOREVER, Service, media_type,
    multipart::Body,
    xml::{Info, PocSettings},
};

use super::{Exchange, Occasion, Origin, core, malformed, publish::check_is_own, read_body, xml_fault};
use crate::{
    Ingress,
    bindings::{LoggedOn, extend},
};

const DEFAULT_REGISTER_EXPIRES: u32 = 3600;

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

impl Ingress {
    pub(super) async fn on_register(self: &Arc<Self>, exchange: &mut Exchange) -> Result<Reply, Denial> {
        let is_third_party = exchange.origin.as_ref().is_some_and(Origin::is_behind_core);
        let enclosed = if is_third_party { core::enclosed_register(&exchange.request)? } else { None };
        let clients_own = enclosed.as_ref().unwrap_or(&exchange.request);
        let (body, info) = read_body(clients_own)?;
        refuse_signalling_key(&body)?;
        let contact = exchange.request.addresses("Contact").into_iter().next();
        let asked = contact.as_ref().and_then(|contact| contact.expires).or(exchange.request.expires());
        let asked = asked.unwrap_or(DEFAULT_REGISTER_EXPIRES);
        let capabilities = declared_capabilities(clients_own);
        // The core's own Contact says nothing of the client's feature tags.
        let shows_tags = !is_third_party || enclosed.is_some() || capabilities.is_some();
        let mut reply = Reply::new(Status::OK);
        let granted = match Credentials::of(&info)? {
            credentials if asked == 0 => self.leave(exchange, credentials).await.map(|()| 0)?,
            Some(credentials) => {
                let logged_on = self.enter(exchange, credentials, capabilities, "", asked).await?;
                reply = with_device_count(reply, &logged_on);
                seconds_left(&logged_on.binding)
            }
            None if contact.is_some() => {
                self.register_without_token(exchange, capabilities, shows_tags, asked).await?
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
        self: &Arc<Self>,
        exchange: &mut Exchange,
        capabilities: Option<Capabilities>,
        shows_tags: bool,
        asked: u32,
    ) -> Result<u32, Denial> {
        let Some(origin) = exchange.origin.clone() else { return Ok(asked) };
        match (self.find_caller(&origin).await?, capabilities) {
            (None, Some(capabilities)) => self.sip.registrations.insert(origin, capabilities),
            (None, None) => {}
            // The client has taken its MCData feature tags away (7.2.1 note 1).
            (Some((_, binding)), None) if shows_tags && binding.capabilities.is_some() => {
                self.leave(exchange, None).await?
            }
            (Some((caller, _)), _) => {
                let heard = origin.contact(&exchange.request, &exchange.flow);
                let refresh = |binding: &mut Binding| {
                    binding.capabilities = capabilities.or(binding.capabilities);
                    if let Some(contact) = binding.sip_mut().filter(|contact| contact.is_behind_core()) {
                        let SipContact { transport, remote_address, connection, core, .. } = heard.clone();
                        *contact =
                            SipContact { transport, remote_address, connection, core, ..contact.clone() };
                        binding.ingress.clone_from(&self.address);
                    }
                    extend(binding, lifetime(asked), Timestamp::now());
                };
                return Ok(seconds_left(&self.edit_binding(&caller, refresh).await?));
            }
        }
        Ok(asked)
    }

    pub(super) async fn on_settings(self: &Arc<Self>, exchange: &mut Exchange) -> Result<Reply, Denial> {
        let (body, mut info) = read_body(&exchange.request)?;
        refuse_signalling_key(&body)?;
        let settings = body
            .first(media_type::POC_SETTINGS)
            .map(|xml| PocSettings::parse(xml))
            .transpose()
            .map_err(xml_fault)?;
        info.client_id = info.client_id.or(settings.map(|settings| settings.client));
        let (credentials, asked) = (Credentials::of(&info)?, exchange.request.expires().unwrap_or(FOREVER));
        let known = match &exchange.origin {
            Some(origin) => self.find_caller(origin).await?,
            None => None,
        };
        let current_tag = known
            .as_ref()
            .and_then(|(_, binding)| binding.sip())
            .map(|contact| contact.settings_tag.as_str());
        let is_refresh = match exchange.request.header("SIP-If-Match") {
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
                self.leave(exchange, credentials).await.map(|()| reply.header("Expires", 0))
            }
            (Some(credentials), _) => {
                let capabilities =
                    exchange.origin.as_ref().and_then(|origin| self.sip.registrations.get(origin));
                let logged_on = self.enter(exchange, credentials, capabilities, &tag, asked).await?;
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
                Ok(reply
                    .header("Expires", seconds_left(&self.edit_binding(&caller, publish).await?).min(asked)))
            }
        }
    }

    async fn enter(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        credentials: Credentials<'_>,
        capabilities: Option<Capabilities>,
        settings_tag: &str,
        asked: u32,
    ) -> Result<LoggedOn, Denial> {
        let origin = exchange
            .origin
            .clone()
            .ok_or_else(|| malformed("the public identity is not a sip: or tel: URI"))?;
        let authorisation = self.authorise(credentials.token, exchange.trace()).await?;
        // One flow and public identity is one client, so any other that was here has gone.
        if let Some((earlier, _)) = self.find_caller(&origin).await?
            && (earlier.user != authorisation.user || earlier.client != credentials.client.as_str())
        {
            self.log_off(&earlier.user, |binding| binding.attachment == earlier.attachment, exchange.trace())
                .await?;
        }
        let offer = Binding {
            client: credentials.client.to_string(),
            log_on: nonce(),
            attachment: nonce(),
            capabilities,
            door: Some(Door::Sip(SipContact {
                settings_tag: settings_tag.into(),
                ..origin.contact(&exchange.request, &exchange.flow)
            })),
            ..Binding::default()
        };
        exchange.until_answered.push(Box::new((
            self.pause_deliveries(offer.attachment),
            self.pause_notifications(&authorisation.user),
        )));
        let logged_on = self.log_on(&authorisation, offer, lifetime(asked)).await?;
        exchange.flow.vouch();
        exchange.flow.carries_user(authorisation.may_be_urgent);
        self.remember(&origin, &logged_on.caller, &logged_on.binding).await.or_unavailable()?;
        self.tell_services_briefly(&authorisation.user, exchange.trace()).await;
        if logged_on.has_moved {
            self.notify(&authorisation.user, Occasion::Moved { log_on: logged_on.binding.log_on });
        }
        Ok(logged_on)
    }

    /// Logs off the client at this origin, or else the one that the credentials name.
    async fn leave(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        credentials: Option<Credentials<'_>>,
    ) -> Result<(), Denial> {
        let Some(origin) = &exchange.origin else { return Ok(()) };
        let (user, client) = match (self.find_caller(origin).await?, credentials) {
            (Some((caller, _)), _) => (caller.user, caller.client),
            (None, Some(Credentials { token, client })) => {
                (self.authorise(token, exchange.trace()).await?.user, client.to_string())
            }
            (None, None) => return Ok(()),
        };
        self.sip.callers.remove(origin);
        exchange.until_answered.push(Box::new(self.pause_notifications(&user)));
        if let Some(ended) = self.log_off(&user, |binding| binding.client == client, exchange.trace()).await?
        {
            self.notify(&user, Occasion::LoggedOff(ended.into()));
        }
        Ok(())
    }
}

/// In a log-on, a MIKEY part brings the key for signalling protection, which the client would go on to expect.
fn refuse_signalling_key(body: &Body) -> Result<(), Denial> {
    match body.first(media_type::MIKEY) {
        Some(_) => {
            Err(Refusal::EncryptedXml
                .because("MIKEY-SAKKE signalling protection is not supported; turn it off"))
        }
        None => Ok(()),
    }
}

/// `None` when the Contact names no MCData service at all.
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

pub(super) fn lifetime(expires: u32) -> Duration {
    Duration::from_secs(expires.into())
}

/// Rounded up, so that a client which asked for 60 is told 60.
pub(super) fn seconds_until(end: u64) -> u32 {
    Timestamp::now().until(Timestamp(end)).as_millis().div_ceil(1000).try_into().unwrap_or(FOREVER)
}

fn seconds_left(binding: &Binding) -> u32 {
    seconds_until(binding.expires_at)
}
