//! Runs an engine: it feeds it records, requests and the time, and carries out its calls. It decides nothing.

mod calls;
mod groups;
mod journal;
mod ledger;
mod mailboxes;
mod timers;

use std::{collections::HashMap, pin::pin, sync::Arc, time::Duration};

use calls::Caller;
pub(crate) use calls::Services;
pub(crate) use ledger::Ledger;
use mcdata_model::{Envelope, Timestamp};
use mcdata_platform::{
    bus::{self, Consumer, Receipt},
    telemetry::Span,
};
use mcdata_proto::{internal as proto, nonce};
use prost::Message;
pub(crate) use timers::MailboxTimers;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::{Instant, interval, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::{
    engine::{Assignment, Class, Engine, Input, Output, Record},
    handle::Request,
};

/// How often to look for partitions that are lost, and to read the store's capacity.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(5);

pub(crate) struct Driver {
    engine: Engine,
    caller: Caller,
    /// Each ends with an input for the engine, if it has one. The engine bounds them.
    calls: JoinSet<Option<Input>>,
    /// The records that the engine has, each with its span until it is finished.
    records: HashMap<u64, (Receipt, Option<Span>)>,
    assignments: HashMap<u64, bus::Assignment>,
    waiters: HashMap<u64, oneshot::Sender<Option<Timestamp>>>,
    serial: u64,
}

impl Driver {
    pub(crate) fn new(class: Class, services: &Arc<Services>) -> Self {
        Self {
            engine: Engine::new(class, nonce()),
            caller: Caller::new(class, services.clone()),
            calls: JoinSet::new(),
            records: HashMap::new(),
            assignments: HashMap::new(),
            waiters: HashMap::new(),
            serial: 0,
        }
    }

    /// Ends when the consumer has stored its last position and `no_more_requests` is cancelled.
    pub(crate) async fn run(
        mut self,
        mut consumer: Consumer,
        mut requests: mpsc::Receiver<Request>,
        no_more_requests: CancellationToken,
    ) {
        let (mut timer, mut deadline) = (pin!(sleep(Duration::ZERO)), None);
        let (mut housekeeping, mut is_consuming) = (interval(HOUSEKEEPING_INTERVAL), true);
        self.calls.spawn(self.caller.clone().note_start());
        loop {
            tokio::select! {
                Some(ended) = self.calls.join_next() => match ended {
                    Ok(input) => input.into_iter().for_each(|input| self.handle(input)),
                    // Its records would stay unfinished for good. The next process reads them again.
                    Err(error) => std::panic::resume_unwind(Box::new(error)),
                },
                record = consumer.records.recv(), if is_consuming => match record {
                    Some(record) => self.receive(record),
                    None => is_consuming = false,
                },
                Some((input, waiter)) = requests.recv() => {
                    self.serial += 1;
                    let input = input(self.serial);
                    if !matches!(input, Input::Stop) {
                        self.waiters.insert(self.serial, waiter);
                    }
                    self.handle(input);
                }
                () = &mut timer, if deadline.is_some() => {
                    deadline = None;
                    self.handle(Input::Timer);
                }
                _ = housekeeping.tick() => self.keep_house(),
                () = no_more_requests.cancelled(), if !is_consuming => return,
            }
            if let Some(at) = self.engine.deadline().filter(|at| Some(*at) != deadline) {
                deadline = Some(at);
                timer.as_mut().reset(Instant::now() + Timestamp::now().until(at));
            }
        }
    }

    fn receive(&mut self, record: bus::Record) {
        let decoded = proto::Envelope::decode(record.payload.clone()).ok().map(Envelope::try_from);
        let Some(Ok(mut envelope)) = decoded else {
            self.calls.spawn(self.caller.clone().set_aside(record));
            return;
        };
        // A report or a re-delivery comes with the trace of the message that it is about.
        let trace = &mut envelope.letter.traceparent;
        let span = Span::start("fanout.deliver", if trace.is_empty() { &record.traceparent } else { trace });
        span.traceparent().clone_into(trace);
        let bus::Record { receipt, partition_count, .. } = record;
        let (owned, offset) = (receipt.assignment(), receipt.offset());
        let assignment = Assignment { partition: owned.partition, epoch: owned.epoch };
        self.assignments.entry(owned.epoch).or_insert_with(|| owned.clone());
        self.serial += 1;
        self.records.insert(self.serial, (receipt, Some(span)));
        self.handle(Input::Record(
            Record { id: self.serial, assignment, offset, partition_count, envelope }.into(),
        ));
    }

    fn keep_house(&mut self) {
        let lost: Vec<_> =
            self.assignments.extract_if(|_, owned| !owned.is_current()).map(|(_, owned)| owned).collect();
        for bus::Assignment { partition, epoch, .. } in lost {
            self.handle(Input::PartitionLost(Assignment { partition, epoch }));
        }
        self.calls.spawn(self.caller.clone().read_capacity());
    }

    fn handle(&mut self, input: Input) {
        for output in self.engine.handle(Timestamp::now(), input) {
            match output {
                Output::Call(call) => drop(self.calls.spawn(self.caller.clone().carry_out(call))),
                Output::Finished(id) => drop(self.records.get_mut(&id).and_then(|(_, span)| span.take())),
                Output::Commit(id) => {
                    self.records.remove(&id).into_iter().for_each(|(receipt, _)| receipt.finish())
                }
                Output::Abandon(id) => drop(self.records.remove(&id)),
                Output::VisitEnded { lease, next } => {
                    _ = self.waiters.remove(&lease).map(|waiter| waiter.send(next))
                }
                Output::RequestDone(request) => {
                    _ = self.waiters.remove(&request).map(|waiter| waiter.send(None))
                }
                Output::Outcome(outcome) => self.caller.ledger().note(&outcome),
            }
        }
    }
}
