//! A CSV with one row for each member of each group.

use std::collections::{BTreeMap, HashMap};

use csv::{ReaderBuilder, StringRecord};
use mcdata_wire::Identity;
use serde_json::{Value, json};

use super::{Draft, truth, without_blanks};
use crate::{Problem, ResourceKind};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header may come after a title.
const MAX_ROWS_BEFORE_HEADER: usize = 20;
const MAX_PROBLEMS: usize = 20;
/// The names of each column, in lower case and with nothing but letters.
const COLUMNS: [&[&str]; 4] = [
    &["group", "groupid"],
    &["member", "memberid", "user", "userid", "mcdataid"],
    &["receiveonly"],
    &["maxbytes"],
];

pub(super) struct Row {
    line: u64,
    group: Identity,
    member: Value,
}

pub(super) struct List {
    rows: Vec<Row>,
    /// The header's line, and its columns that mean nothing here.
    unused: (u64, Vec<String>),
}

/// Each row that has something in it, with its line.
fn records(text: &str, separator: u8) -> impl Iterator<Item = (u64, StringRecord)> {
    let reader = ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    // Text that is already decoded, with rows of any length, cannot fail to be read.
    let with_line = move |record: StringRecord| {
        let (line, start) = record.position().map_or((1, 0), |at| (at.line(), at.byte() as usize));
        let blank_lines = text.bytes().skip(start).take_while(|b| *b == b'\n').count() as u64;
        (line + blank_lines, record.iter().map(clean).collect::<StringRecord>())
    };
    reader
        .into_records()
        .flatten()
        .map(with_line)
        .filter(|(_, record)| record.iter().any(|cell| !cell.is_empty()))
}

/// Without the spaces that cannot be seen, and the quotes that a space before them has hidden from the reader.
fn clean(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || ['\u{200b}', '\u{feff}'].contains(&c));
    cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell)
}

fn column_of(name: &str) -> Option<usize> {
    let name: String = name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    COLUMNS.iter().position(|names| names.contains(&name.as_str()))
}

fn is_header(record: &StringRecord) -> bool {
    [0, 1].iter().all(|column| record.iter().any(|name| column_of(name) == Some(*column)))
}

pub(super) fn read(file: &str, text: &str, domain: Option<&str>) -> Result<List, Vec<Problem>> {
    let problem = |line, field: &str, message: String| Problem {
        line: Some(line),
        field: field.into(),
        ..Problem::in_file(file, message)
    };
    let header_with = |separator: u8| {
        let mut first = records(text, separator).take(MAX_ROWS_BEFORE_HEADER + 1);
        first.find(|(_, record)| is_header(record)).map(|header| (separator, header))
    };
    let (separator, (header_line, header)) =
        SEPARATORS.into_iter().find_map(header_with).ok_or_else(|| {
            vec![Problem::in_file(
                file,
                "is neither XML, nor a CSV with a header that has the columns group and member",
            )]
        })?;
    let mut places = [None; COLUMNS.len()];
    for (place, name) in header.iter().enumerate() {
        if column_of(name).is_some_and(|column| places[column].replace(place).is_some()) {
            return Err(vec![problem(header_line, name, "an earlier column means the same".into())]);
        }
    }
    let read_row = |(line, record): (u64, StringRecord)| {
        let cell = |column: usize| {
            places[column].and_then(|place| record.get(place)).filter(|cell| !cell.is_empty())
        };
        let wrong = |column: usize, why: &str| {
            let name = places[column].and_then(|place| header.get(place)).unwrap_or_default();
            problem(line, name, format!("{:?}: {why}", cell(column).unwrap_or_default()))
        };
        let identity = |column: usize| match (cell(column), domain) {
            (None, _) => Err(wrong(column, "every row needs a group and a member")),
            (Some(name), None) if !name.contains([':', '@']) => {
                Err(wrong(column, "write a whole SIP URI, or give --domain"))
            }
            (Some(name), _) => Identity::in_domain(name, domain.unwrap_or_default())
                .map_err(|error| wrong(column, &error.to_string())),
        };
        if record.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
            return Err(problem(line, "", "the row has more cells than the header".into()));
        }
        let (group, id) = (identity(0)?, identity(1)?);
        let receive_only =
            cell(2).map(|text| truth(text).ok_or_else(|| wrong(2, "expected yes or no"))).transpose()?;
        let max_bytes = cell(3)
            .map(|text| text.parse::<u32>().map_err(|_| wrong(3, "expected a whole number in digits alone")));
        let member = json!({"id": id, "receiveOnly": receive_only.filter(|set| *set), "maxBytes": max_bytes.transpose()?});
        Ok(Row { line, group, member: without_blanks(member) })
    };
    let (mut rows, mut problems) = (Vec::new(), Vec::new());
    for row in records(text, separator)
        .filter(|(line, record)| *line > header_line && *record != header)
        .map(read_row)
    {
        row.map_or_else(|problem| problems.push(problem), |row| rows.push(row));
    }
    problems.truncate(MAX_PROBLEMS);
    let unused =
        header.iter().filter(|name| !name.is_empty() && column_of(name).is_none()).map(Into::into).collect();
    if problems.is_empty() { Ok(List { rows, unused: (header_line, unused) }) } else { Err(problems) }
}

