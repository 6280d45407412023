//! One client's part in a session, seen through its ingress process.

use mcdata_contracts::SignalStream;
use mcdata_model::Caller;
use mcdata_msrp::ConnectError;
use mcdata_proto::internal::{Hangup, InBand, InBandResult, signal::Kind};
use tokio::sync::mpsc;

use crate::{
    content::{ContentReader, ContentWriter},
    plane::Port,
};

const MAX_UNREAD: usize = 4;

/// Dropping it, and the reader and writer made from it, ends the leg.
pub(crate) struct Leg {
    pub(crate) client: Caller,
    signals: mpsc::Sender<Kind>,
    control: mpsc::Receiver<Kind>,
    in_band: Option<(mpsc::Receiver<InBand>, mpsc::Receiver<InBandResult>)>,
}

impl Leg {
    pub(crate) fn new(mut stream: SignalStream, client: Caller) -> Self {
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
        Self { client, signals, control, in_band: Some((reader, writer)) }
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

    /// For a leg that nothing can change.
    pub(crate) async fn left(&mut self) -> Hangup {
        loop {
            match self.next().await {
                Ok(Kind::Change(_)) => {
                    let fixed = mcdata_proto::api::Refusal::MediaNotAcceptable
                        .because("only an SDS session can change its priority");
                    self.send(Kind::answer(fixed)).await;
                }
                Ok(_) => {}
                Err(hangup) => return hangup,
            }
        }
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
                (Port::Msrp(agreed), _) => {
                    let (channel, path, dial) = *agreed;
                    let (sender, receiver) = channel.start(path, dial).await?;
                    Ok((ContentWriter::Msrp(sender), ContentReader::msrp(receiver)))
                }
                (Port::InBand, Some((arrivals, results))) => Ok((
                    ContentWriter::InBand { signals: signals.clone(), results, sent: 0 },
                    ContentReader::InBand { signals, arrivals },
                )),
                (Port::InBand, None) => Err(ConnectError::Timeout),
            }
        }
    }
}
