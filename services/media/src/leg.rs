//! One client's part in a session, seen through its ingress process.

use mcdata_contracts::SignalStream;
use mcdata_model::Caller;
use mcdata_msrp::ConnectError;
use mcdata_proto::{
    api::Refusal,
    internal::{
        Change, ChangeRequest, Hangup, InBand, InBandResult, LegAddress, MediaEnd, change::Direction,
        signal::Kind,
    },
};
use tokio::sync::mpsc;

use crate::{
    content::{ContentReader, ContentWriter},
    plane::Port,
};

const MAX_UNREAD: usize = 4;

/// Dropping it, and the reader and writer made from it, ends the leg.
pub(crate) struct Leg {
    pub(crate) client: Caller,
    /// Set if the leg follows its client, which can then also offer its media anew.
    pub(crate) address: Option<LegAddress>,
    signals: mpsc::Sender<Kind>,
    control: mpsc::Receiver<Kind>,
    in_band: Option<(mpsc::Receiver<InBand>, mpsc::Receiver<InBandResult>)>,
}

impl Leg {
    pub(crate) fn new(mut stream: SignalStream, client: Caller, address: Option<LegAddress>) -> Self {
        let (to_control, control) = mpsc::channel(MAX_UNREAD);
        let ((to_reader, reader), (to_writer, writer)) =
            (mpsc::channel(MAX_UNREAD), mpsc::channel(MAX_UNREAD));
        let signals = stream.sender();
        tokio::spawn(async move {
            let sort = async {
                while let Some(signal) = stream.next().await {
                    match signal {
                        Kind::InBand(content) => drop(to_reader.send(content).await),
                        Kind::InBandResult(result) => drop(to_writer.try_send(result)),
                        other => drop(to_control.send(other).await),
                    }
                }
            };
            tokio::select! {
                () = sort => {}
                () = to_control.closed() => {}
            }
        });
        Self { client, address, signals, control, in_band: Some((reader, writer)) }
    }

    pub(crate) async fn send(&self, signal: Kind) {
        let _ = self.signals.send(signal).await;
    }

    /// The next signal that is not content, or how the client left.
    pub(crate) async fn next(&mut self) -> Result<Kind, Hangup> {
        match self.control.recv().await {
            Some(Kind::Hangup(hangup)) => Err(hangup),
            Some(signal) => Ok(signal),
            None => Err(Hangup::new(430, "the other end was lost")),
        }
    }

    /// For a leg whose priority cannot change: the client's next offer of media, or how it left.
    pub(crate) async fn next_offer(&mut self) -> Result<MediaEnd, Hangup> {
        loop {
            match self.next().await? {
                Kind::Change(Change {
                    direction: Some(Direction::Request(ChangeRequest { facts: None, media: Some(offer), .. })),
                }) => return Ok(offer),
                Kind::Change(_) => self.refuse_change("only an SDS session can change its priority").await,
                _ => {}
            }
        }
    }

    /// For a leg that nothing can change.
    pub(crate) async fn left(&mut self) -> Hangup {
        loop {
            match self.next_offer().await {
                Ok(_) => self.refuse_change("this media cannot be changed").await,
                Err(hangup) => return hangup,
            }
        }
    }

    pub(crate) async fn refuse_change(&self, why: impl ToString) {
        self.send(Kind::answer(Refusal::MediaNotAcceptable.because(why))).await;
    }

    pub(crate) async fn hang_up(self, hangup: Hangup) {
        self.send(Kind::Hangup(hangup)).await;
    }

    pub(crate) fn connect(
        &mut self,
        port: Port,
    ) -> impl Future<Output = Result<(ContentWriter, ContentReader), ConnectError>> + use<> {
        let (signals, in_band) = (self.signals.clone(), self.in_band.take());
        async move {
            match (port, in_band) {
                (Port::Msrp(port), _) => port.connect().await,
                (Port::InBand, Some((arrivals, results))) => Ok((
                    ContentWriter::InBand { signals: signals.clone(), results, sent: 0 },
                    ContentReader::InBand { signals, arrivals },
                )),
                (Port::InBand, None) => Err(ConnectError::Timeout),
            }
        }
    }
}
