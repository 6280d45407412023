//! Logging on by REGISTER, and by PUBLISH of poc-settings (TS 24.282 7.3).

use std::sync::Arc;

use mcdata_model::{Binding, Timestamp};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_sip::{Flow, Reply, Status, random_token};
use mcdata_wire::{
    ClientId, FOREVER, media_type,
    multipart::Body,
    xml::{Info, PocSettings},
};

use super::{
    body::{check_is_own, lifetime, read_body, seconds_until},
    callers::Callers,
    core,
    notify::{Notifier, NotifyTrigger},
    origin::Origin,
    refusal::{malformed, xml_fault},
    register,
    transaction::Transaction,
};
use crate::{
    delivery::Delivery,
    registration::{Answer, Authoriser, Event, Fault, Moment, Registrar, SipRegistrar, Standing, extend},
};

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

/// Sends again what a client has left unanswered when it is dropped, which is after the answer to its REGISTER.
struct Retransmission(Flow);

impl Drop for Retransmission {
    fn drop(&mut self) {
        self.0.retransmit();
    }
}

/// Turns REGISTER and PUBLISH into calls on the registrar.
pub(crate) struct LogOnHandler {
    registrar: Arc<Registrar>,
    sip_registrar: Arc<SipRegistrar>,
    authoriser: Arc<Authoriser>,
    callers: Arc<Callers>,
    delivery: Arc<Delivery>,
    notifier: Arc<Notifier>,
}

impl LogOnHandler {
    pub(crate) fn new(
        registrar: &Arc<Registrar>,
        sip_registrar: &Arc<SipRegistrar>,
        authoriser: &Arc<Authoriser>,
        callers: &Arc<Callers>,
        delivery: &Arc<Delivery>,
        notifier: &Arc<Notifier>,
    ) -> Self {
        Self {
            registrar: registrar.clone(),
            sip_registrar: sip_registrar.clone(),
            authoriser: authoriser.clone(),
            callers: callers.clone(),
            delivery: delivery.clone(),
            notifier: notifier.clone(),
        }
    }

    pub(super) async fn on_register(&self, transaction: &mut Transaction) -> Result<Reply, Denial> {
        let request = &transaction.request;
        let is_third_party = transaction.origin.as_ref().is_some_and(Origin::is_behind_core);
        let enclosed = if is_third_party { core::enclosed_register(request)? } else { None };
        let (body, info) = read_body(enclosed.as_ref().unwrap_or(request))?;
        refuse_signalling_key(&body)?;
        let credentials = Credentials::of(&info)?;
        let (register, path) = match is_third_party {
            true => {
                (register::read_third_party(request, enclosed.as_ref(), credentials.is_some())?, Vec::new())
            }
            false => (register::read_own(request, credentials.is_some())?, register::path_of(request)?),
        };
        let wish = register.wish.clone();
        let answer = match self.apply(transaction, Event::Register(register), path, credentials).await? {
            Ok(answer) => answer,
            Err(fault) => return refusal_of(fault),
        };
        let Transaction { request, flow, .. } = transaction;
        let reply = match is_third_party {
            true => register::accept_third_party(request, &answer),
            false => register::accept_own(request, flow, &wish, &answer),
        };
        Ok(if info.access_token.is_some() { with_device_count(reply, &answer) } else { reply })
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
                match self.apply(transaction, Event::LogOff, Vec::new(), credentials).await? {
                    Ok(_) => Ok(reply.header("Expires", 0)),
                    Err(fault) => refusal_of(fault),
                }
            }
            (credentials @ Some(_), _) => {
                let event = Event::LogOn { lifetime: lifetime(asked), settings_tag: tag };
                match self.apply(transaction, event, Vec::new(), credentials).await? {
                    Ok(answer) => {
                        let granted =
                            answer.standing.logged_on().map_or(0, |(_, binding)| seconds_left(binding));
                        Ok(with_device_count(reply.header("Expires", granted), &answer))
                    }
                    Err(fault) => refusal_of(fault),
                }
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

    /// Has the registrar apply a request, and tells whoever must know of the result.
    async fn apply(
        &self,
        transaction: &mut Transaction,
        event: Event,
        path: Vec<String>,
        credentials: Option<Credentials<'_>>,
    ) -> Result<Result<Answer, Fault>, Denial> {
        let Transaction { request, flow, origin, span, until_answered, .. } = transaction;
        let arrival =
            origin.as_ref().and_then(|origin| origin.arrival(self.sip_registrar.address(), Some(request)));
        let (origin, mut arrival) = origin
            .as_ref()
            .zip(arrival)
            .ok_or_else(|| malformed("the public identity is not a sip: or tel: URI"))?;
        arrival.flow.path = path;
        let (moment, trace) = (Moment::now(), span.traceparent());
        let lookup = self.sip_registrar.look_up(&arrival, &event, &moment).await?;
        // A handset may refuse what arrives before the answer to its log-on.
        until_answered.push(Box::new(self.delivery.pause(moment.attachment())));

        // A client can log off, or ask what it has registered, even when its token has expired.
        let mut answer = None;
        if credentials.is_none() || !event.may_log_on() {
            until_answered.extend(lookup.users().iter().map(|user| Box::new(self.notifier.pause(user)) as _));
            answer = lookup.without_token().await?;
        }
        if let (None, Some(Credentials { token, client })) = (&answer, credentials) {
            let authorisation = self.authoriser.authorise(token, trace).await?;
            until_answered.push(Box::new(self.notifier.pause(&authorisation.user)));
            answer = lookup.with_token(&authorisation, client.as_str()).await?;
            if matches!(answer, Some(Ok(_))) {
                flow.carries_user(authorisation.may_be_urgent);
            }
        }
        let answer = match answer {
            Some(answer) => answer,
            None => lookup.unauthorised().await?,
        };

        let Ok(Answer { standing, .. }) = &answer else { return Ok(answer) };
        self.callers.note(origin, standing);
        match standing {
            Standing::Reached(caller, _) => {
                until_answered
                    .extend(origin.own_flow().map(|flow| Box::new(Retransmission(flow.clone())) as _));
                self.registrar.announce_change(&caller.user, trace).await;
            }
            Standing::LoggedOff(caller, ended) => {
                self.registrar.announce_change(&caller.user, trace).await;
                self.notifier.notify(&caller.user, NotifyTrigger::LoggedOff(ended.clone().into()));
            }
            Standing::OnOwnFlow(..) | Standing::Elsewhere(..) | Standing::Unauthorised => {}
        }
        Ok(answer)
    }
}

fn refusal_of(fault: Fault) -> Result<Reply, Denial> {
    match fault {
        // This is the answer that RFC 3261 10.3 step 7 gives.
        Fault::Overtaken => Ok(Reply::new(Status::SERVER_ERROR)
            .warning("mcdata", "a REGISTER with this Call-ID and a CSeq as high has come before")),
        Fault::MustLogOn => Err(Refusal::NotLoggedOn.because("log on again, with an access token")),
        Fault::TooManyClients => Err(Refusal::TooManyClients.into()),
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

fn with_device_count(reply: Reply, answer: &Answer) -> Reply {
    match answer.standing.logged_on().map_or(0, |_| answer.client_count) {
        ..=1 => reply,
        _ => reply.body(media_type::INFO, Info { multiple_devices: Some(true), ..Info::default() }.encode()),
    }
}

fn seconds_left(binding: &Binding) -> u32 {
    seconds_until(binding.expires_at)
}
