//! Printing, as a table or as JSON. Whatever came from the network goes through here, so that it cannot give the
//! terminal orders.

use std::{
    io::{self, Write},
    time::{Duration, SystemTime},
};

use comfy_table::{Table, presets::NOTHING};
use mcdata_proto::{Timestamp, api::Indicators};
use serde_json::Value;

#[derive(Debug, thiserror::Error)]
#[error("cannot print: {0}")]
pub(super) struct Closed(pub(super) io::Error);

/// Named values, in the order in which a table shows them.
pub(super) type Row = Vec<(&'static str, Value)>;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

/// Controls, line separators, and the marks that reorder text.
fn is_harmful(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, show: impl Fn(char) -> String) -> String {
    text.chars()
        .map(|character| if is_harmful(character) { show(character) } else { character.into() })
        .collect()
}

/// On one line, so that it cannot pass for another message either.
pub(super) fn harmless(text: &str) -> String {
    escape(text, |character| character.escape_default().to_string())
}

pub(super) fn line(text: &str) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{text}").map_err(Closed)?)
}

pub(super) fn object(row: Row) -> Value {
    row.into_iter().collect()
}

pub(super) fn time(at: Option<impl Into<Timestamp>>) -> Value {
    // The formatter stops at the year 9999.
    let at = at.map(Into::into).filter(|at| at.seconds() < 250_000_000_000);
    at.map(|at| {
        humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_millis(at.0)).to_string()
    })
    .into()
}

/// `RECIPIENT_STATE_READ` is `read`.
pub(super) fn word(name: &str, prefix: &str) -> String {
    name.trim_start_matches(prefix).to_ascii_lowercase()
}

pub(super) fn flags(indicators: Option<Indicators>) -> Vec<&'static str> {
    let flags = indicators.unwrap_or_default();
    [("emergency", flags.emergency), ("imminent peril", flags.imminent_peril), ("alert", flags.alert)]
        .into_iter()
        .filter_map(|(name, is_set)| is_set.then_some(name))
        .collect()
}

/// Without the scheme, which says nothing to a reader.
pub(super) fn name(id: &str) -> &str {
    id.strip_prefix("sip:").unwrap_or(id)
}

fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => harmless(name(text)),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => harmless(&other.to_string()),
    };
    if text.is_empty() { "-".into() } else { text }
}

impl Output {
    /// One thing that has happened: `text` for people, or else `row`.
    pub(super) fn event(self, text: &str, row: Row) -> anyhow::Result<()> {
        if self.json { json(row) } else { line(&harmless(text)) }
    }

    /// `if_empty` is for people alone.
    pub(super) fn table(self, rows: Vec<Row>, if_empty: &str) -> anyhow::Result<()> {
        if self.json {
            return rows.into_iter().try_for_each(json);
        }
        let Some(first) = rows.first() else { return line(if_empty) };
        let mut table = Table::new();
        table
            .load_style(NOTHING)
            .set_header(first.iter().map(|(name, _)| name.replace('_', " ").to_uppercase()));
        table.add_rows(rows.iter().map(|row| row.iter().map(|(_, value)| cell(value))));
        for column in table.column_iter_mut() {
            column.set_padding((0, 2));
        }
        line(&table.trim_fmt())
    }
}

fn json(row: Row) -> anyhow::Result<()> {
    line(&escape(&object(row).to_string(), |character| format!("\\u{:04x}", u32::from(character))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_steers_a_terminal_is_left() {
        assert_eq!(harmless("a\x1b[2J\r\n\u{9b}\u{202e}é停"), "a\\u{1b}[2J\\r\\n\\u{9b}\\u{202e}é停");
    }
}
