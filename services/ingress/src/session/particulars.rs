//! The bounds on what the parties to a session tell each other when it opens.

use mcdata_proto::{api::Denial, internal::Particulars};

const LEAST_TIME_LIMIT_SECONDS: u32 = 60;
const MAX_PARTICULAR_BYTES: usize = 8192;

/// Checks the sizes and the time limit. By TS 23.282 7.14.2.1.1, a time limit is from one minute to unlimited.
pub(crate) fn check_particulars(particulars: Particulars) -> Result<Particulars, Denial> {
    if (1..LEAST_TIME_LIMIT_SECONDS).contains(&particulars.time_limit_seconds) {
        return Err(Denial::invalid("time_limit_seconds", "must be at least 60"));
    }
    let texts = [
        ("application_data", &particulars.application_data),
        ("establishment_reason", &particulars.establishment_reason),
        ("key_management", &particulars.key_management),
    ];
    let too_long =
        texts.into_iter().find_map(|(field, text)| (text.len() > MAX_PARTICULAR_BYTES).then_some(field));
    match too_long {
        Some(field) => Err(Denial::invalid(field, format!("must be at most {MAX_PARTICULAR_BYTES} bytes"))),
        None => Ok(particulars),
    }
}
