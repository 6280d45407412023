//! The text of a file, however it was saved.

use std::{fs, path::Path};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::Problem;

const MAX_FILE_BYTES: u64 = 256 << 20;

pub(crate) fn read(file: &Path) -> Result<String, Problem> {
    let problem = |message: String| Problem::in_file(file.display(), message);
    if fs::metadata(file).is_ok_and(|metadata| metadata.len() > MAX_FILE_BYTES) {
        return Err(problem(format!("is larger than {MAX_FILE_BYTES} bytes")));
    }
    decode(&file.display().to_string(), &fs::read(file).map_err(|error| problem(error.to_string()))?)
}

/// UTF-8, UTF-16, or what an XML declaration names. A code page that nothing names is not guessed at. Every line
/// then ends with LF alone.
pub(crate) fn decode(name: &str, bytes: &[u8]) -> Result<String, Problem> {
    let encoding = match bytes {
        [1..=0x7F, 0, 1..=0x7F, 0, ..] => UTF_16LE,
        [0, 1..=0x7F, 0, 1..=0x7F, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => declared_encoding(bytes).unwrap_or(UTF_8),
    };
    // A byte-order mark overrides the guess. Some tools add one to a file that has one already.
    let (text, _, has_errors) = encoding.decode(bytes);
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    match text.find(|c| c == '\0' || (has_errors && c == char::REPLACEMENT_CHARACTER)) {
        None => Ok(text),
        Some(at) => Err(Problem {
            line: Some(1 + text[..at].matches('\n').count() as u64),
            ..Problem::in_file(name, "is not UTF-8 text; save it as UTF-8")
        }),
    }
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|b| *b == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    Encoding::for_label(rest.split(['"', '\'']).nth(1)?.as_bytes()).map(Encoding::output_encoding)
}
