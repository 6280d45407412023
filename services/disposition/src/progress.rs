//! What reports and failures, in any order and repeated, say about one letter for one user.

use mcdata_model::{FailureReason, Timestamp};
use mcdata_proto::internal::{Failure, Progress, RecipientState};
use mcdata_wire::binary::Disposition;

pub(crate) fn report(progress: &mut Progress, disposition: Disposition, now: Timestamp) {
    let first_time = |at: &mut u64| *at = if *at == 0 { now.0 } else { *at };
    match disposition {
        Disposition::Undelivered => progress.undelivered_at = now.0,
        Disposition::Delivered => first_time(&mut progress.delivered_at),
        Disposition::Read | Disposition::DeliveredAndRead => {
            first_time(&mut progress.delivered_at);
            first_time(&mut progress.read_at);
        }
        Disposition::PreventedBySystem => {}
    }
}

pub(crate) fn fail(progress: &mut Progress, failure: Failure, client_count: u32) {
    progress.client_count = progress.client_count.max(client_count);
    if !progress.failures.iter().any(|known| known.client == failure.client) {
        progress.failures.push(failure);
    }
}

/// No client of the user has the letter, and none will.
pub(crate) fn has_failed(progress: &Progress) -> bool {
    progress.delivered_at == 0 && progress.failures.len() >= progress.client_count.max(1) as usize
}

pub(crate) fn state(progress: &Progress) -> RecipientState {
    let expired = |failure: &Failure| failure.reason() == FailureReason::Expired;
    match progress {
        Progress { read_at: 1.., .. } => RecipientState::Read,
        Progress { delivered_at: 1.., .. } => RecipientState::Delivered,
        _ if has_failed(progress) && progress.failures.iter().all(expired) => RecipientState::Expired,
        _ if has_failed(progress) => RecipientState::Refused,
        Progress { undelivered_at: 1.., .. } => RecipientState::Undelivered,
        _ => RecipientState::Unspecified,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expiry(client: &str) -> Failure {
        Failure { client: client.into(), reason: FailureReason::Expired.into(), at: 1 }
    }

    #[test]
    fn a_user_has_failed_only_when_all_its_clients_have() {
        let mut progress = Progress::default();
        for (client, expected) in [
            ("a", RecipientState::Unspecified),
            ("a", RecipientState::Unspecified),
            ("b", RecipientState::Expired),
        ] {
            fail(&mut progress, expiry(client), 2);
            assert_eq!(state(&progress), expected);
        }
    }

    #[test]
    fn good_news_is_never_undone() {
        let mut progress = Progress::default();
        report(&mut progress, Disposition::Read, Timestamp(5));
        report(&mut progress, Disposition::Delivered, Timestamp(6));
        report(&mut progress, Disposition::Undelivered, Timestamp(7));
        fail(&mut progress, expiry("a"), 1);
        assert_eq!(
            (state(&progress), progress.delivered_at, has_failed(&progress)),
            (RecipientState::Read, 5, false)
        );
    }
}
