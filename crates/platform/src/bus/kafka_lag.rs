//! How far the consumers of a topic are behind, by the brokers' own account.

use std::time::Duration;

use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, KafkaResult},
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// With no wait at all, a poll handles one event and reports that there was none.
const EVENT_WAIT: Duration = Duration::from_millis(10);

/// Blocks. `observer` has the ID of the consumers' group, and is no member of it.
pub(super) fn measure(observer: &BaseConsumer, topic: &str) -> KafkaResult<u64> {
    // Connection events would otherwise pile up, since nothing else polls it.
    while observer.poll(EVENT_WAIT).is_some() {}
    let metadata = observer.fetch_metadata(Some(topic), REQUEST_TIMEOUT)?;
    if let Some(code) = metadata.topics().iter().find_map(|topic| topic.error()) {
        return Err(KafkaError::MetadataFetch(code.into()));
    }
    let all_at = |offset| {
        let mut list = TopicPartitionList::new();
        for partition in metadata.topics().iter().flat_map(|topic| topic.partitions()) {
            list.add_partition_offset(topic, partition.id(), offset)?;
        }
        KafkaResult::Ok(list)
    };
    let committed = numbers(&observer.committed_offsets(all_at(Offset::Invalid)?, REQUEST_TIMEOUT)?)?;
    let oldest = numbers(&observer.offsets_for_times(all_at(Offset::Beginning)?, REQUEST_TIMEOUT)?)?;
    let ends = numbers(&observer.offsets_for_times(all_at(Offset::End)?, REQUEST_TIMEOUT)?)?;
    let positions = committed.into_iter().zip(oldest).map(|(committed, oldest)| committed.max(oldest));
    Ok(ends.into_iter().zip(positions).map(|(end, position)| end.saturating_sub(position)).sum())
}

/// In the order of the partitions. One that has no offset yet counts as 0.
fn numbers(list: &TopicPartitionList) -> KafkaResult<Vec<u64>> {
    let mut elements = list.elements();
    elements.sort_by_key(|element| element.partition());
    let number = |offset: Offset| offset.to_raw().and_then(|raw| raw.try_into().ok()).unwrap_or(0);
    elements.iter().map(|element| element.error().map(|()| number(element.offset()))).collect()
}
