//! SIP and MSRP.

use std::net::SocketAddr;

use mcdata_client::{Error, Handset, HandsetConfig, Message, Received};
use mcdata_sip::{Status, Transport};
use mcdata_wire::{Identity, binary::Disposition};

use super::{Contents, Failure, Move, Seat, Terminal};
use crate::{dice::Dice, rig::Radio, user::World};

const EXPIRES: u32 = 86_400;

pub(crate) struct SipHandset {
    handset: Handset,
    _radio: Option<Radio>,
}

fn failure(error: Error) -> Failure {
    match error {
        Error::Refused(refused) if refused.status == Status::SERVICE_UNAVAILABLE => Failure::NotNow,
        Error::Refused(refused) => Failure::Refused(refused.to_string()),
        _ => Failure::ConnectionLost,
    }
}

/// Where to send, to reach one of the ingress processes.
async fn route(world: &World, side: usize, transport: Transport, dice: Dice) -> (SocketAddr, Option<Radio>) {
    if transport != Transport::Udp {
        return (world.sip[side], None);
    }
    let radio = Radio::start(world.sip[side], world.weather.clone(), dice).await;
    (radio.address, Some(radio))
}

impl Terminal for SipHandset {
    type Letter = Received;

    async fn log_on(seat: &Seat, world: &World, side: usize, dice: Dice) -> Option<Self> {
        let (server, radio) = route(world, side, seat.config.transport, dice).await;
        let handset = Handset::connect(HandsetConfig { server, ..seat.config.clone() }).await.ok()?;
        handset.answer_by_itself(false);
        handset.register(Some(&seat.token), EXPIRES).await.ok()?;
        Some(Self { handset, _radio: radio })
    }

    async fn move_to(&self, seat: &Seat, world: &World, to: Move, dice: Dice) -> Result<Self, Failure> {
        let (server, radio) = route(world, to.side, to.transport, dice).await;
        let config = HandsetConfig { server, transport: to.transport, ..seat.config.clone() };
        let handset = Handset::resume(config, self.handset.registration()).await.map_err(failure)?;
        handset.answer_by_itself(false);
        handset.register(to.shows_token.then_some(&seat.token), EXPIRES).await.map_err(failure)?;
        Ok(Self { handset, _radio: radio })
    }

    async fn affiliate(&self, group: Identity) -> Option<bool> {
        let wanted = [group];
        Some(self.handset.affiliate(&wanted).await.ok()? == wanted)
    }

    async fn send(&self, message: &Message, on_media_plane: bool) -> Result<(), Failure> {
        if !on_media_plane {
            return self.handset.send(message).await.map(drop).map_err(failure);
        }
        match self.handset.transfer(message, |_| {}).await {
            Ok(_) => Ok(()),
            Err(error @ Error::Request(_)) => Err(failure(error)),
            // A call can fail for its callee or its media, while the SIP connection is sound.
            Err(_) => Err(Failure::NotNow),
        }
    }

    async fn report(&self, letter: &Received) -> Result<(), Failure> {
        self.handset.report(letter, Disposition::Delivered, None).await.map_err(failure)
    }

    async fn next(&self) -> Option<Received> {
        self.handset.receive().await
    }

    fn acknowledge(&self, letter: &mut Received) {
        letter.answer(Status::OK);
    }

    fn contents(letter: &Received) -> Contents {
        let (sds, reports) = (letter.sds(), letter.reports().into_iter());
        Contents {
            sender: letter.info.calling_user.clone().map(Into::into),
            message: sds.as_ref().map(|sds| sds.message),
            wants_report: sds.is_some_and(|sds| sds.report.is_some()),
            reports: reports
                .map(|report| {
                    (report.message, report.sender.filter(|_| report.disposition == Disposition::Delivered))
                })
                .collect(),
        }
    }
}
