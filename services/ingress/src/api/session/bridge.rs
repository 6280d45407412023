//! An established Session stream, joined to its leg at the media service.

use std::time::Duration;

use mcdata_contracts::SignalStream;
use mcdata_model::{AliasId, Caller, Letter, Procedure, Proposal, Service, Timestamp};
use mcdata_proto::{
    Names,
    api::{
        self, ChangeResult, Changed, Denial, Established, Heard, Indicators, Refusal, Report, Say, SayResult,
        SessionRequest, SessionResponse, ShortData, change_result::Problem, heard, say,
        session_request::Kind as Request, session_response::Kind as Response,
    },
    internal::{
        Acceptance, Change, ChangeRequest, Hangup, InBand, InBandResult, Rejection, answer::Outcome,
        change::Direction, signal::Kind,
    },
    parse_uuid,
};
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until, timeout},
};
use tonic::{Status, Streaming};

use crate::{
    api::{fields::required, streams::ResponseSender},
    session::{Legs, change_request, media_lost, unknown_change},
};

const CHANGE_ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const LAST_RESPONSE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REASON_BYTES: usize = 256;

/// A session that has been accepted.
pub(crate) struct Bridge {
    pub(super) stream: SignalStream,
    pub(super) client: Caller,
    pub(super) established: Established,
}

/// What the two directions share.
struct Leg<'a> {
    user: &'a str,
    domain: &'a str,
    established: &'a Established,
    to_media: mpsc::Sender<Kind>,
    to_client: &'a ResponseSender<SessionResponse>,
    changes: Mutex<Changes>,
}

/// The changes of priority that await an answer.
#[derive(Default)]
struct Changes {
    is_own_pending: bool,
    /// By when the client must answer another member's.
    answer_due: Option<Instant>,
}

pub(super) async fn respond(responses: &ResponseSender<SessionResponse>, kind: Response) {
    let _ = responses.send(Ok(SessionResponse { kind: Some(kind) })).await;
}

impl Bridge {
    /// Passes signals both ways until the session ends.
    pub(super) async fn run(
        self,
        legs: &Legs,
        domain: &str,
        requests: Streaming<SessionRequest>,
        responses: &ResponseSender<SessionResponse>,
    ) -> Result<(), Status> {
        let (Self { mut stream, client, established }, _counted) = (self, legs.count());
        respond(responses, Response::Established(established.clone())).await;
        let leg = Leg {
            user: client.user.as_str(),
            domain,
            established: &established,
            to_media: stream.sender(),
            to_client: responses,
            changes: Mutex::default(),
        };
        let (hangup, is_from_media) = tokio::select! {
            hangup = leg.hear_client(requests) => (hangup?, false),
            hangup = leg.hear_media(&mut stream) => (hangup, true),
            hangup = legs.must_end(&client) => (hangup, false),
        };
        let last_responses = async {
            if !is_from_media {
                leg.signal(Kind::Hangup(hangup.clone())).await;
            }
            respond(responses, Response::Ended(api::Hangup { cause: hangup.cause, text: hangup.text })).await;
        };
        let _ = timeout(LAST_RESPONSE_TIMEOUT, last_responses).await;
        Ok(())
    }
}

