//! Short data and reports to and from one client, over MSRP or as signals.

use std::time::Duration;

use bytes::Bytes;
use mcdata_model::{AliasId, Letter, Procedure, Proposal, Sds, UserId};
use mcdata_msrp::{Event, Message, SendError};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{InBand, InBandResult, signal::Kind},
};
use mcdata_wire::{
    Identity, media_type,
    msrp::{SENDER, SENDER_ALIAS},
    multipart::{Body, Part},
};
use tokio::{
    sync::{SetOnce, mpsc},
    time::timeout,
};

const IN_BAND_TIMEOUT: Duration = Duration::from_secs(30);

/// What a client has sent.
pub(crate) enum Inbound {
    /// See `mcdata_msrp::Event`.
    Partial(Event),
    Whole(Box<InboundMessage>),
}

/// A whole message from a client, which has yet to be answered.
pub(crate) struct InboundMessage {
    /// Short data or a report.
    pub(crate) proposal: Proposal,
    /// Whom an MSRP header says that it is from.
    pub(crate) named_sender: Option<UserId>,
    /// The MSRP message that held all of it, with its ID.
    pub(crate) as_sent: Option<(String, Bytes)>,
    pub(crate) reply: Reply,
}

/// The way to answer one message.
pub(crate) enum Reply {
    Msrp(mcdata_msrp::Responder),
    InBand(mpsc::Sender<Kind>, u64),
}

impl Reply {
    pub(crate) async fn send(self, outcome: Result<(), Denial>) {
        match (self, outcome) {
            (Self::InBand(signals, number), outcome) => {
                drop(signals.send(Kind::InBandResult(InBandResult { number, denial: outcome.err() })).await)
            }
            (Self::Msrp(responder), Ok(())) => responder.send(200, "OK"),
            (Self::Msrp(responder), Err(denial)) => {
                let status = match denial.reason() {
                    Refusal::Malformed => 400,
                    Refusal::Unavailable => 408,
                    _ => 403,
                };
                responder.send(status, &denial.to_string());
            }
        }
    }
}

/// Reads one client's messages.
pub(crate) enum ContentReader {
    /// Signalling and payload may come as two messages, of which `half` is the first.
    Msrp {
        receiver: mcdata_msrp::Receiver,
        half: Option<Part>,
    },
    InBand {
        signals: mpsc::Sender<Kind>,
        arrivals: mpsc::Receiver<InBand>,
    },
}

impl ContentReader {
    pub(crate) fn msrp(receiver: mcdata_msrp::Receiver) -> Self {
        Self::Msrp { receiver, half: None }
    }

    /// For a reader that has no use for part of a message.
    pub(crate) fn skip_progress(&self) {
        if let Self::Msrp { receiver, .. } = self {
            receiver.skip_progress();
        }
    }

    /// Answers by itself what cannot be understood. `None` once the client's connection has gone.
    pub(crate) async fn next(&mut self) -> Option<Inbound> {
        loop {
            let mut named_sender = None;
            let (outcome, as_sent, reply) = match self {
                Self::InBand { signals, arrivals } => {
                    let InBand { number, signalling, payload, sender_alias, .. } = arrivals.recv().await?;
                    let proposal = Proposal::from_parts(
                        Some(&signalling),
                        Some(&payload).filter(|payload| !payload.is_empty()),
                    );
                    (
                        proposal.map(|proposal| Some(proposal.under_alias(AliasId::non_empty(sender_alias)))),
                        None,
                        Reply::InBand(signals.clone(), number),
                    )
                }
                Self::Msrp { receiver, half } => match receiver.next().await? {
                    Event::Message(Message { id, content_type, body, responder }) => {
                        let [sender, alias] = [SENDER, SENDER_ALIAS].map(|name| {
                            let identity =
                                responder.header(name).and_then(|value| value.parse::<Identity>().ok());
                            identity.map(String::from)
                        });
                        named_sender = sender.map(UserId::new);
                        let is_all =
                            half.is_none() && content_type.to_ascii_lowercase().starts_with("multipart/");
                        let proposal = join_halves(half, &content_type, &body)
                            .map(|whole| Some(whole?.under_alias(alias.map(AliasId::new))));
                        (proposal, is_all.then_some((id, body)), Reply::Msrp(responder))
                    }
                    partial => return Some(Inbound::Partial(partial)),
                },
            };
            match outcome {
                Ok(Some(proposal)) => {
                    return Some(Inbound::Whole(
                        InboundMessage { proposal, named_sender, as_sent, reply }.into(),
                    ));
                }
                incomplete => reply.send(incomplete.map(drop)).await,
            }
        }
    }
}

