//! The examples in the docs.

use mcdata_wire::binary::Disposition;

use super::command_line::Terminal;
use crate::lab::*;

#[path = "../../../examples/rust/answer.rs"]
mod answer;

const API_GUIDE: &str = include_str!("../../../docs/api.md");
const CLI_REFERENCE: &str = include_str!("../../../docs/cli.md");

/// Each command of the `console` blocks, with the lines that are shown under it.
fn transcript(page: &str) -> Vec<(&str, Vec<&str>)> {
    let blocks = page.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let mut steps: Vec<(&str, Vec<&str>)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command, Vec::new())),
            None => steps.last_mut().unwrap().1.push(line),
        }
    }
    steps
}

/// Whether the lines occur in this order. `…` stands for anything, and the width of a gap does not count.
fn shows(printed: &str, expected: &[&str]) -> bool {
    let squeeze = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut pieces = expected.iter().flat_map(|line| line.split('…')).map(squeeze);
    pieces.try_fold(squeeze(printed), |rest, piece| Some(rest.split_once(&piece)?.1.to_owned())).is_some()
}

#[tokio::test]
async fn the_cli_reference_shows_what_the_commands_print() {
    let (terminal, steps, mut background) = (Terminal::open().await, transcript(CLI_REFERENCE), Vec::new());
    assert!(steps.len() > 15);
    for (command, expected) in steps {
        if let Some((command, _)) = command.split_once("  # in another terminal") {
            background.push((terminal.start(command).await, expected));
        } else {
            let (_, printed) = terminal.run(command).await;
            assert!(!expected.is_empty() && shows(&printed, &expected), "{command} printed:\n{printed}");
        }
    }
    for (command, expected) in background {
        eventually(&format!("{expected:?}"), async || shows(&command.printed(), &expected)).await;
    }
}

#[tokio::test]
async fn the_rust_example_answers_a_handset() {
    assert!(API_GUIDE.contains(include_str!("../../../examples/rust/answer.rs")));
    let lab = Setup::embedded().start().await;
    let alice = lab.user("alice").await;
    let example = tokio::spawn(answer::answer(format!("http://{}", lab.api_address(1)), lab.token("bob")));
    let question = to("bob", "Hold at signal 14");
    eventually("the example to listen", async || alice.send(&question).await.is_ok()).await;
    assert_eq!(
        alice.hears("Understood: Hold at signal 14").await.sds().unwrap().in_reply_to,
        Some(question.signalling.message)
    );
    example.abort();
}

#[tokio::test]
#[ignore = "needs Python with grpcio-tools"]
async fn the_python_example_exchanges_a_message_and_its_report_with_a_handset() {
    assert!(API_GUIDE.contains(include_str!("../../../examples/python/send.py")));
    let terminal = Terminal::open().await;
    let bob = mcdata_client::Handset::connect(terminal.0.config("bob")).await.unwrap();
    bob.register(Some(terminal.run("mcdata token bob").await.1.trim()), 600).await.unwrap();
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
    let steps = transcript(API_GUIDE);
    let script = steps
        .iter()
        .map(|(command, _)| command.replace("127.0.0.1:50051", &terminal.0.api_address(1)))
        .collect::<Vec<_>>()
        .join(" && ");
    let line =
        format!("cp -r '{root}/proto' '{root}/examples' . && python() {{ grpc-python \"$@\"; }} && {script}");
    let handset = async {
        let received = bob.hears("Hold at signal 14").await;
        bob.report(&received, Disposition::Delivered, None).await.unwrap();
    };
    let example = async {
        let (code, printed) = terminal.run(&line).await;
        assert!(code == 0 && shows(&printed, &steps.last().unwrap().1), "{printed}");
    };
    tokio::join!(example, handset);
}
