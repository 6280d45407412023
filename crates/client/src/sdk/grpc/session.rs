//! A Session stream.

use std::{collections::HashMap, sync::Arc, time::Duration};

use mcdata_proto::api::{
    change_result::Problem, session_request::Kind as Request, session_response::Kind as Response, *,
};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Streaming};

use super::{GrpcTransport, outgoing};
use crate::{
    Packets,
    sdk::{
        Error, Message, Result, SessionEvent,
        transport::{Opened, SessionTransport},
    },
};

/// Longer than the server waits for another member.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(40);
const HANGUP_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_UNREAD: usize = 16;
/// What the answer to a change is filed under. A `Say` is numbered from 1.
const CHANGE: u64 = 0;

type Answer = Result<Option<Indicators>>;

#[derive(Default)]
struct Waiters {
    last_number: u64,
    by_number: HashMap<u64, oneshot::Sender<Answer>>,
}

pub(super) struct GrpcSession {
    requests: mpsc::Sender<SessionRequest>,
    waiters: Arc<Mutex<Waiters>>,
    one_change: tokio::sync::Mutex<()>,
    unread: tokio::sync::Mutex<mpsc::Receiver<SessionEvent>>,
    ended: CancellationToken,
    packets: Option<Packets>,
    _reader: JoinSet<()>,
}

impl GrpcSession {
    pub(super) async fn start(
        transport: &GrpcTransport,
        first: Request,
        packets: Option<Packets>,
    ) -> Result<Opened> {
        let (requests, unsent) = outgoing(SessionRequest { kind: Some(first) });
        let mut responses = transport.api.users().session(unsent).await?.into_inner();
        let answer = responses.message().await.map_err(|status| {
            if status.code() == Code::NotFound && Denial::of(&status).is_none() {
                Error::Withdrawn
            } else {
                status.into()
            }
        })?;
        let established = match answer.and_then(|response| response.kind) {
            Some(Response::Established(established)) => established,
            Some(Response::Redirect(holder)) => return Ok(Opened::Redirected(holder)),
            Some(Response::Rejected(rejected)) => return Err(Error::Rejected(rejected)),
            _ => return Err(Error::Ended),
        };
        if let Some((packets, relay)) = packets.as_ref().zip(established.tunnel.as_ref()) {
            let address = relay
                .address
                .parse()
                .map_err(|_| Error::Other("the relay's address cannot be read".into()))?;
            packets.connect(address, relay.source_port as u16);
        }
        let (waiters, (events, unread), ended, mut reader) = (
            Arc::<Mutex<Waiters>>::default(),
            mpsc::channel(MAX_UNREAD),
            CancellationToken::new(),
            JoinSet::new(),
        );
        let origin = Origin {
            group: established.group.clone(),
            recipient: transport.settings.user.clone(),
            ..Origin::default()
        };
        reader.spawn(
            Reader {
                origin,
                requests: requests.clone(),
                waiters: waiters.clone(),
                events,
                ended: ended.clone(),
            }
            .run(responses),
        );
        Ok(Opened::Open(
            established.into(),
            Box::new(Self {
                requests,
                waiters,
                one_change: ().into(),
                unread: unread.into(),
                ended,
                packets,
                _reader: reader,
            }),
        ))
    }

    async fn ask(&self, number: u64, request: Request) -> Answer {
        let (waiter, answer) = oneshot::channel();
        {
            let waiters = &mut self.waiters.lock().by_number;
            waiters.retain(|_, waiter| !waiter.is_closed());
            waiters.insert(number, waiter);
        }
        let exchange = async {
            self.requests.send(SessionRequest { kind: Some(request) }).await.map_err(|_| Error::Ended)?;
            answer.await.map_err(|_| Error::Ended)?
        };
        tokio::select! {
            biased;
            answer = timeout(ANSWER_TIMEOUT, exchange) => answer.map_err(|_| Error::Connection("the server did not answer".into()))?,
            () = self.ended.cancelled() => Err(Error::Ended),
        }
    }
}

#[tonic::async_trait]
impl SessionTransport for GrpcSession {
    async fn say(&self, sender_alias: String, content: say::Content) -> Result<()> {
        let number = {
            let mut waiters = self.waiters.lock();
            waiters.last_number += 1;
            waiters.last_number
        };
        self.ask(number, Request::Say(Say { number, sender_alias, content: Some(content) })).await.map(drop)
    }

    async fn change(&self, change: Change) -> Answer {
        let _only_one = self.one_change.lock().await;
        self.ask(CHANGE, Request::Change(change)).await
    }

    async fn next(&self) -> SessionEvent {
        self.unread.lock().await.recv().await.unwrap_or(SessionEvent::Ended(Hangup::default()))
    }

    async fn hang_up(&self) {
        let hang_up = async {
            let _ = self
                .requests
                .send(SessionRequest {
                    kind: Some(Request::Hangup(Hangup { cause: 200, text: String::new() })),
                })
                .await;
            self.ended.cancelled().await;
        };
        let _ = timeout(HANGUP_TIMEOUT, hang_up).await;
    }

    fn packets(&self) -> Option<&Packets> {
        self.packets.as_ref()
    }
}

struct Reader {
    origin: Origin,
    requests: mpsc::Sender<SessionRequest>,
    waiters: Arc<Mutex<Waiters>>,
    events: mpsc::Sender<SessionEvent>,
    ended: CancellationToken,
}

impl Reader {
    async fn run(self, mut responses: Streaming<SessionResponse>) {
        let hangup = loop {
            match responses.message().await {
                Ok(Some(SessionResponse { kind: Some(Response::Ended(hangup)) })) => break hangup,
                Ok(Some(response)) => self.hear(response.kind).await,
                Ok(None) | Err(_) => {
                    break Hangup { cause: 503, text: "the connection to the server was lost".into() };
                }
            }
        };
        self.ended.cancel();
        let _ = self.events.send(SessionEvent::Ended(hangup)).await;
    }

    async fn hear(&self, response: Option<Response>) {
        let event = match response {
            Some(Response::Heard(Heard {
                sender,
                sender_alias,
                content: Some(heard::Content::Data(data)),
            })) => SessionEvent::Message(Message {
                origin: Origin { sender, sender_alias, ..self.origin.clone() },
                data,
            }),
            Some(Response::Heard(Heard { content: Some(heard::Content::Report(report)), .. })) => {
                SessionEvent::Report(report)
            }
            Some(Response::Changed(changed)) => {
                let _ = self
                    .requests
                    .send(SessionRequest { kind: Some(Request::ChangeAnswer(ChangeAnswer::default())) })
                    .await;
                SessionEvent::Changed(changed)
            }
            Some(Response::SayResult(SayResult { number, denial })) => {
                return self.answer(number, denial.map_or(Ok(None), |denial| Err(denial.into())));
            }
            Some(Response::ChangeResult(result)) => {
                return self.answer(
                    CHANGE,
                    match result.problem {
                        None => Ok(None),
                        Some(Problem::Correction(in_force)) => Ok(Some(in_force)),
                        Some(Problem::Denial(denial)) => Err(denial.into()),
                        Some(Problem::Rejected(rejected)) => Err(Error::Rejected(rejected)),
                    },
                );
            }
            _ => return,
        };
        let _ = self.events.send(event).await;
    }

    fn answer(&self, number: u64, answer: Answer) {
        if let Some(waiter) = self.waiters.lock().by_number.remove(&number) {
            let _ = waiter.send(answer);
        }
    }
}
