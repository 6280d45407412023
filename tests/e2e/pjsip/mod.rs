//! Real PJSIP plays bob, behind a NAT. It has UDP and TCP both on, and so sends its large requests on TCP.

mod nat;

use std::{fs, net::Ipv4Addr, path::PathBuf, process::Stdio};

use nat::{Mapping, Nat};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdout, Command},
};

use crate::lab::*;

const YARD: &str = "sip:yard@rail.example";

/// `tests/pjsip/handset.py`, which describes its commands and what it prints.
struct Pjsip {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    /// In order, without repeats. A message whose 200 is lost in a move comes twice.
    heard: Vec<String>,
    log: PathBuf,
}

impl Pjsip {
    fn start(lab: &Lab, nat: &Nat) -> Self {
        let mut child = Command::new("pjsip-python")
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/pjsip/handset.py"))
            .args([&nat.inside.to_string(), id("bob").as_str(), &lab.token("bob")])
            .current_dir(lab.path(""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(fs::File::create(lab.path("pjsip.err")).unwrap())
            .kill_on_drop(true)
            .spawn()
            .expect("PJSIP is not installed");
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { child, lines, heard: Vec::new(), log: lab.path("pjsip.log") }
    }

    /// The next line, unless that tells of a message.
    async fn read(&mut self) -> Option<String> {
        let line = soon("a line from PJSIP", self.lines.next_line()).await.unwrap().expect("PJSIP has ended");
        let Some(text) = line.strip_prefix("heard ") else { return Some(line) };
        if !self.heard.iter().any(|known| known == text) {
            self.heard.push(text.into());
        }
        None
    }

    async fn outcome(&mut self) -> String {
        loop {
            if let Some(line) = self.read().await {
                return line;
            }
        }
    }

    async fn run(&mut self, command: &str) -> String {
        self.child.stdin.as_mut().unwrap().write_all(format!("{command}\n").as_bytes()).await.unwrap();
        self.outcome().await
    }

    async fn has_heard(&mut self, all: &[String]) {
        while self.heard.last() != all.last() {
            assert_eq!(self.read().await, None);
        }
        assert_eq!(self.heard, all);
    }
}

impl Drop for Pjsip {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for file in [self.log.clone(), self.log.with_extension("err")] {
                eprintln!("{}", String::from_utf8_lossy(&fs::read(file).unwrap_or_default()));
            }
        }
    }
}

async fn travel(setup: Setup) {
    let lab = setup.start().await;
    let [a, b] = lab.setup.network;
    let in_cell =
        |cell: u8| Mapping { outside: Ipv4Addr::new(127, a, b, 100 + cell), server: lab.sip(1 + cell % 2) };
    let nat = Nat::start((Ipv4Addr::new(127, a, b, 99), 5060).into(), in_cell(0)).await;
    let ([alice], mut bob) = (lab.yard(["alice"]).await, Pjsip::start(&lab, &nat));
    assert_eq!(bob.outcome().await, "registered 200");
    assert_eq!(bob.outcome().await, "answer 200 TCP");
    assert_eq!(bob.run(&format!("affiliate {YARD}")).await, "answer 200 UDP");

    let mut sent = Vec::new();
    let mut alice_sends_some = async || {
        for _ in 0..5 {
            let text = format!("number {}", sent.len());
            alice.say(&if sent.len() % 2 == 0 { to("bob", &text) } else { to_group("yard", &text) }).await;
            sent.push(text);
        }
        sent.clone()
    };
    // PJSIP is told of one move, as of a new interface. It notices the other only at its next refresh. It never shows
    // its token again.
    for (cell, command) in [(0, None), (1, Some("moved")), (2, Some("refresh")), (3, Some("moved"))] {
        if let Some(command) = command {
            alice_sends_some().await;
            nat.change_to(in_cell(cell)).await;
            alice_sends_some().await;
            assert_eq!(bob.run(command).await, "registered 200", "in cell {cell}");
        }
        bob.has_heard(&alice_sends_some().await).await;
        assert_eq!(
            bob.run(&format!("send {YARD} from cell {cell}")).await,
            "answer 202 TCP",
            "in cell {cell}"
        );
        assert_eq!(alice.hears(&format!("from cell {cell}")).await.info.calling_user, Some(id("bob")));
    }
}

#[tokio::test]
#[ignore = "needs PJSIP"]
async fn embedded() {
    travel(Setup::embedded()).await;
}

#[tokio::test]
#[ignore = "needs PJSIP, Kafka and Redis"]
async fn cluster() {
    travel(Setup::cluster()).await;
}