/// `None` while only one part of short data has come.
fn join_halves(
    half: &mut Option<Part>,
    content_type: &str,
    bytes: &Bytes,
) -> Result<Option<Proposal>, Denial> {
    let mut body =
        Body::parse(Some(content_type), bytes).map_err(|error| Refusal::Malformed.because(error))?;
    body.0.retain(|part| [media_type::SIGNALLING, media_type::PAYLOAD].contains(&part.media_type.as_str()));
    if body.0.is_empty()
        || body.all(media_type::SIGNALLING).count() > 1
        || body.all(media_type::PAYLOAD).count() > 1
    {
        return Err(Refusal::Malformed.because("expected one signalling part, one payload part, or both"));
    }
    let read = |body: &Body| {
        Proposal::from_parts(body.first(media_type::SIGNALLING), body.first(media_type::PAYLOAD))
    };
    let alone = read(&body)?;
    if !alone.request.content.parts_missing || alone.request.procedure == Procedure::Report {
        return Ok(Some(alone));
    }
    body.0.extend(half.take());
    let accepted_leg = read(&body)?;
    if accepted_leg.request.content.parts_missing {
        *half = body.0.into_iter().next();
        return Ok(None);
    }
    Ok(Some(accepted_leg))
}

/// A message for clients. The MSRP body is made once for all of them.
pub(crate) struct OutboundMessage {
    pub(crate) in_band: InBand,
    pub(crate) content_type: String,
    pub(crate) body: Bytes,
    /// The answer of the first member that it is sent to.
    pub(crate) first_answer: SetOnce<Result<(), SendError>>,
    /// A session's message as a standalone one, for a member that loses its call before it has had it.
    pub(crate) standalone: Option<Letter>,
}

impl OutboundMessage {
    pub(crate) fn new(
        Sds { signalling, payload, .. }: &Sds,
        sender: Option<&UserId>,
        sender_alias: Option<&AliasId>,
    ) -> Self {
        let parts = [
            Part::new(media_type::SIGNALLING, signalling.clone()),
            Part::new(media_type::PAYLOAD, payload.clone()),
        ];
        let boundary = uuid::Uuid::new_v4().simple().to_string();
        let (content_type, body) =
            Body(parts.into_iter().filter(|part| !part.content.is_empty()).collect()).encode(&boundary);
        let in_band = InBand {
            number: 0,
            signalling: signalling.clone(),
            payload: payload.clone(),
            sender: sender.map(Into::into).unwrap_or_default(),
            sender_alias: sender_alias.map(Into::into).unwrap_or_default(),
        };
        Self { in_band, content_type, body, first_answer: SetOnce::new(), standalone: None }
    }
}

/// Sends messages to one client.
pub(crate) enum ContentWriter {
    Msrp(mcdata_msrp::Sender),
    InBand { signals: mpsc::Sender<Kind>, results: mpsc::Receiver<InBandResult>, sent: u64 },
}

impl ContentWriter {
    /// Resolves when the client has answered.
    pub(crate) async fn send(&mut self, message: &OutboundMessage) -> Result<(), SendError> {
        match self {
            Self::Msrp(sender) => {
                let names =
                    [(SENDER, &message.in_band.sender), (SENDER_ALIAS, &message.in_band.sender_alias)];
                let headers = names
                    .into_iter()
                    .filter(|(_, value)| !value.is_empty())
                    .map(|(name, value)| (name, value.clone()));
                sender.send(&message.content_type, message.body.clone(), headers.collect()).await
            }
            Self::InBand { signals, results, sent } => {
                *sent += 1;
                let exchange = async {
                    signals
                        .send(Kind::InBand(InBand { number: *sent, ..message.in_band.clone() }))
                        .await
                        .ok()?;
                    loop {
                        let result = results.recv().await?;
                        if result.number == *sent {
                            return Some(result.denial);
                        }
                    }
                };
                match timeout(IN_BAND_TIMEOUT, exchange)
                    .await
                    .map_err(|_| SendError::Timeout)?
                    .ok_or(SendError::Closed)?
                {
                    Some(denial) => Err(SendError::Refused { status: 403, comment: denial.to_string() }),
                    None => Ok(()),
                }
            }
        }
    }
}
