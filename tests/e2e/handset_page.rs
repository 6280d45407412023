//! Plays the SIP of `docs/handsets.md` against a server. The page says what its notation means.

use std::{collections::HashMap, fs};

use mcdata_client::Handset;
use mcdata_wire::{
    binary::{Disposition, Notification, ReportRequest},
    media_type,
    multipart::{Body, Part},
    xml::{Info, ResourceLists},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};
use uuid::Uuid;

use crate::lab::*;

scenarios![the_page_is_what_goes_over_the_wire];

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/handsets.md");

/// The values of the names in braces.
type Values = HashMap<String, String>;

/// Returns the head and the body of a block, with one character for each octet.
fn head_and_body(block: &str) -> (String, String) {
    let line_of = |line: &str| match line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(hex) => {
            let hex = hex.replace(' ', "");
            let octet = |at| char::from(u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
            (0..hex.len()).step_by(2).map(octet).collect()
        }
        None => line.to_owned(),
    };
    let text = block.lines().map(line_of).collect::<Vec<_>>().join("\r\n");
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or((&text, ""));
    (format!("{head}\r\n\r\n"), body.into())
}

fn filled(text: &str, values: &Values) -> String {
    values.iter().fold(text.into(), |text, (name, value)| text.replace(&format!("{{{name}}}"), value))
}

/// Takes out the line breaks between XML elements, and the one that may end a body.
fn tidied(message: &str) -> String {
    let mut tidy = String::new();
    for line in message.trim_end_matches("\r\n").split("\r\n") {
        if tidy.ends_with(">\r\n") && line.trim_start().starts_with('<') {
            tidy.truncate(tidy.len() - 2);
        }
        tidy.extend([line.trim_start_matches(' '), "\r\n"]);
    }
    tidy
}

/// Whether `text` is `pattern` with something in place of each name, within one line. Notes what that is.
fn fits(pattern: &str, text: &str, values: &mut Values) -> bool {
    let Some((fixed, rest)) = pattern.split_once('{') else { return pattern == text };
    let ((name, rest), Some(text)) = (rest.split_once('}').unwrap(), text.strip_prefix(fixed)) else {
        return false;
    };
    let line = &text[..text.find("\r\n").unwrap_or(text.len())];
    let mut ends = line.char_indices().map(|(at, character)| at + character.len_utf8());
    let end = ends.find(|end| fits(rest, &text[*end..], values));
    end.map(|end| values.insert(name.into(), text[..end].into())).is_some()
}

struct Bob {
    stream: BufReader<TcpStream>,
    values: Values,
}

impl Bob {
    async fn send(&mut self, block: &str) {
        let (head, body) = head_and_body(block);
        let body = filled(&body, &self.values);
        self.values.insert("length".into(), body.chars().count().to_string());
        let message = filled(&head, &self.values) + &body;
        let octets: Vec<u8> = message.chars().map(|octet| octet.try_into().unwrap()).collect();
        self.stream.write_all(&octets).await.unwrap();
    }

    async fn expect(&mut self, block: &str) {
        let mut message = String::new();
        while !message.ends_with("\r\n\r\n") {
            assert_ne!(
                soon(block, self.stream.read_line(&mut message)).await.unwrap(),
                0,
                "closed before {block}"
            );
        }
        let length = message.lines().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        self.stream.read_exact(&mut body).await.unwrap();
        message.extend(body.into_iter().map(char::from));
        let (head, body) = head_and_body(block);
        let does_fit = fits(&tidied(&(head + &body)), &tidied(&message), &mut self.values);
        assert!(does_fit, "the page has\n{block}\nbut the server sent\n{message}");
        if let Some(to) = self.values.get_mut("to").filter(|to| !to.contains(";tag=")) {
            *to += ";tag=bob";
        }
    }
}

async fn play_bob(lab: &Lab) {
    let connect = async |replica| BufReader::new(TcpStream::connect(lab.sip(replica)).await.unwrap());
    let mut bob = Bob { stream: connect(1).await, values: [("token".into(), lab.token("bob"))].into() };
    let page = fs::read_to_string(PAGE).unwrap();
    let blocks =
        page.split("```sip ").skip(1).map(|rest| rest.split("```").next().unwrap().split_once('\n').unwrap());
    let (_, answer) = blocks.clone().find(|(label, _)| *label == "bob answer").unwrap();
    for (label, block) in blocks {
        match label {
            "bob" => bob.send(block).await,
            "bob reconnects" => {
                bob.stream = connect(2).await;
                bob.send(block).await;
            }
            "bob answer" => {}
            "server" => {
                bob.expect(block).await;
                if !block.starts_with("SIP/") {
                    bob.send(answer).await;
                }
            }
            _ => panic!("no one is called {label}"),
        }
    }
}

/// She does what the page says of her, at the times and with the IDs that it shows.
async fn play_alice(alice: &Handset) {
    let received = alice.hears("Ready").await;
    let ready = received.sds().unwrap();
    assert_eq!((received.info.calling_user, ready.report), (Some(id("bob")), Some(ReportRequest::Delivery)));
    let report = Notification {
        disposition: Disposition::Delivered,
        time: ready.time + 1,
        conversation: ready.conversation,
        message: ready.message,
        application: Default::default(),
        sender: None,
    };
    let parts = vec![
        info_part(&Info { calling_group: Some(id("yard")), ..Info::default() }),
        Part::new(media_type::RESOURCE_LISTS, ResourceLists(vec![id("bob")]).encode()),
        Part::new(media_type::SIGNALLING, report.encode().unwrap()),
    ];
    assert_eq!(code(&alice.send_body(Body(parts)).await), "202");

    let mut answer = to("bob", "Go").with_report(ReportRequest::Delivery);
    let signalling = &mut answer.signalling;
    (signalling.time, signalling.conversation) = (ready.time + 2, ready.conversation);
    signalling.message = Uuid::from_bytes([0x22; 16]);
    alice.say(&answer).await;
    let report = alice.next().await.reports().remove(0);
    assert_eq!((report.disposition, report.message), (Disposition::Delivered, answer.signalling.message));
}

async fn the_page_is_what_goes_over_the_wire(setup: Setup) {
    let lab = setup.start().await;
    let [alice] = lab.yard(["alice"]).await;
    tokio::join!(play_bob(&lab), play_alice(&alice));
}
