use super::*;

fn admission(in_progress: u32, user_rate: u32) -> Admission {
    let limits = Limits {
        in_hand: in_progress.try_into().unwrap(),
        user_rate: user_rate.try_into().unwrap(),
        delay: Duration::MAX,
    };
    let admission = Admission::new(limits);
    admission.set_urgent_right("driver", true);
    admission.set_urgent_right("guard", true);
    admission
}

/// The permits that `user` gets at `now` before the first refusal, and that refusal.
fn fill(admission: &Admission, now: Instant, user: &str, claims_urgency: bool) -> (Vec<Permit>, Refusal) {
    let mut permits = Vec::new();
    loop {
        match admission.admit_at(now, user, claims_urgency, 0) {
            Ok(permit) => permits.push(permit),
            Err(denial) => return (permits, denial.reason()),
        }
    }
}

#[test]
fn a_full_pool_refuses_until_a_slot_is_free_and_shuts_no_other() {
    let admission = admission(4, 1000);
    let (mut permits, refusal) = fill(&admission, Instant::now(), "clerk", false);
    assert_eq!((permits.len(), refusal), (4, Refusal::Overloaded));
    assert!(admission.admit("driver", false, 0).is_err());
    assert!(admission.admit("driver", true, 0).unwrap().is_urgent());
    assert!(admission.admit_log_on(0).is_ok());
    permits.pop();
    assert!(admission.admit("driver", false, 0).is_ok());
}

#[test]
fn a_claim_without_the_right_gets_one_recheck_a_second_and_no_urgent_slot() {
    let (admission, now) = (admission(4, 1000), Instant::now());
    let (permits, _) = fill(&admission, now, "clerk", true);
    assert_eq!(permits.len(), 4 + 1);
    assert!(!permits.iter().any(Permit::is_urgent));
    assert_eq!(fill(&admission, now + Duration::from_secs(60), "clerk", true).0.len(), 1);
}

#[test]
fn one_user_cannot_fill_the_urgent_pool() {
    let admission = admission(4, 1000);
    let (permits, _) = fill(&admission, Instant::now(), "driver", true);
    assert_eq!(permits.iter().filter(|permit| permit.is_urgent()).count(), URGENT_SLOTS_PER_USER as usize);
    assert!(admission.admit("guard", true, 0).unwrap().is_urgent());
}

#[test]
fn the_rate_is_each_users_own_and_spares_emergencies() {
    let (admission, now) = (admission(1000, 2), Instant::now());
    let (permits, refusal) = fill(&admission, now, "driver", false);
    assert_eq!((permits.len(), refusal), (20, Refusal::RateExceeded));
    assert!(admission.admit_at(now, "driver", true, 0).is_ok());
    assert!(admission.admit_at(now, "clerk", false, 0).is_ok());
}

#[test]
fn a_large_request_takes_more_slots_but_always_fits_an_empty_pool() {
    let admission = admission(4, 1000);
    let large = admission.admit("clerk", false, 100 * BYTES_PER_SLOT).unwrap();
    assert!(admission.admit("clerk", false, 0).is_err());
    drop(large);
    assert!(admission.admit("clerk", false, 0).is_ok());
}
