//! `mcdata decode`: what a SIP message or an MCData body says, read by the server's own parsers.

mod binary;
mod xml;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, bail};
use bytes::Bytes;
use mcdata_wire::{media_type, multipart::Body};

use super::{
    output::{Output, Row},
    send::read_input,
};

#[derive(clap::Args)]
#[command(
    after_help = "It takes a whole SIP message, a multipart body, one XML part, or one binary part, raw or in hex.

Examples:
  mcdata decode message.sip
  echo 0301780003016869 | mcdata decode"
)]
pub(crate) struct Args {
    /// - is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Print one JSON object on each line
    #[arg(long, env = "MCDATA_JSON")]
    json: bool,
}

/// What has been found so far.
#[derive(Default)]
struct Fields {
    part: &'static str,
    rows: Vec<Row>,
}

impl Fields {
    fn add(&mut self, field: &str, value: impl ToString, meaning: &str) {
        self.rows.push(vec![
            ("part", self.part.into()),
            ("field", field.into()),
            ("value", value.to_string().into()),
            ("meaning", meaning.into()),
        ]);
    }

    fn add_lines(&mut self, text: &str, separator: char) {
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let (name, value) = line.split_once(separator).unwrap_or(("", line));
            let is_secret = name.to_ascii_lowercase().ends_with("authorization");
            self.add(name.trim(), if is_secret { "(hidden)" } else { value.trim() }, header_meaning(name));
        }
    }
}

fn header_meaning(name: &str) -> &'static str {
    match name.trim().to_ascii_lowercase().as_str() {
        "from" => "the public identity, which is not the MCData ID",
        "accept-contact" | "p-preferred-service" | "p-asserted-service" => "the MCData service",
        "p-asserted-identity" => "who the network says sent it",
        "resource-priority" => "the priority, for the network",
        "warning" => "why it was refused",
        "session-expires" => "seconds until the session must be refreshed",
        _ => "",
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let input = read_input(&args.file)?;
    let mut fields = Fields::default();
    let outcome = explain(from_hex(&input).unwrap_or(input).into(), &mut fields);
    // What came before a fault helps to find it.
    if !fields.rows.is_empty() {
        Output { json: args.json }.table(fields.rows, "")?;
    }
    outcome
        .map(|()| ExitCode::SUCCESS)
        .map_err(|error| anyhow::anyhow!(super::output::harmless(&format!("{error:#}"))))
}

fn from_hex(input: &[u8]) -> Option<Vec<u8>> {
    let digits = input
        .iter()
        .filter(|byte| !byte.is_ascii_whitespace() && **byte != b':')
        .map(|byte| char::from(*byte).to_digit(16));
    let digits: Vec<u32> = digits.collect::<Option<_>>()?;
    digits.chunks(2).map(|pair| Some((pair[0] * 16 + pair.get(1)?) as u8)).collect()
}

fn explain(input: Bytes, fields: &mut Fields) -> anyhow::Result<()> {
    let text = input.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&input).trim_ascii_start();
    let first_line = String::from_utf8_lossy(text.split(|byte| *byte == b'\n').next().unwrap_or_default());
    match first_line.trim_end() {
        "" => bail!("there is nothing to decode"),
        line if line.starts_with("SIP/2.0 ") || line.ends_with(" SIP/2.0") => {
            explain_sip(input.slice_ref(text), fields)
        }
        line if line.starts_with("--") => explain_body(
            &format!("multipart/mixed;boundary=\"{}\"", &line[2..]),
            &input.slice_ref(text),
            fields,
        ),
        line if line.starts_with('<') => xml::explain(text, fields),
        _ => binary::explain(&input, fields)
            .context("this is not a SIP message, a multipart body, XML or a binary MCData message"),
    }
}

fn explain_sip(message: Bytes, fields: &mut Fields) -> anyhow::Result<()> {
    let after =
        |gap: &[u8]| message.windows(gap.len()).position(|window| window == gap).map(|at| at + gap.len());
    let head_length =
        [after(b"\r\n\r\n"), after(b"\n\n")].into_iter().flatten().min().unwrap_or(message.len());
    let head = String::from_utf8_lossy(&message[..head_length])
        .replace("\r\n", "\n")
        .replace("\n ", " ")
        .replace("\n\t", " ");
    let (start_line, headers) = head.split_once('\n').unwrap_or((&head, ""));
    fields.part = "SIP";
    fields.add("start line", start_line, "");
    fields.add_lines(headers, ':');
    let mut named = headers.lines().filter_map(|line| line.split_once(':'));
    let content_type = named
        .find(|(name, _)| ["content-type", "c"].iter().any(|known| name.trim().eq_ignore_ascii_case(known)));
    let body = message.slice(head_length..);
    if body.trim_ascii().is_empty() {
        return Ok(());
    }
    explain_body(content_type.context("the message has a body but no Content-Type")?.1.trim(), &body, fields)
}

fn explain_body(content_type: &str, bytes: &Bytes, fields: &mut Fields) -> anyhow::Result<()> {
    for part in Body::parse(Some(content_type), bytes)?.0 {
        let outcome = match part.media_type.as_str() {
            media_type::SIGNALLING | media_type::PAYLOAD => binary::explain(&part.content, fields),
            other if other.ends_with("+xml") => xml::explain(&part.content, fields),
            media_type::SDP => {
                fields.part = "SDP";
                fields.add_lines(&String::from_utf8_lossy(&part.content), '=');
                Ok(())
            }
            other => {
                fields.part = "other";
                fields.add(other, format!("{} bytes", part.content.len()), "");
                Ok(())
            }
        };
        outcome.with_context(|| format!("in the {} part", part.media_type))?;
    }
    Ok(())
}
