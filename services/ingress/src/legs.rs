//! What the legs of sessions have in common at either door, and the way to the media service.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::{SignalStream, keys};
use mcdata_platform::{
    Outage,
    rpc::{Address, Channel, MAX_MESSAGE_BYTES},
    telemetry::Gauge,
};
use mcdata_proto::{
    Timestamp,
    api::Denial,
    internal::{
        Binding, Call, Caller, CarryRequest, Handover, Hangup, OpenRequest, Particulars, carry_request::What,
        media_service_client::MediaServiceClient, signal::Kind,
    },
};
use quick_cache::sync::Cache;
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::{Ingress, delivery::Outgoing};

const MAX_PROCESSES: usize = 1024;
/// How soon a session ends after its client's binding has.
pub(crate) const BINDING_CHECK_INTERVAL: Duration = Duration::from_secs(3);
const FIRST_SIGNAL_TIMEOUT: Duration = Duration::from_secs(5);
const LEAST_TIME_LIMIT_SECONDS: u32 = 60;
const MAX_PARTICULAR_BYTES: usize = 8192;

pub(crate) type MediaClient = MediaServiceClient<Channel>;

pub(crate) struct MediaPool {
    any: MediaClient,
    any_address: Address,
    by_address: Cache<String, MediaClient>,
}

fn connect(address: &Address) -> MediaClient {
    MediaServiceClient::new(address.channel()).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

impl MediaPool {
    pub(crate) fn new(any: &Address) -> Self {
        Self { any: connect(any), any_address: any.clone(), by_address: Cache::new(MAX_PROCESSES) }
    }

    pub(crate) fn process(&self, address: &str) -> Option<MediaClient> {
        self.by_address
            .get_or_insert_with(address, || {
                self.any_address.sibling(address).map(|address| connect(&address))
            })
            .ok()
    }

    pub(crate) async fn open(&self, call: Call) -> Result<SignalStream, Outage> {
        let mut media = self.any.clone();
        Ok(SignalStream::dial(
            Kind::Call(call),
            |signal| OpenRequest { signal },
            move |requests| async move { media.open(requests).await },
            |response| response.signal,
        )
        .await?)
    }
}

/// Counts something for as long as it lives.
pub(crate) struct Counted(Gauge);

impl Counted {
    pub(crate) fn new(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

pub(crate) fn media_lost() -> Hangup {
    Hangup::new(503, "the media server was lost")
}

/// TS 23.282 7.14.2.1.1: a time limit is from one minute to unlimited.
pub(crate) fn check_particulars(particulars: Particulars) -> Result<Particulars, Denial> {
    if (1..LEAST_TIME_LIMIT_SECONDS).contains(&particulars.time_limit_seconds) {
        return Err(Denial::invalid("time_limit_seconds", "must be at least 60"));
    }
    let texts = [
        ("application_data", &particulars.application_data),
        ("establishment_reason", &particulars.establishment_reason),
        ("key_management", &particulars.key_management),
    ];
    let too_long =
        texts.into_iter().find_map(|(field, text)| (text.len() > MAX_PARTICULAR_BYTES).then_some(field));
    match too_long {
        Some(field) => Err(Denial::invalid(field, format!("must be at most {MAX_PARTICULAR_BYTES} bytes"))),
        None => Ok(particulars),
    }
}

impl Ingress {
    pub(crate) fn count_leg(&self) -> Counted {
        Counted::new(&self.metrics.legs)
    }

    pub(crate) fn on_invitation(self: &Arc<Self>, mut line: SignalStream) {
        let ingress = self.clone();
        self.sip.track(async move {
            if let Ok(Some(Kind::Invitation(invitation))) = timeout(FIRST_SIGNAL_TIMEOUT, line.next()).await {
                match invitation.binding.as_ref().is_some_and(Binding::speaks_sip) {
                    true => ingress.invite_by_sip(invitation, line).await,
                    false => ingress.invite_by_api(invitation, line).await,
                }
            }
        });
    }

    /// Resolves when something other than the client or its session ends a leg.
    pub(crate) async fn leg_must_end(&self, client: &Caller) -> Hangup {
        let key = keys::ingress::bindings(&client.user);
        let logged_off = async {
            // An outage of the store ends no session.
            loop {
                sleep(BINDING_CHECK_INTERVAL).await;
                if self
                    .store
                    .read(&key)
                    .await
                    .is_ok_and(|bindings| bindings.of_caller(client, Timestamp::now()).is_none())
                {
                    return;
                }
            }
        };
        let stopping = async {
            self.stop.cancelled().await;
            // The leg may be carrying a letter.
            self.outboxes.await_last_answers(client.attachment).await;
        };
        tokio::select! {
            () = logged_off => Hangup::new(403, "the user has logged off"),
            () = stopping => Hangup::new(503, "the server is stopping"),
        }
    }

    /// Delivers on the media plane: by the leg that the client already has, or else by a new invitation.
    pub(crate) async fn carry(
        self: Arc<Self>,
        outgoing: Arc<Outgoing>,
        user: String,
        binding: Binding,
    ) -> Handover {
        let ask = async |mut media: MediaClient, what| {
            let request =
                CarryRequest { user: user.clone(), binding: Some(binding.clone()), what: Some(what) };
            let answer = media.carry(request).await?.into_inner().message().await?;
            Ok::<_, Status>(
                answer.map(|answer| answer.handover()).filter(|handover| *handover != Handover::Unspecified),
            )
        };
        let letter = &outgoing.letter;
        if let Some(plane) =
            letter.media_plane().filter(|plane| !plane.transfer_id.is_empty() && !letter.is_redelivery())
            && let Some(holder) = self.media.process(&plane.media)
            && let Ok(Some(handover)) = ask(holder, What::TransferId(plane.transfer_id.clone())).await
        {
            return handover;
        }
        ask(self.media.any.clone(), What::Letter(letter.clone()))
            .await
            .ok()
            .flatten()
            .unwrap_or(Handover::Unreachable)
    }
}
