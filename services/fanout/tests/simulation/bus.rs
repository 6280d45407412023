//! Kafka: two topics of partitions, each with one owner and a committed offset.

use std::collections::{BTreeMap, BTreeSet};

use mcdata_fanout::engine::{Assignment, Class, Input, Record, Token};
use mcdata_model::Envelope;

use crate::{
    processes::ProcessId,
    world::{World, note},
};

#[derive(Default)]
pub(crate) struct Partition {
    records: Vec<Envelope>,
    committed: usize,
    /// The next record for the owner, and those that it has not committed.
    next: usize,
    in_hand: BTreeSet<usize>,
    owner: Option<(ProcessId, u64)>,
    /// The owner gets no more records, since it is to hand the partition over.
    is_revoked: bool,
}

pub(crate) type PartitionId = (Class, usize);

pub(crate) struct Bus {
    count: usize,
    partitions: BTreeMap<PartitionId, Partition>,
    /// By record: where it is from, and under which assignment.
    handed_out: BTreeMap<u64, (PartitionId, u64, usize)>,
}

impl Bus {
    pub(crate) fn new(count: usize) -> Self {
        let ids = [Class::Urgent, Class::Ordinary]
            .into_iter()
            .flat_map(|class| (0..count).map(move |number| (class, number)));
        Self {
            count,
            partitions: ids.map(|id| (id, Partition::default())).collect(),
            handed_out: BTreeMap::new(),
        }
    }

    pub(crate) fn ids(&self) -> Vec<PartitionId> {
        self.partitions.keys().copied().collect()
    }

    pub(crate) fn owned_by(&self, process: ProcessId) -> Vec<PartitionId> {
        let is_owned = |partition: &Partition| partition.owner.is_some_and(|(owner, _)| owner == process);
        self.partitions.iter().filter(|(_, partition)| is_owned(partition)).map(|(id, _)| *id).collect()
    }

    pub(crate) fn uncommitted(&self) -> usize {
        self.partitions.values().map(|partition| partition.records.len() - partition.committed).sum()
    }

    fn partition(&mut self, id: PartitionId) -> &mut Partition {
        self.partitions.get_mut(&id).unwrap()
    }
}

impl World {
    pub(crate) fn publish(&mut self, envelope: Envelope) {
        self.checks.published(&envelope);
        let number = (Token::of_sender(&envelope.letter.sender).0 % self.bus.count as u64) as usize;
        let id = (Class::of(envelope.letter.rank()), number);
        self.bus.partition(id).records.push(envelope);
        let latency = self.latency();
        self.after(latency, move |world| world.hand_out(id));
    }

    fn hand_out(&mut self, id: PartitionId) {
        loop {
            let (record_id, partition_count) = (self.serial(), Some(self.bus.count as u32));
            let partition = self.bus.partition(id);
            let owner = partition.owner.filter(|_| !partition.is_revoked);
            let (Some((process, epoch)), Some(envelope)) =
                (owner, partition.records.get(partition.next).cloned())
            else {
                return;
            };
            let offset = partition.next;
            partition.next += 1;
            partition.in_hand.insert(offset);
            self.bus.handed_out.insert(record_id, (id, epoch, offset));
            let assignment = Assignment { partition: id.1 as i32, epoch };
            let record =
                Record { id: record_id, assignment, offset: offset as i64, partition_count, envelope };
            self.input(process, id.0, Input::Record(record.into()));
        }
    }

    /// The offset is committed a little later, so a crash can lose that too.
    pub(crate) fn commit(&mut self, record: u64) {
        let (id, epoch, offset) = self.bus.handed_out.remove(&record).expect("a record is committed once");
        self.after(300, move |world| {
            let partition = world.bus.partition(id);
            if partition.owner.is_some_and(|(_, current)| current == epoch) {
                partition.in_hand.remove(&offset);
                partition.committed = partition.in_hand.first().copied().unwrap_or(partition.next);
                if partition.is_revoked && partition.in_hand.is_empty() {
                    world.reassign(id);
                }
            }
        });
    }

    /// Gives the partition to some live process, which starts at the committed offset.
    pub(crate) fn reassign(&mut self, id: PartitionId) {
        let Some(process) = self.live_process() else {
            return self.after(500, move |world| world.reassign(id));
        };
        let epoch = self.serial();
        let partition = self.bus.partition(id);
        let former = partition.owner.replace((process, epoch));
        (partition.next, partition.in_hand, partition.is_revoked) =
            (partition.committed, BTreeSet::new(), false);
        if let Some((former, epoch)) = former {
            note!(self, "FAULT: partition {id:?} goes from process {former} to process {process}");
            self.after(2000, move |world| {
                world.input(former, id.0, Input::PartitionLost(Assignment { partition: id.1 as i32, epoch }));
            });
        }
        self.hand_out(id);
    }

    /// An orderly handover waits for the records in hand.
    pub(crate) fn revoke(&mut self, id: PartitionId) {
        let partition = self.bus.partition(id);
        partition.is_revoked = true;
        if partition.in_hand.is_empty() {
            self.reassign(id);
        }
    }
}