impl Leg<'_> {
    async fn signal(&self, signal: Kind) {
        let _ = self.to_media.send(signal).await;
    }

    async fn hear_client(&self, mut requests: Streaming<SessionRequest>) -> Result<Hangup, Status> {
        while let Some(request) = requests.message().await? {
            match required("kind", request.kind)? {
                Request::Say(say) => {
                    let number = say.number;
                    match self.read_say(say) {
                        Ok(content) => self.signal(Kind::InBand(content)).await,
                        Err(fault) => {
                            respond(
                                self.to_client,
                                Response::SayResult(SayResult { number, denial: Some(fault.within("say")) }),
                            )
                            .await
                        }
                    }
                }
                Request::Change(change) => match self.read_change(change) {
                    Ok(request) => {
                        self.signal(Kind::Change(Change { direction: Some(Direction::Request(request)) }))
                            .await
                    }
                    Err(fault) => {
                        self.tell_change_result(Some(Problem::Denial(fault.within("change")))).await
                    }
                },
                Request::ChangeAnswer(answer) if answer.refuse => {
                    self.answer_change(Rejection::new(603, "the user refused the change").into()).await
                }
                Request::ChangeAnswer(_) => self.answer_change(Acceptance::default().into()).await,
                Request::Hangup(api::Hangup { cause, text }) => {
                    check_reason("hangup.text", &text)?;
                    return Ok(Hangup { cause: if (200..700).contains(&cause) { cause } else { 200 }, text });
                }
                Request::Open(_) | Request::Join(_) | Request::Decline(_) => {
                    return Err(Denial::invalid(
                        "kind",
                        "only the first message may be open, join or decline",
                    )
                    .into());
                }
            }
        }
        Ok(Hangup::new(200, ""))
    }

    async fn hear_media(&self, stream: &mut SignalStream) -> Hangup {
        loop {
            let answer_due = self.changes.lock().answer_due;
            let signal = tokio::select! {
                signal = stream.next() => signal,
                () = sleep_until(answer_due.unwrap_or_else(Instant::now)), if answer_due.is_some() => {
                    self.answer_change(Rejection::new(408, "the user did not answer").into()).await;
                    continue;
                }
            };
            match signal {
                Some(Kind::InBand(InBand { number, signalling, payload, sender, sender_alias })) => {
                    let content = Report::from_part(&signalling, &sender).map_or_else(
                        || heard::Content::Data(ShortData::from_parts(&signalling, &payload)),
                        heard::Content::Report,
                    );
                    respond(
                        self.to_client,
                        Response::Heard(Heard { sender, sender_alias, content: Some(content) }),
                    )
                    .await;
                    self.signal(Kind::InBandResult(InBandResult { number, denial: None })).await;
                }
                Some(Kind::InBandResult(InBandResult { number, denial })) => {
                    respond(self.to_client, Response::SayResult(SayResult { number, denial })).await
                }
                Some(Kind::Change(Change { direction: Some(Direction::Notice(notice)) })) => {
                    let Ok(notice) = Letter::try_from(notice) else {
                        self.signal(Kind::answer(unknown_change())).await;
                        continue;
                    };
                    self.changes.lock().answer_due = Some(Instant::now() + CHANGE_ANSWER_TIMEOUT);
                    let changed = Changed {
                        conversation_id: self.established.conversation_id.clone(),
                        origin: Some(notice.api_origin(self.user)),
                        notice: Some(notice.api_notice()),
                    };
                    respond(self.to_client, Response::Changed(changed)).await;
                }
                Some(Kind::Answer(answer)) => {
                    self.changes.lock().is_own_pending = false;
                    self.tell_change_result(match answer.outcome {
                        Some(Outcome::Acceptance(acceptance)) => {
                            acceptance.correction.map(|in_force| Problem::Correction(in_force.into()))
                        }
                        Some(Outcome::Rejection(rejection)) => Some(Problem::Rejected(rejected(rejection))),
                        Some(Outcome::Denial(denial)) => Some(Problem::Denial(denial)),
                        Some(Outcome::Redirect(_)) | None => {
                            Some(Problem::Denial(Refusal::Unavailable.into()))
                        }
                    })
                    .await;
                }
                Some(Kind::Hangup(hangup)) => return hangup,
                Some(_) => {}
                None => return media_lost(),
            }
        }
    }

    async fn answer_change(&self, outcome: Outcome) {
        let was_asked = self.changes.lock().answer_due.take().is_some();
        if was_asked {
            self.signal(Kind::answer(outcome)).await;
        }
    }

    async fn tell_change_result(&self, problem: Option<Problem>) {
        let Established { conversation_id, group, .. } = self.established.clone();
        respond(self.to_client, Response::ChangeResult(ChangeResult { conversation_id, group, problem }))
            .await;
    }

    fn check_is_conversation(&self) -> Result<(), Denial> {
        if self.established.tunnel.is_some() {
            Err(Refusal::MediaNotAcceptable.because("this is not an SDS session"))
        } else {
            Ok(())
        }
    }

    fn read_say(&self, say: Say) -> Result<InBand, Denial> {
        self.check_is_conversation()?;
        let now = Timestamp::now();
        let (signalling, payload) = match required("content", say.content)? {
            say::Content::Data(data) => {
                data.to_parts_from(self.user, now).map_err(|fault| fault.within("data"))?
            }
            say::Content::Report(report) => {
                (report.to_part(self.user, now).map_err(|fault| fault.within("report"))?, Default::default())
            }
        };
        let sender_alias = Names(self.domain).optional("sender_alias", &say.sender_alias)?;
        Ok(InBand { number: say.number, signalling, payload, sender: String::new(), sender_alias })
    }

    fn read_change(&self, change: api::Change) -> Result<ChangeRequest, Denial> {
        self.check_is_conversation()?;
        if Ok(parse_uuid("conversation_id", &change.conversation_id)?)
            != self.established.conversation_id.parse()
        {
            return Err(Denial::invalid("conversation_id", "is not that of this session"));
        }
        let mut proposal = Proposal::bare(Service::Sds, Procedure::Change).under_alias(AliasId::non_empty(
            Names(self.domain).optional("sender_alias", &change.sender_alias)?,
        ));
        proposal.request.indicators =
            Indicators::of_change(change.indicators, change.cancel, !self.established.group.is_empty())?;
        let proposal = proposal.located(change.location, Timestamp::now())?;
        Refusal::ChangePending.unless(!std::mem::replace(&mut self.changes.lock().is_own_pending, true))?;
        Ok(change_request(&proposal, None))
    }
}

pub(crate) fn rejected(Rejection { status, reasons, application_data }: Rejection) -> api::Rejected {
    api::Rejected { status, reasons, application_data }
}

pub(crate) fn check_reason(field: &str, text: &str) -> Result<(), Denial> {
    if text.len() > MAX_REASON_BYTES {
        Err(Denial::invalid(field, format!("must be at most {MAX_REASON_BYTES} bytes")))
    } else {
        Ok(())
    }
}
