//! Queues in this process.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
};

use bytes::Bytes;

use super::{
    Band, Flow, Front, Push, Pushed, Queued, Result, Selection, Size, Tail, memory::Memory, queue::Queues,
};

#[derive(Default)]
pub(super) struct Queue {
    flows: BTreeMap<Flow, FlowValues>,
    /// Each value's flow, number and weight.
    places: HashMap<Bytes, (Flow, u64, u64)>,
    arrivals: u64,
}

#[derive(Default)]
struct FlowValues {
    by_arrival: BTreeMap<u64, Queued<Bytes>>,
    weight: u64,
}

impl FlowValues {
    fn size(&self) -> Size {
        Size { count: self.by_arrival.len(), weight: self.weight }
    }
}

/// Where a value is in the queue that it is copied from.
enum Origin {
    Absent,
    First,
    After(Bytes),
}

impl Queue {
    fn origin(&self, value: &Bytes) -> Origin {
        let Some((flow, arrival, _)) = self.places.get(value) else { return Origin::Absent };
        let before = self.flows.get(flow).and_then(|values| values.by_arrival.range(..arrival).next_back());
        before.map_or(Origin::First, |(_, before)| Origin::After(before.value.clone()))
    }

    fn within(&self, band: &Band) -> impl Iterator<Item = (&Flow, &FlowValues)> + use<'_> {
        self.flows
            .range(Flow { priority: *band.start(), id: 0 }..=Flow { priority: *band.end(), id: u64::MAX })
    }

    fn size(&self, band: &Band) -> Size {
        let add =
            |sum: Size, size: Size| Size { count: sum.count + size.count, weight: sum.weight + size.weight };
        self.within(band).map(|(_, values)| values.size()).fold(Size::default(), add)
    }

    fn push(&mut self, value: &Bytes, weight: u64, origin: &Origin, push: &Push) -> Pushed {
        let size = self.flows.get(&push.flow).map(FlowValues::size).unwrap_or_default();
        if self.places.contains_key(value) {
            return Pushed::AlreadyThere;
        } else if matches!(origin, Origin::Absent) {
            return Pushed::NotInSource;
        } else if size.count > 0
            && (size.count >= push.limit.count || size.weight + weight > push.limit.weight)
        {
            return Pushed::Full;
        } else if matches!(origin, Origin::After(before) if !self.places.contains_key(before)) {
            return Pushed::NotInSource;
        }
        self.arrivals += 1;
        self.places.insert(value.clone(), (push.flow, self.arrivals, weight));
        let values = self.flows.entry(push.flow).or_default();
        values
            .by_arrival
            .insert(self.arrivals, Queued { value: value.clone(), flow: push.flow, note: push.note.clone() });
        values.weight += weight;
        if size.count == 0 { Pushed::First } else { Pushed::Behind }
    }

    fn read(&self, selection: &Selection) -> Vec<Queued<Bytes>> {
        let mut flows: Vec<_> =
            self.within(&selection.band).filter(|(flow, _)| !selection.skip.contains(flow)).collect();
        flows.sort_by_key(|(flow, values)| (Reverse(flow.priority), values.by_arrival.keys().next()));
        let fronts =
            flows.into_iter().flat_map(|(_, values)| values.by_arrival.values().take(selection.per_flow));
        fronts.take(selection.limit).cloned().collect()
    }

    fn remove(&mut self, value: &Bytes) -> Option<()> {
        let (flow, arrival, weight) = self.places.remove(value)?;
        let values = self.flows.get_mut(&flow)?;
        values.by_arrival.remove(&arrival);
        values.weight -= weight;
        if values.by_arrival.is_empty() {
            self.flows.remove(&flow);
        }
        Some(())
    }
}

#[async_trait::async_trait]
impl Queues for Memory {
    async fn push(
        &self,
        keys: Vec<&str>,
        source: Option<&str>,
        values: Vec<(Bytes, u64)>,
        push: &Push,
    ) -> Result<Vec<(Vec<Pushed>, Size)>> {
        let mut queues = self.queues.lock(source.or(keys.first().copied()).unwrap_or_default());
        let origin = |value| match source.map(|source| queues.get(source)) {
            None => Origin::First,
            Some(None) => Origin::Absent,
            Some(Some(source)) => source.value.origin(value),
        };
        let origins: Vec<_> = values.iter().map(|(value, _)| origin(value)).collect();
        let push_to = |key: &str| {
            let queue = queues.entry(key.into()).or_default();
            queue.live_at_least(push.lifetime);
            let each = values.iter().zip(&origins);
            let outcomes = each
                .map(|((value, weight), origin)| queue.value.push(value, *weight, origin, push))
                .collect();
            (outcomes, queue.value.size(&push.band))
        };
        Ok(keys.into_iter().map(push_to).collect())
    }

    async fn first(&self, key: &str) -> Result<Option<(u16, Bytes)>> {
        let selection = Selection { band: 0..=u16::MAX, skip: Vec::new(), per_flow: 1, limit: 1 };
        self.queues
            .view(key, |queue| queue.read(&selection).pop().map(|first| (first.flow.priority, first.value)))
    }

    async fn has(&self, key: &str, band: Band, flow_id: Option<u64>) -> Result<bool> {
        self.queues.view(key, |queue| match flow_id {
            Some(id) => queue.flows.contains_key(&Flow { priority: *band.start(), id }),
            None => queue.within(&band).next().is_some(),
        })
    }

    async fn read(&self, key: &str, selection: &Selection) -> Result<Front<Bytes>> {
        let (values, size, has_higher) = self.queues.view(key, |queue| {
            let has_higher =
                queue.flows.keys().next_back().is_some_and(|flow| flow.priority > *selection.band.end());
            (queue.read(selection), queue.size(&selection.band), has_higher)
        })?;
        Ok(Front { values, size, has_higher })
    }

    async fn largest(
        &self,
        key: &str,
        band: Band,
        flows: usize,
        per_flow: usize,
    ) -> Result<(Size, Vec<Tail<Bytes>>)> {
        self.queues.view(key, |queue| {
            let mut all: Vec<_> = queue.within(&band).collect();
            all.sort_by_key(|(flow, values)| (flow.priority, Reverse(values.weight)));
            let newest =
                |values: &FlowValues| values.by_arrival.values().rev().take(per_flow).cloned().collect();
            (
                queue.size(&band),
                all.into_iter().take(flows).map(|(_, values)| (values.size(), newest(values))).collect(),
            )
        })
    }

    async fn length(&self, key: &str) -> Result<usize> {
        self.queues.view(key, |queue| queue.places.len())
    }

    async fn remove(&self, key: &str, values: Vec<Bytes>) -> Result<usize> {
        let mut removed = 0;
        self.queues.shrink(key, |queue| {
            removed = values.iter().filter_map(|value| queue.remove(value)).count();
            queue.places.is_empty()
        })?;
        Ok(removed)
    }
}
