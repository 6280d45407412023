//! What clients have lately answered, so that a letter that is offered again is not sent again.
//!
//! Fanout offers a letter again whenever it has not noted the answer: its call ran out of time on a busy machine,
//! the store was away, or it died.

use mcdata_limits::SeenTable;
use mcdata_model::{DeliveryResult, Timestamp};

use super::outgoing::{Offer, OfferKey};

const MAX_RECENT: usize = 200_000;
const MAX_UNHEARD: usize = 200_000;

/// The final answers of clients.
pub(crate) struct FinalAnswers {
    recent: SeenTable<OfferKey, DeliveryResult>,
    /// Those that no one was waiting for. Each is kept until its letter expires, for the mailbox to ask again.
    unheard: SeenTable<OfferKey, DeliveryResult, Timestamp>,
}

impl Default for FinalAnswers {
    fn default() -> Self {
        Self { recent: SeenTable::new(MAX_RECENT), unheard: SeenTable::new(MAX_UNHEARD) }
    }
}

impl FinalAnswers {
    pub(super) fn get(&self, offer: &Offer) -> Option<DeliveryResult> {
        let key = offer.key();
        self.recent.get(&key).or_else(|| self.unheard.get(&key)).copied()
    }

    /// Keeps an answer if it is final. `was_heard` says whether anyone was still waiting for it.
    pub(super) fn record(&mut self, offer: &Offer, answer: DeliveryResult, was_heard: bool) {
        if !matches!(answer, DeliveryResult::Delivered | DeliveryResult::Refused) {
            return;
        }
        self.recent.insert(offer.key(), answer, ());
        if !was_heard {
            self.unheard.insert(offer.key(), answer, offer.letter().expires_at);
        }
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        self.unheard.expire(now);
    }
}

#[cfg(test)]
mod tests {
    use mcdata_model::{Letter, LetterId, UserId};

    use super::*;

    fn offer(flow: u64, id: &str, accepted_at: u64) -> Offer {
        let letter = Letter::new(LetterId::new(id), UserId::new("a"));
        Offer::on_flow(
            flow,
            Letter { accepted_at: Timestamp(accepted_at), expires_at: Timestamp(1000), ..letter },
        )
    }

    #[test]
    fn a_final_answer_stands_for_that_acceptance_and_that_client_alone() {
        let mut answers = FinalAnswers::default();
        answers.record(&offer(1, "a", 0), DeliveryResult::Refused, true);
        answers.record(&offer(1, "b", 0), DeliveryResult::Unreachable, true);
        assert_eq!(answers.get(&offer(1, "a", 0)), Some(DeliveryResult::Refused));
        for other in [offer(2, "a", 0), offer(1, "a", 5), offer(1, "b", 0)] {
            assert_eq!(answers.get(&other), None);
        }
    }

    #[test]
    fn only_the_oldest_are_forgotten_and_an_unheard_one_only_when_its_letter_expires() {
        let (mut answers, last) = (FinalAnswers::default(), MAX_RECENT as u64 + 1);
        (0..=last).for_each(|flow| answers.record(&offer(flow, "a", 0), DeliveryResult::Delivered, flow > 0));
        let kept =
            |answers: &FinalAnswers| [0, 1, 2, last].map(|flow| answers.get(&offer(flow, "a", 0)).is_some());
        answers.expire(Timestamp(999));
        assert_eq!(kept(&answers), [true, false, true, true]);
        answers.expire(Timestamp(1000));
        assert_eq!(kept(&answers), [false, false, true, true]);
    }
}
