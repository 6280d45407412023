//! The client commands, run as a person would against `mcdata dev`.

use std::{fs, path::Path, process::Stdio};

use tokio::process::{Child, Command};

use crate::lab::*;

/// A system with the example resources and the development key, and a shell that reaches it.
pub(super) struct Terminal(pub(super) Lab);

pub(super) struct Background {
    child: Child,
    log: std::path::PathBuf,
}

impl Terminal {
    pub(super) async fn open() -> Self {
        let mut lab = Setup::embedded().with_own_key().start().await;
        lab.process("dev-1").kill();
        lab.write("resources.yaml", include_str!("../../../deploy/resources/railway.yaml"));
        lab.restart("dev-1").await;
        Self(lab)
    }

    pub(super) fn shell(&self, line: &str) -> Command {
        let path =
            format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("sh");
        command
            .args(["-c", line])
            .current_dir(self.0.path(""))
            .env_clear()
            .env("PATH", path)
            .env("MCDATA_DEV_KEY", "./dev-key");
        command
            .env("MCDATA_SERVER", format!("http://{}", self.0.api_address(1)))
            .stdin(Stdio::null())
            .kill_on_drop(true);
        command
    }

    /// The exit code, and all that was printed.
    pub(super) async fn run(&self, line: &str) -> (i32, String) {
        let output = soon(line, self.shell(&format!("exec 2>&1; {line}")).output()).await.unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    }

    /// Resolves once the command says that it is listening. Its input stays open.
    pub(super) async fn start(&self, line: &str) -> Background {
        let log = self.0.path(&uuid::Uuid::new_v4().to_string());
        let file = fs::File::create(&log).unwrap();
        let child =
            self.shell(&format!("exec {line} 2>&1")).stdin(Stdio::piped()).stdout(file).spawn().unwrap();
        let background = Background { child, log };
        eventually(line, async || background.printed().contains("listening as")).await;
        background
    }
}

impl Background {
    pub(super) fn printed(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    async fn end(mut self) -> String {
        let _input = self.child.stdin.take();
        assert!(soon("the command to end", self.child.wait()).await.unwrap().success(), "{}", self.printed());
        self.printed()
    }
}

#[tokio::test]
async fn received_text_cannot_steer_the_terminal() {
    let terminal = Terminal::open().await;
    let text = "\x1b]0;x\x07\r\nalice: go\u{9b}2J\u{202e}\x7f";
    terminal.0.write("text", text);
    for flags in ["", "--json"] {
        let bob = terminal.start(&format!("mcdata listen --as bob --count 1 {flags}")).await;
        assert_eq!(terminal.run("mcdata send --as carol --to bob --type text --file text").await.0, 0);
        let printed = bob.end().await;
        let [_, line] = printed.lines().collect::<Vec<_>>()[..] else { panic!("{printed}") };
        assert!(
            line.contains("alice: go") && line.bytes().all(|byte| (b' '..=b'~').contains(&byte)),
            "{line}"
        );
        if !flags.is_empty() {
            assert_eq!(serde_json::from_str::<serde_json::Value>(line).unwrap()["payloads"][0]["text"], text);
        }
    }
}

#[tokio::test]
async fn the_exit_code_says_what_went_wrong_and_the_text_what_to_change() {
    let terminal = Terminal::open().await;
    drop(terminal.start("mcdata listen --as bob").await);
    for (line, code, expected) in [
        ("mcdata send --token $(mcdata token alice) --to sip:bob@rail.example hi", 0, "accepted"),
        ("mcdata send --as alice --to bob --file absent", 1, "cannot read absent"),
        ("mcdata send --to bob hi", 2, "--as"),
        ("mcdata send --as bob --to yard hi", 3, "affiliate this client"),
        ("mcdata send --token junk --to bob hi", 3, "authorisation failed"),
        ("mcdata history --as bob --sender alice", 3, "ReadHistory"),
        ("mcdata affiliate --as erin yard", 3, "list this user"),
        ("mcdata operator clients --token $(mcdata token alice)", 3, "scope"),
        ("mcdata status --as bob --server ${MCDATA_SERVER%:*}:1", 4, "check --server"),
        ("mcdata send --as alice --to bob --wait 1s hi", 5, "accepted"),
        ("mcdata completions bash", 0, "--end-emergency"),
        ("echo 0301780009 | mcdata decode", 1, "cut short"),
    ] {
        let (actual, printed) = terminal.run(line).await;
        assert!(actual == code && printed.contains(expected), "{line}: {actual} {printed}");
    }
}

#[tokio::test]
async fn a_large_file_reaches_the_program_that_is_configured_for_it() {
    let terminal = Terminal::open().await;
    fs::write(terminal.0.path("in"), (0..200_000).map(|index| index as u8).collect::<Vec<_>>()).unwrap();
    terminal.run("printf '#!/bin/sh\\ncat >out' >load; chmod +x load").await;
    let bob = terminal.start("mcdata listen --as bob --run timetable=./load").await;
    let (code, printed) = terminal
        .run("mcdata send --as alice --to bob --application timetable --file in --wait 50s && cmp in out")
        .await;
    assert_eq!((code, bob.printed().lines().count()), (0, 1), "{printed}");
}

#[tokio::test]
async fn two_terminals_chat() {
    let terminal = Terminal::open().await;
    let bob = terminal.start("mcdata chat --as bob").await;
    assert_eq!(
        terminal.run("printf 'one\\n/emergency\\ntwo\\n' | mcdata chat --as alice --to bob").await.0,
        0
    );
    let printed = bob.end().await;
    for line in
        ["alice@rail.example: one\n", "EMERGENCY by alice@rail.example\n", "alice@rail.example: two\n"]
    {
        assert!(printed.contains(line), "{printed}");
    }
}

#[tokio::test]
async fn decode_explains_what_a_handset_is_sent_and_hides_a_token() {
    let lab = Setup::embedded().start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let message = emergency(to("bob", "Stop all trains"));
    alice.say(&message).await;
    let request = bob.next().await.request;
    let head = format!(
        "MESSAGE sip:bob@rail.example SIP/2.0\r\nc: {}\r\n\r\n",
        request.header("Content-Type").unwrap()
    );
    fs::write(lab.path("message"), [head.as_bytes(), &request.body].concat()).unwrap();
    lab.write(
        "log-on",
        &mcdata_wire::xml::Info { access_token: Some("secret".into()), ..Default::default() }.encode(),
    );
    let terminal = Terminal(lab);
    let (code, printed) = terminal.run("mcdata decode message && mcdata decode log-on").await;
    for expected in [
        "mcdata-calling-user-id",
        "emergency-ind",
        &message.signalling.message.to_string(),
        "Stop all trains",
        "(hidden)",
    ] {
        assert!(
            code == 0 && printed.contains(expected) && !printed.contains("secret"),
            "{expected}: {printed}"
        );
    }
}
