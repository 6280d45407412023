//! Defaults and checks for the fields of requests.

use mcdata_proto::api::Denial;

const DEFAULT_PAGE_SIZE: u32 = 50;
const MAX_PAGE_SIZE: u32 = 500;

pub(crate) fn page_size(asked: u32) -> u32 {
    if asked == 0 { DEFAULT_PAGE_SIZE } else { asked.min(MAX_PAGE_SIZE) }
}

pub(crate) fn required<T>(field: &str, value: Option<T>) -> Result<T, Denial> {
    value.ok_or_else(|| Denial::invalid(field, "is required"))
}
