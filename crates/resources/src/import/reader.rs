//! Takes values from an XML document and remembers which, so that it can list all that was not carried over.
//!
//! Elements are matched by local name, in any letter case and at any depth, as servers differ on where they put them.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashSet},
};

use mcdata_wire::{Identity, xml::nests_too_deep};
use roxmltree::{Document, Node, NodeId, ParsingOptions};

use super::truth;
use crate::Problem;

/// Enough for the largest group that is allowed.
const MAX_NODES: u32 = 2_000_000;

pub(super) fn parse<'a>(file: &str, text: &'a str) -> Result<Document<'a>, Problem> {
    if nests_too_deep(text) {
        return Err(Problem::in_file(file, "nests its elements too deep"));
    }
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    Document::parse_with_options(text.trim_start(), options).map_err(|error| Problem {
        line: Some(u64::from(error.pos().row) + skipped_lines(text)),
        ..Problem::in_file(file, format!("is not well-formed XML without a DTD: {error}"))
    })
}

/// Blank lines before the declaration are forgiven.
fn skipped_lines(text: &str) -> u64 {
    text[..text.len() - text.trim_start().len()].matches('\n').count() as u64
}

pub(super) fn named<'a, 'i>(scope: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    scope
        .descendants()
        .filter(move |node| node.is_element() && node.tag_name().name().eq_ignore_ascii_case(name))
}

pub(super) fn attribute<'a>(element: Node<'a, '_>, name: &str) -> Option<&'a str> {
    element
        .attributes()
        .find(|found| found.name().eq_ignore_ascii_case(name))
        .map(|found| found.value().trim())
}

pub(super) struct Reader<'a> {
    file: &'a str,
    skipped_lines: u64,
    /// The elements that were used, and all around them.
    taken: RefCell<HashSet<NodeId>>,
    /// By what is to be said: where first, and how often.
    notes: RefCell<BTreeMap<(String, String), (u64, usize)>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(file: &'a str, text: &str) -> Self {
        Self {
            file,
            skipped_lines: skipped_lines(text),
            taken: RefCell::default(),
            notes: RefCell::default(),
        }
    }

    fn line(&self, node: Node) -> u64 {
        u64::from(node.document().text_pos_at(node.range().start).row) + self.skipped_lines
    }

    pub(super) fn problem(&self, node: Node, message: impl ToString) -> Problem {
        let field = node.tag_name().name().into();
        Problem { line: Some(self.line(node)), field, ..Problem::in_file(self.file, message) }
    }

    pub(super) fn note(&self, node: Node, message: &str) {
        let key = (node.tag_name().name().into(), message.into());
        self.notes.borrow_mut().entry(key).or_insert_with(|| (self.line(node), 0)).1 += 1;
    }

    pub(super) fn take<'n, 'i>(&self, node: Node<'n, 'i>) -> Node<'n, 'i> {
        self.taken.borrow_mut().extend(node.ancestors().map(|around| around.id()));
        node
    }

    pub(super) fn has(&self, scope: Node, name: &'static str) -> bool {
        named(scope, name).next().map(|node| self.take(node)).is_some()
    }

    pub(super) fn text_of(&self, node: Node) -> String {
        let pieces = self.take(node).children().filter(Node::is_text).filter_map(|piece| piece.text());
        pieces.collect::<String>().trim().into()
    }

    pub(super) fn text(&self, scope: Node, name: &'static str) -> Option<String> {
        named(scope, name).next().map(|node| self.text_of(node))
    }

    fn value<T>(
        &self,
        scope: Node,
        name: &'static str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Problem> {
        let value = |node| {
            let text = self.text_of(node);
            read(&text).ok_or_else(|| self.problem(node, format!("expected {expected}, and found {text:?}")))
        };
        named(scope, name).next().map(value).transpose()
    }

    pub(super) fn flag(&self, scope: Node, name: &'static str) -> Result<Option<bool>, Problem> {
        self.value(scope, name, "true or false", truth)
    }

    pub(super) fn number(&self, scope: Node, name: &'static str) -> Result<Option<u32>, Problem> {
        self.value(scope, name, "a whole number in digits alone", |text| text.parse().ok())
    }

    /// From the attribute if the element has it, and otherwise from its `uri-entry` or its own text.
    pub(super) fn identity(&self, node: Node, attribute_name: &str) -> Result<Identity, Problem> {
        let inside = || self.text(node, "uri-entry").unwrap_or_else(|| self.text_of(node));
        let text = attribute(self.take(node), attribute_name).map_or_else(inside, str::to_owned);
        text.parse().map_err(|error| self.problem(node, format!("{text:?}: {error}")))
    }

    /// Of each `entry` element within a `list` element.
    pub(super) fn identities(
        &self,
        scope: Node,
        list: &'static str,
        entry: &'static str,
    ) -> Result<Vec<Identity>, Problem> {
        let entries = named(scope, list).flat_map(|list| named(self.take(list), entry));
        entries.map(|entry| self.identity(entry, "uri")).collect()
    }

    /// In the order of the document.
    pub(super) fn finish(self, root: Node) -> Vec<Problem> {
        let is_taken = |node: &Node| self.taken.borrow().contains(&node.id());
        let outermost = |node: &Node| {
            node.is_element() && !is_taken(node) && node.parent().as_ref().is_some_and(is_taken)
        };
        root.descendants().filter(outermost).for_each(|node| self.note(node, "not carried over"));
        let problem = |((field, message), (line, count)): ((String, String), (u64, usize))| {
            let message = if count == 1 { message } else { format!("{message} ({count} times)") };
            Problem { line: Some(line), field, ..Problem::in_file(self.file, message) }
        };
        let mut notes: Vec<_> = self.notes.take().into_iter().map(problem).collect();
        notes.sort_by_key(|note| note.line);
        notes
    }
}
