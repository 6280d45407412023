use tokio::{
    io::{AsyncBufReadExt, BufReader, DuplexStream, duplex},
    sync::mpsc,
};

use super::*;
use crate::{Config, Endpoint, Incoming, Reply, Status, StockReply, transaction::LIFETIME};

/// It refuses a MESSAGE whose body is `shed`.
fn gated_endpoint() -> (Endpoint, mpsc::Receiver<Incoming>) {
    let (endpoint, requests) = Endpoint::new(Config::default());
    let refusal = Arc::new(StockReply::new(&Reply::new(Status(503)).header("Retry-After", 1)));
    endpoint.set_gate(Box::new(move |bytes| bytes.ends_with(b"shed").then(|| refusal.clone())));
    (endpoint, requests)
}

fn request(method: &str, body: &str) -> String {
    format!(
        "{method} sip:a@b SIP/2.0\r\nv: SIP/2.0/TCP h;branch=z9hG4bK{method}{body}\r\nf: <sip:c@b>;tag=1\r\n\
         t: <sip:a@b>\r\ni: {body}\r\nCSeq: 1 {method}\r\nMax-Forwards: 70\r\nc: a/b\r\nl: 4\r\n\r\n{body}"
    )
}

#[tokio::test]
async fn the_gate_refuses_a_message_unparsed_and_lets_the_rest_through() {
    let (endpoint, mut requests) = gated_endpoint();
    let address = endpoint.listen(([127, 0, 0, 1], 0).into()).unwrap();
    let mut client = BufReader::new(TcpStream::connect(address).await.unwrap());
    let mut ask = async |method: &str, body: &str| {
        client.write_all(request(method, body).as_bytes()).await.unwrap();
        let mut response = String::new();
        while !response.ends_with("\r\n\r\n") {
            timeout(LIFETIME, client.read_line(&mut response)).await.unwrap().unwrap();
        }
        response
    };
    tokio::spawn(async move {
        while let Some(incoming) = requests.recv().await {
            incoming.responder.send(&Reply::new(Status(200)));
        }
    });

    let refused = ask("MESSAGE", "shed").await;
    for part in ["SIP/2.0 503 ", "Call-ID: shed\r\n", "To: <sip:a@b>;tag=", "Retry-After: 1\r\n"] {
        assert!(refused.contains(part), "{refused}");
    }
    assert!(ask("MESSAGE", "keep").await.starts_with("SIP/2.0 200 "));
    assert!(ask("PUBLISH", "shed").await.starts_with("SIP/2.0 200 "));
}

/// The peer's end of a connection in memory, so that time can be virtual.
fn connect(endpoint: &Endpoint) -> (DuplexStream, Flow) {
    let (client, stream) = duplex(1 << 20);
    let address = ([127, 0, 0, 1], 5060).into();
    let ends = Ends { transport: Transport::Tcp, local: address, remote: address };
    (client, Connection::start(stream, ends, None, &endpoint.shared))
}

/// Floods at 20 requests a second for long enough to earn a whole pause, which has just begun when this returns.
async fn flood(client: &mut DuplexStream) {
    for gap in [50; 8].into_iter().chain([800, 1]) {
        client.write_all(request("MESSAGE", "shed").as_bytes()).await.unwrap();
        sleep(Duration::from_millis(gap)).await;
    }
}

/// How long a request lies unread after a flood. `users` says of each whether it may be urgent.
async fn wait_after_a_flood(users: &[bool], meanwhile: impl FnOnce(&Flow)) -> u128 {
    let (endpoint, mut requests) = gated_endpoint();
    let (mut client, flow) = connect(&endpoint);
    users.iter().for_each(|may_be_urgent| flow.carries_user(*may_be_urgent));
    flood(&mut client).await;
    let sent_at = Instant::now();
    client.write_all(request("MESSAGE", "keep").as_bytes()).await.unwrap();
    meanwhile(&flow);
    requests.recv().await.unwrap();
    sent_at.elapsed().as_millis()
}

#[tokio::test(start_paused = true)]
async fn a_flooding_connection_is_paused_unless_it_could_bring_an_emergency_or_an_answer() {
    assert!((1..800).contains(&wait_after_a_flood(&[false], |_| {}).await));
    for users in [&[][..], &[true], &[true, false], &[false, true]] {
        assert_eq!(wait_after_a_flood(users, |_| {}).await, 0, "{users:?}");
    }
    for (is_urgent, waits) in [(false, 1..2), (true, 0..1)] {
        let deliver = |flow: &Flow| flow.send(request("MESSAGE", "text").into(), is_urgent);
        assert!(waits.contains(&wait_after_a_flood(&[false], deliver).await));
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_pause_all_that_waits_is_read_and_every_refusal_is_answered() {
    let (endpoint, mut requests) = gated_endpoint();
    let (mut client, flow) = connect(&endpoint);
    flow.carries_user(false);
    flood(&mut client).await;
    // Each read ends where a message does, as it would with TLS.
    let shed = request("MESSAGE", "shed");
    let whole_read = shed.replacen("a/b", &format!("a/b{}", " ".repeat(READ_BYTES - shed.len())), 1);
    client.write_all((whole_read.repeat(5) + &request("MESSAGE", "keep")).as_bytes()).await.unwrap();
    let _unanswered = timeout(Duration::from_secs(1), requests.recv()).await.unwrap();

    let mut answers = Vec::new();
    timeout(Duration::from_millis(1001), client.read_to_end(&mut answers)).await.unwrap_err();
    assert_eq!(String::from_utf8(answers).unwrap().matches("SIP/2.0 503 ").count(), 15);
}

/// Whether what a connection brings is read although its turn never comes.
async fn is_read_out_of_turn(may_be_urgent: bool, meanwhile: impl FnOnce(&Flow)) -> bool {
    let (turns, mut waiting) = mpsc::unbounded_channel();
    let config = Config { deferrer: Some(Arc::new(move |task| drop(turns.send(task)))), ..Config::default() };
    let (endpoint, mut requests) = Endpoint::new(config);
    let (mut client, flow) = connect(&endpoint);
    flow.carries_user(may_be_urgent);
    meanwhile(&flow);
    sleep(Duration::from_millis(1)).await;
    client.write_all(request("MESSAGE", "keep").as_bytes()).await.unwrap();
    let is_read = timeout(Duration::from_secs(1), requests.recv()).await.is_ok();
    if !is_read {
        waiting.recv().await.unwrap().wake();
        timeout(Duration::from_secs(1), requests.recv()).await.unwrap();
    }
    is_read
}

#[tokio::test(start_paused = true)]
async fn a_connection_waits_its_turn_unless_it_could_bring_an_emergency_or_the_answer_to_one() {
    assert!(!is_read_out_of_turn(false, |_| {}).await);
    assert!(is_read_out_of_turn(true, |_| {}).await);
    for is_urgent in [false, true] {
        let deliver = |flow: &Flow| flow.send(request("MESSAGE", "text").into(), is_urgent);
        assert_eq!(is_read_out_of_turn(false, deliver).await, is_urgent);
    }
}
