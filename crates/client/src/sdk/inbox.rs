//! What a client does of its own accord in receiving.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream::BoxStream};
use mcdata_limits::SeenTable;
use mcdata_proto::api::{
    Delivery, Destination, Disposition, Notice, Origin, Report, ReportRequest, ShortData, delivery::Content,
};
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, interval_at, sleep},
};

use super::{
    Application, Client, Error, Invitation, Result,
    client::{FIRST_RETRY, LONGEST_RETRY},
    transport::{Arrival, Reply, Verdict},
};

/// More than the server leaves unanswered at once.
const MAX_UNREAD: usize = 256;
const MAX_REMEMBERED: usize = 10_000;
const MAX_REPORTS_UNDER_WAY: usize = 256;
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);

/// Short data, and whom it is from.
#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub origin: Origin,
    pub data: ShortData,
}

impl Message {
    /// The payloads, joined.
    pub fn bytes(&self) -> Vec<u8> {
        self.data.payloads.iter().map(|payload| &payload.data[..]).collect::<Vec<_>>().concat()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes()).into()
    }

    pub(super) fn wants(&self, disposition: Disposition) -> bool {
        let alone =
            if disposition == Disposition::Read { ReportRequest::Read } else { ReportRequest::Delivery };
        [alone, ReportRequest::DeliveryAndRead].contains(&self.data.report_request())
    }

    pub(super) fn is_for_user(&self) -> bool {
        self.data.destination() != Destination::Application
    }
}

#[derive(Debug)]
pub enum Event {
    /// Short data for the user.
    Message(Message),
    Reports(Origin, Vec<Report>),
    Notice(Origin, Notice),
    Invitation(Invitation),
    /// The user's groups or aliases have changed.
    StatusChanged,
    /// The connection is being made again. Messages wait at the server meanwhile.
    Disconnected(Error),
    Reconnected,
}

/// The messages that have been taken. Sent again with more urgency or another payload, a message is a new one.
struct Seen(SeenTable<u64, ()>, RandomState);

impl Default for Seen {
    fn default() -> Self {
        Self(SeenTable::new(MAX_REMEMBERED), RandomState::new())
    }
}

impl Seen {
    /// A hash under a key that no sender knows.
    fn key(&self, Message { origin, data }: &Message) -> Option<u64> {
        let flags = origin.indicators.unwrap_or_default();
        let name = (&data.message_id, &origin.sender, &origin.group, flags.emergency, flags.imminent_peril);
        (!data.message_id.is_empty()).then(|| self.1.hash_one((name, &data.payloads)))
    }

    fn has(&self, message: &Message) -> bool {
        self.key(message).is_some_and(|key| self.0.get(&key).is_some())
    }

    fn add(&mut self, message: &Message) {
        if let Some(key) = self.key(message) {
            self.0.insert(key, (), ());
        }
    }
}

/// What the inbox and the applications' tasks share.
#[derive(Clone)]
struct Dispatcher {
    client: Client,
    seen: Arc<Mutex<Seen>>,
}

type Unread = (Result<Event>, Option<Reply>);

/// The events for the user. Each is acknowledged only when the next is asked for, so one that a crash
/// interrupts comes again.
pub struct Inbox {
    dispatcher: Dispatcher,
    unread: mpsc::Receiver<Unread>,
    in_hand: Option<(Option<Message>, Reply)>,
    reports: JoinSet<()>,
    _pump: JoinSet<()>,
}

impl Inbox {
    pub(super) fn start(client: Client, arrivals: BoxStream<'static, Result<Arrival>>) -> Self {
        let (dispatcher, (events, unread), mut pump) =
            (Dispatcher { client, seen: Arc::default() }, mpsc::channel(MAX_UNREAD), JoinSet::new());
        pump.spawn(dispatcher.clone().pump(arrivals, events));
        Self { dispatcher, unread, in_hand: None, reports: JoinSet::new(), _pump: pump }
    }

    /// An error is final. Safe to cancel: at worst, a message comes again and is dropped as a duplicate.
    pub async fn next(&mut self) -> Result<Event> {
        loop {
            self.acknowledge().await;
            let (event, reply) = self.unread.recv().await.ok_or(Error::Ended)?;
            let message = if let Ok(Event::Message(message)) = &event { Some(message.clone()) } else { None };
            let is_duplicate =
                message.as_ref().is_some_and(|message| self.dispatcher.seen.lock().has(message));
            self.in_hand = reply.map(|reply| (message, reply));
            if !is_duplicate {
                return event;
            }
        }
    }

    /// Tells the server that the last event is safe, and sends its delivery report if one was asked for.
    pub async fn acknowledge(&mut self) {
        while self.reports.try_join_next().is_some() {}
        if self.reports.len() >= MAX_REPORTS_UNDER_WAY {
            self.reports.join_next().await;
        }
        let Some((message, reply)) = self.in_hand.take() else { return };
        if let Some(message) = message {
            self.reports.spawn(self.dispatcher.note_taken(message));
        }
        reply(Verdict::Taken).await;
    }

