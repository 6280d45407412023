use mcdata_model::{Letter, LetterId, Priority, Timestamp, Urgency, UserId};

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

/// The first character of `id` is the sender, and an upper-case one sends an emergency. Each `+` is a priority level.
fn letter(id: &str) -> Letter {
    let urgency = if id.starts_with(char::is_uppercase) { Urgency::Emergency } else { Urgency::Ordinary };
    let level = id.matches('+').count() as u8;
    let priority = Priority { urgency, level, ..Priority::default() };
    Letter { priority, ..Letter::new(LetterId::new(id), UserId::new(id[..1].to_lowercase())) }
}

struct Client {
    outbox: Outbox,
    answers: FinalAnswers,
    now: Instant,
}

impl Client {
    fn new() -> Self {
        Self { outbox: Outbox::default(), answers: FinalAnswers::default(), now: Instant::now() }
    }

    fn offer(&mut self, id: &str) -> oneshot::Receiver<DeliveryResult> {
        self.offer_within(letter(id), HOUR)
    }

    fn offer_within(&mut self, letter: Letter, patience: Duration) -> oneshot::Receiver<DeliveryResult> {
        let (waiter, answer) = oneshot::channel();
        self.outbox.offer(Offer::on_flow(1, letter), waiter, self.now + patience, &self.answers);
        answer
    }

    fn started(&mut self) -> Vec<String> {
        let mut ids = Vec::new();
        while let Next::Send(offer) = self.outbox.start_next(self.now, &self.answers) {
            ids.push(offer.letter().id.to_string());
        }
        ids
    }

    fn finish(&mut self, id: &str, answer: DeliveryResult) {
        self.outbox.finish(&Offer::on_flow(1, letter(id)), answer, &mut self.answers);
    }
}

#[test]
fn one_senders_letters_go_one_at_a_time_and_an_emergency_waits_for_none_of_them() {
    let mut client = Client::new();
    let _answers = ["a1", "b1", "a2"].map(|id| client.offer(id));
    assert_eq!(client.started(), ["a1", "b1"]);
    let _more = ["c1", "A1", "A2", "B1"].map(|id| client.offer(id));
    assert_eq!(client.started(), ["A1", "B1"]);
    client.finish("a1", DeliveryResult::Delivered);
    assert!(client.started().is_empty());
    client.finish("A1", DeliveryResult::Delivered);
    assert_eq!(client.started(), ["A2", "a2", "c1"]);
}

#[test]
fn a_sender_whose_letter_is_unanswered_holds_up_no_other_of_its_rank_or_a_higher_one() {
    let mut client = Client::new();
    let ids: Vec<_> = (0..MAX_WAITING - 2).map(|number| format!("a{number}")).collect();
    let _answers: Vec<_> = ids.iter().map(|id| client.offer(id)).collect();
    assert_eq!(client.started(), ["a0"]);
    let mut others = ["b1", "c1+", "d1", "e1"].map(|id| client.offer(id));
    assert_eq!(client.started(), ["c1+", "b1", "d1"]);
    assert_eq!(
        others[3].try_recv(),
        Ok(DeliveryResult::Unreachable),
        "letters that are set aside count as waiting"
    );
    for pair in ids.windows(2) {
        client.finish(&pair[0], DeliveryResult::Delivered);
        assert_eq!(client.started(), pair[1..]);
    }
}

#[test]
fn a_higher_rank_that_waits_for_an_answer_holds_up_ordinary_letters_for_a_second() {
    let full_window: Vec<_> = ('A'..='Z').map(String::from).collect();
    for ahead in [vec!["A1".into(), "A2".into()], vec!["a1+".into(), "a2+".into()], full_window] {
        let mut client = Client::new();
        let _ahead: Vec<_> = ahead.iter().map(|id| client.offer(id)).collect();
        let _ordinary = client.offer("b1");
        assert!(!client.started().contains(&"b1".into()));
        let next = client.outbox.start_next(client.now + MAX_HOLD / 2, &client.answers);
        client.now += MAX_HOLD;
        assert!(matches!(next, Next::HeldUntil(until) if until == client.now));
        assert_eq!(client.started(), ["b1"]);
    }
}

