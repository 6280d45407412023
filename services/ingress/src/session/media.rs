//! The clients of the media service.

use mcdata_contracts::SignalStream;
use mcdata_model::{Binding, DeliveryResult, Letter, UserId};
use mcdata_platform::{
    Outage,
    rpc::{Address, Channel, MAX_MESSAGE_BYTES},
};
use mcdata_proto::internal::{
    Call, CarryRequest, Hangup, LegAddress, LegClaim, OpenRequest, carry_request::What,
    media_service_client::MediaServiceClient, signal::Kind,
};
use quick_cache::sync::Cache;
use tonic::Status;

const MAX_PROCESSES: usize = 1024;

pub(crate) type MediaClient = MediaServiceClient<Channel>;

/// Reaches any media process, or the one at an address.
pub(crate) struct MediaPool {
    any: MediaClient,
    any_address: Address,
    by_address: Cache<String, MediaClient>,
}

fn connect(address: &Address) -> MediaClient {
    MediaServiceClient::new(address.channel()).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

async fn open_leg(mut media: MediaClient, first: Kind) -> Result<SignalStream, Status> {
    SignalStream::dial(
        first,
        |signal| OpenRequest { signal },
        move |requests| async move { media.open(requests).await },
        |response| response.signal,
    )
    .await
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
        Ok(open_leg(self.any.clone(), Kind::Call(call)).await?)
    }

    /// Asks for a leg that another ingress process has held, for a request with this CSeq.
    pub(crate) async fn claim(&self, leg: LegAddress, cseq: u32) -> Result<SignalStream, Outage> {
        let media = self.process(&leg.media).ok_or_else(|| Status::internal("bad media address"))?;
        Ok(open_leg(media, Kind::Claim(LegClaim { leg: leg.id, cseq })).await?)
    }

    /// Delivers on the media plane: by the leg that the client already has, or else by a new invitation.
    pub(crate) async fn carry(&self, letter: &Letter, user: &UserId, binding: &Binding) -> DeliveryResult {
        let ask = async |mut media: MediaClient, what| {
            let request =
                CarryRequest { user: user.into(), binding: Some(binding.clone()), what: Some(what) };
            let answer = media.carry(request).await?.into_inner().message().await?;
            Ok::<_, Status>(
                answer
                    .map(|answer| DeliveryResult::from(answer.handover()))
                    .filter(|result| *result != DeliveryResult::Unanswered),
            )
        };

        if let Some(plane) =
            letter.media_plane().filter(|plane| !plane.transfer_id.is_empty() && !letter.is_redelivery())
            && let Some(holder) = self.process(&plane.media)
            && let Ok(Some(result)) = ask(holder, What::TransferId(plane.transfer_id.clone())).await
        {
            return result;
        }
        ask(self.any.clone(), What::Letter(letter.into()))
            .await
            .ok()
            .flatten()
            .unwrap_or(DeliveryResult::Unreachable)
    }
}

pub(crate) fn media_lost() -> Hangup {
    Hangup::new(503, "the media server was lost")
}