    /// Acknowledges the last event, and waits for the reports that are under way.
    pub async fn close(mut self) {
        self.acknowledge().await;
        self.reports.join_all().await;
        // A call that comes back has followed the acknowledgement down the same connection.
        let _ = self.dispatcher.client.0.transport.refresh().await;
    }
}

impl Dispatcher {
    /// The future sends the delivery report.
    fn note_taken(&self, message: Message) -> impl Future<Output = ()> + use<> {
        self.seen.lock().add(&message);
        let client = self.client.clone();
        async move {
            if message.wants(Disposition::Delivered) {
                let _ = client.report(&message, Disposition::Delivered).await;
            }
        }
    }

    async fn pump(self, mut arrivals: BoxStream<'static, Result<Arrival>>, events: mpsc::Sender<Unread>) {
        let (mut workers, mut queues) = (JoinSet::new(), HashMap::new());
        for (id, application) in &self.client.0.applications {
            let (queue, queued) = mpsc::channel(MAX_UNREAD);
            workers.spawn(self.clone().serve(application.clone(), queued));
            queues.insert(id.clone(), queue);
        }
        let (transport, tell) =
            (&self.client.0.transport, async |event| drop(events.send((event, None)).await));
        let keep_logged_on = async {
            let mut refresh = interval_at(Instant::now() + REFRESH_INTERVAL, REFRESH_INTERVAL);
            loop {
                refresh.tick().await;
                // If this matters, the stream of arrivals will say so.
                let _ = transport.refresh().await;
            }
        };
        let receive = async {
            loop {
                let mut error = loop {
                    match arrivals.next().await {
                        Some(Ok(arrival)) => self.sort(arrival, &events, &queues).await,
                        Some(Err(error)) => break error,
                        None => break Error::Connection("the connection has closed".into()),
                    }
                };
                let mut pause = FIRST_RETRY;
                arrivals = loop {
                    if !error.is_passing() {
                        return tell(Err(error)).await;
                    }
                    if pause == FIRST_RETRY {
                        tell(Ok(Event::Disconnected(error))).await;
                    }
                    // Spread out, so that the clients of a lost server do not all return at once.
                    sleep(pause + pause.mul_f64(mcdata_proto::nonce() as f64 / u64::MAX as f64)).await;
                    pause = LONGEST_RETRY.min(pause * 2);
                    match transport.listen().await {
                        Ok(arrivals) => break arrivals,
                        Err(next) => error = next,
                    }
                };
                let _ = self.client.restore().await;
                tell(Ok(Event::Reconnected)).await;
            }
        };
        tokio::select! {
            () = receive => {}
            () = keep_logged_on => {}
        }
    }

    async fn sort(
        &self,
        arrival: Arrival,
        events: &mpsc::Sender<Unread>,
        queues: &HashMap<String, mpsc::Sender<(Message, Reply)>>,
    ) {
        let (event, reply) = match arrival {
            Arrival::StatusChanged => (Event::StatusChanged, None),
            Arrival::Invitation(invitation, ringing) => {
                (Event::Invitation(Invitation::new(self.client.clone(), invitation, ringing)), None)
            }
            Arrival::Delivery(Delivery { origin, content, .. }, reply) => {
                let origin = origin.unwrap_or_default();
                let event = match content {
                    Some(Content::Data(data)) => Event::Message(Message { origin, data }),
                    Some(Content::Reports(reports)) => Event::Reports(origin, reports.reports),
                    Some(Content::Notice(notice)) => Event::Notice(origin, notice),
                    None => return reply(Verdict::Refused).await,
                };
                (event, Some(reply))
            }
        };
        match (event, reply) {
            (Event::Message(message), Some(reply)) if !message.is_for_user() => {
                match queues.get(&message.data.application_id).map(mpsc::Sender::try_reserve) {
                    Some(Ok(slot)) => slot.send((message, reply)),
                    Some(Err(_)) => reply(Verdict::Later).await,
                    None => reply(Verdict::Refused).await,
                }
            }
            (event, reply) => drop(events.send((Ok(event), reply)).await),
        }
    }

    /// Gives one application its messages, one at a time.
    async fn serve(self, application: Application, mut queued: mpsc::Receiver<(Message, Reply)>) {
        while let Some((message, reply)) = queued.recv().await {
            let is_duplicate = self.seen.lock().has(&message);
            if is_duplicate || application.takes(&message).await {
                let report = self.note_taken(message);
                reply(Verdict::Taken).await;
                report.await;
            } else {
                reply(Verdict::Later).await;
            }
        }
    }
}