#[test]
fn a_full_window_stops_ordinary_letters_alone() {
    let mut client = Client::new();
    let _answers: Vec<_> = ('a'..='z').map(|sender| client.offer(&sender.to_string())).collect();
    assert_eq!(client.started().len(), WINDOW);
    let _urgent = client.offer("Z");
    assert_eq!(client.started(), ["Z"]);
}

#[test]
fn a_letter_that_could_not_be_delivered_sends_back_its_own_lane_alone() {
    let mut client = Client::new();
    let mut answers = ["a1", "a2", "a3"].map(|id| client.offer(id));
    client.started();
    let mut later = ["a4", "b1", "a5+"].map(|id| client.offer(id));
    client.finish("a1", DeliveryResult::Unreachable);
    for answer in answers.iter_mut().chain(&mut later[..1]) {
        assert_eq!(answer.try_recv(), Ok(DeliveryResult::Unreachable));
    }
    assert_eq!(client.started(), ["a5+", "b1"]);
}

#[test]
fn a_late_refusal_does_not_answer_for_the_message_sent_again() {
    let mut client = Client::new();
    let impatient = client.offer("a1");
    client.started();
    drop(impatient);
    client.finish("a1", DeliveryResult::Refused);
    assert_eq!(client.offer("a1").try_recv(), Ok(DeliveryResult::Refused));
    let _answer = client.offer_within(Letter { accepted_at: Timestamp(5), ..letter("a1") }, HOUR);
    assert_eq!(client.started(), ["a1"]);
}

#[test]
fn asking_again_repeats_nothing() {
    let mut client = Client::new();
    let impatient = ["a1", "a2"].map(|id| client.offer(id));
    assert_eq!(client.started(), ["a1"]);
    drop(impatient);
    drop(client.offer("a1"));
    client.finish("a1", DeliveryResult::Delivered);
    assert_eq!(client.offer("a1").try_recv(), Ok(DeliveryResult::Delivered));
    assert!(client.started().is_empty());
    assert!(client.outbox.is_idle());
}

#[test]
fn every_offer_of_one_letter_gets_its_answer() {
    for answer in [DeliveryResult::Delivered, DeliveryResult::Refused, DeliveryResult::Unreachable] {
        let mut client = Client::new();
        let before = [client.offer("a1"), client.offer("a1")];
        assert_eq!(client.started(), ["a1"]);
        let during = [client.offer("a1"), client.offer("a1")];
        client.finish("a1", answer);
        assert!(client.started().is_empty());
        for mut waiter in before.into_iter().chain(during) {
            assert_eq!(waiter.try_recv(), Ok(answer));
        }
        assert!(client.outbox.is_idle());
    }
}

#[test]
fn nothing_starts_after_its_patience_has_ended() {
    let mut client = Client::new();
    let mut answers = ["a1", "a2"].map(|id| client.offer_within(letter(id), HOUR / 2));
    let _patient = client.offer("a3");
    assert_eq!(client.started(), ["a1"]);
    client.now += HOUR / 2;
    client.finish("a1", DeliveryResult::Delivered);
    assert_eq!(client.started(), ["a3"]);
    assert_eq!(answers[1].try_recv(), Ok(DeliveryResult::Unanswered));
}

#[test]
fn a_stop_sends_back_all_that_has_not_started() {
    let mut client = Client::new();
    let [_sent, follower] = ["a1", "a2"].map(|id| client.offer(id));
    client.started();
    let waiting = client.offer("b1");
    client.outbox.send_all_back();
    assert_eq!(
        [follower, waiting].map(|mut answer| answer.try_recv().ok()),
        [Some(DeliveryResult::Unreachable); 2]
    );
    client.finish("a1", DeliveryResult::Delivered);
    assert!(client.outbox.is_idle());
}