/// Adds the members to their groups, which need not exist yet. Returns what is then wrong with those.
pub(super) fn add(
    file: &str,
    List { rows, unused: (header_line, unused) }: List,
    drafts: &mut BTreeMap<(&'static str, String), Draft>,
    notes: &mut Vec<Problem>,
) -> Vec<Problem> {
    let note =
        |line, field, message: String| Problem { line: Some(line), field, ..Problem::in_file(file, message) };
    notes.extend(unused.into_iter().map(|name| note(header_line, name, "not carried over".into())));
    let mut problems = case_conflicts(file, &rows, drafts);
    let mut by_group: BTreeMap<String, Vec<Row>> = BTreeMap::new();
    rows.into_iter().for_each(|row| by_group.entry(row.group.to_string()).or_default().push(row));
    for (id, rows) in by_group {
        let kind = ResourceKind::Group;
        let draft = drafts.entry((kind.name(), id.clone())).or_insert_with(|| Draft {
            kind,
            spec: json!({"id": id}),
            id,
        });
        let mut members = draft.spec["members"].as_array().cloned().unwrap_or_default();
        let mut known: HashMap<_, _> =
            members.iter().map(|member| (member["id"].to_string(), member.clone())).collect();
        for Row { line, member, group } in rows {
            match known.insert(member["id"].to_string(), member.clone()) {
                None => members.push(member),
                Some(earlier) if earlier == member => {}
                Some(_) => problems.push(note(
                    line,
                    String::new(),
                    format!("{} is already in {group}, on other terms", member["id"]),
                )),
            }
        }
        draft.spec["members"] = members.into();
        problems.extend(draft.check(file).err());
    }
    problems
}

/// SIP tells such identities apart, so a slip of the shift key would split a group, or leave a member out of it.
fn case_conflicts(
    file: &str,
    rows: &[Row],
    drafts: &BTreeMap<(&'static str, String), Draft>,
) -> Vec<Problem> {
    let id_of = |member: &Value| member["id"].as_str().unwrap_or_default().to_owned();
    let members = drafts.values().filter_map(|draft| draft.spec["members"].as_array()).flatten().map(id_of);
    let known = drafts.values().map(|draft| draft.id.clone()).chain(members);
    let mut spellings: HashMap<_, _> = known.map(|id| (id.to_lowercase(), id)).collect();
    let conflict = |(line, id): (u64, String)| {
        let first = spellings.entry(id.to_lowercase()).or_insert_with(|| id.clone());
        let message = || format!("{id} differs from {first} only in letter case; spell them alike");
        (*first != id).then(|| Problem { line: Some(line), ..Problem::in_file(file, message()) })
    };
    let named =
        rows.iter().flat_map(|row| [(row.line, row.group.to_string()), (row.line, id_of(&row.member))]);
    named.filter_map(conflict).take(MAX_PROBLEMS).collect()
}
