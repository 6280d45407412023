//! Draws requests as arrows between the clients and the server, each with the response that it got.

use std::{
    io::{self, IsTerminal, Write},
    sync::Arc,
};

use mcdata_client::{Observer, Step};
use parking_lot::Mutex;

use super::caption;

const COLUMN_WIDTH: usize = 8;

/// A request and, once it has come, its response.
struct Rung {
    client: usize,
    from_client: bool,
    request: String,
    awaits_response: bool,
    response: Option<(String, bool)>,
}

#[derive(Clone)]
pub(super) struct Ladder {
    /// The clients' names. The server's column comes after the first.
    names: &'static [&'static str],
    rungs: Arc<Mutex<Vec<Rung>>>,
    colour: bool,
}

impl Ladder {
    pub(super) fn new(names: &'static [&'static str]) -> Self {
        Self {
            names,
            rungs: Arc::default(),
            colour: io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none(),
        }
    }

    pub(super) fn observer(&self, name: &str) -> Observer {
        let (rungs, client) = (self.rungs.clone(), self.column_of(name));
        Arc::new(move |step| {
            let mut rungs = rungs.lock();
            let mut answer = |from_client, text, is_good| {
                let open = |rung: &&mut Rung| {
                    rung.client == client
                        && rung.from_client == from_client
                        && rung.awaits_response
                        && rung.response.is_none()
                };
                if let Some(rung) = rungs.iter_mut().find(open) {
                    rung.response = Some((text, is_good));
                }
            };
            let (from_client, request, awaits_response) = match step {
                Step::Answered(response) => {
                    return answer(true, caption::response(response), response.status.0 < 400);
                }
                Step::Replied(status) => return answer(false, status.0.to_string(), status.is_success()),
                Step::Sent(method, body) => (true, caption::request(method, body, true), true),
                Step::Received(method, body) => (false, caption::request(method, body, false), true),
                Step::Spoke(body) => (true, caption::media(None, body), false),
                Step::Heard(sender, body) => (false, caption::media(sender, body), false),
                Step::HungUp(reason) => (true, caption::bye(reason), false),
                Step::Ended(reason) => (false, caption::bye(reason), false),
            };
            rungs.push(Rung { client, from_client, request, awaits_response, response: None });
        })
    }

    /// Adds an IP packet that a client has sent or received.
    pub(super) fn packet(&self, name: &str, from_client: bool, packet: &[u8]) {
        let (client, request) = (self.column_of(name), caption::packet(packet));
        self.rungs.lock().push(Rung { client, from_client, request, awaits_response: false, response: None });
    }

    fn column_of(&self, name: &str) -> usize {
        self.names.iter().position(|known| *known == name).unwrap_or_default()
    }

    /// Shows what has happened since the last scene.
    pub(super) fn show_scene(&self, title: &str) -> io::Result<()> {
        let mut names = self.names.to_vec();
        names.insert(1, "SERVER");
        let heading: String = names.iter().map(|name| format!("{name:^COLUMN_WIDTH$}")).collect();
        let mut out = io::stdout().lock();
        writeln!(out, "\n{}\n{}", self.paint(title, "1"), self.paint(heading.trim_end(), "2"))?;
        for rung in self.rungs.lock().drain(..) {
            let response = rung.response.as_ref().map_or_else(String::new, |(text, is_good)| {
                self.paint(&format!(" → {text}"), if *is_good { "32" } else { "31" })
            });
            writeln!(out, "{}{}{response}", self.arrow(&rung), rung.request)?;
        }
        Ok(())
    }

    fn arrow(&self, rung: &Rung) -> String {
        let centre = |column: usize| column * COLUMN_WIDTH + COLUMN_WIDTH / 2 - 1;
        let (server, client) = (centre(1), centre(if rung.client == 0 { 0 } else { rung.client + 1 }));
        let (from, to) = if rung.from_client { (client, server) } else { (server, client) };
        let cell = |at: usize| match at {
            _ if at == from => {
                if from < to {
                    '├'
                } else {
                    '┤'
                }
            }
            _ if from < to && at + 1 == to => '>',
            _ if from > to && at == to + 1 => '<',
            _ if from.min(to) < at && at < from.max(to) => '─',
            _ if at % COLUMN_WIDTH == centre(0) => '│',
            _ => ' ',
        };
        (0..centre(self.names.len()) + 3).map(cell).collect()
    }

    fn paint(&self, text: &str, code: &str) -> String {
        if self.colour { format!("\x1b[{code}m{text}\x1b[0m") } else { text.into() }
    }
}
