//! SIP itself, and bad input, from sockets that share no code with the server.

use std::net::SocketAddr;

use mcdata_client::HandsetConfig;
use mcdata_sip::{Transport, random_token};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
};

use crate::lab::*;

scenarios![
    options_rport_and_keep_alives,
    bad_input_gets_its_status_and_disturbs_no_one,
    a_stream_that_cannot_be_framed_is_answered_and_closed,
    udp_is_retransmitted_and_retransmissions_are_absorbed,
];

fn request(method: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    let token = random_token();
    let head = format!(
        "{method} sip:mcdata@rail.example SIP/2.0\r\nv: SIP/2.0/UDP phone.invalid:9;rport;branch=z9hG4bK{token}\r\n\
         f: <sip:raw@ims.example>\r\n ;tag=1\r\nt: <sip:raw@ims.example>\r\ni: {token}\r\nCSeq: 1 {method}\r\n{headers}l: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

fn replaced(request: &[u8], from: &str, to: &str) -> Vec<u8> {
    String::from_utf8_lossy(request).replacen(from, to, 1).into_bytes()
}

async fn udp(server: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.connect(server).await.unwrap();
    socket
}

async fn datagram(socket: &UdpSocket) -> String {
    let mut buffer = vec![0; 65_536];
    let length = soon("a datagram", socket.recv(&mut buffer)).await.unwrap();
    String::from_utf8_lossy(&buffer[..length]).into()
}

async fn over_udp(socket: &UdpSocket, request: &[u8]) -> String {
    socket.send(request).await.unwrap();
    datagram(socket).await
}

/// For responses that have no body.
async fn over_tcp(stream: &mut TcpStream, request: &[u8]) -> String {
    stream.write_all(request).await.unwrap();
    let mut response = Vec::new();
    while !response.ends_with(b"\r\n\r\n") {
        response.push(soon("a response", stream.read_u8()).await.unwrap());
    }
    String::from_utf8(response).unwrap()
}

async fn options_rport_and_keep_alives(setup: Setup) {
    let lab = setup.start().await;
    let socket = udp(lab.sip(1)).await;
    socket.send(b"\r\n\r\n").await.unwrap();
    let response = over_udp(&socket, &request("OPTIONS", "", b"")).await;
    assert!(
        response.starts_with("SIP/2.0 200 OK\r\n") && response.contains("\r\nAllow: REGISTER, "),
        "{response}"
    );
    assert!(
        response.contains(&format!(";received=127.0.0.1;rport={}\r\n", socket.local_addr().unwrap().port())),
        "{response}"
    );
    assert!(over_udp(&socket, b"\0\x01\0\0\x21\x12\xA4\x42transaction!").await.starts_with("\x01\x01\0\x0C"));

    let mut stream = TcpStream::connect(lab.sip(1)).await.unwrap();
    let response = over_tcp(&mut stream, &[b"\r\n\r\n", &request("OPTIONS", "", b"")[..]].concat()).await;
    assert!(response.starts_with("\r\nSIP/2.0 200 OK\r\n"), "{response:?}");
}

async fn bad_input_gets_its_status_and_disturbs_no_one(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let options = || request("OPTIONS", "", b"");
    let message =
        |content_type: &str, body: &[u8]| request("MESSAGE", &format!("c: {content_type}\r\n"), body);
    let info = "application/vnd.3gpp.mcdata-info+xml";
    let cases = [
        (replaced(&options(), "i: ", "X: "), "400", "Call-ID header is missing"),
        (replaced(&options(), "CSeq: 1", "CSeq: one"), "400", "CSeq header is malformed"),
        (replaced(&options(), "sip:mcdata@", "sip: mcdata@"), "400", "start line"),
        (request("OPTIONS", "no colon\r\n", b""), "400", "no colon"),
        (replaced(&options(), "SIP/2.0\r\n", "SIP/7.0\r\n"), "505", "SIP/2.0"),
        (message("multipart/mixed;boundary=b", b"--b\r\n\r\ncut off"), "400", "boundary"),
        (message(info, b"<mcdatainfo>"), "400", "not well-formed"),
        (message(info, "<a>".repeat(15_000).as_bytes()), "400", "nests more than"),
        (message("application/vnd.3gpp.mcdata-signalling", b"\x01\0\0"), "400", "date and time is cut short"),
        (message(info, &[b' '; 62_000]), "413", "body"),
        (request("OPTIONS", &format!("X: {}\r\n", "x".repeat(9000)), b""), "513", "header size"),
        (request("DANCE", "", b""), "501", "Allow: "),
        (request("REFER", "", b""), "405", "Allow: "),
        (request("OPTIONS", "Require: teleport\r\n", b""), "420", "Unsupported: teleport"),
        (request("SUBSCRIBE", "o: weather\r\n", b""), "489", "Allow-Events: "),
    ];
    let (socket, mut stream) = (udp(lab.sip(2)).await, TcpStream::connect(lab.sip(2)).await.unwrap());
    for (bytes, status, cause) in cases {
        socket.send(b"\xff\0 not SIP at all").await.unwrap();
        for response in [over_udp(&socket, &bytes).await, over_tcp(&mut stream, &bytes).await] {
            assert!(
                response.starts_with(&format!("SIP/2.0 {status} ")) && response.contains(cause),
                "{cause}: {response}"
            );
        }
    }
    alice.say(&to("bob", "still here")).await;
    bob.hears("still here").await;
}

async fn a_stream_that_cannot_be_framed_is_answered_and_closed(setup: Setup) {
    let lab = setup.start().await;
    let endless_headers = request("OPTIONS", &"X: y\r\n".repeat(5000), b"");
    for (bytes, status) in
        [(replaced(&request("OPTIONS", "", b""), "l: 0", "l: -1"), "400"), (endless_headers, "513")]
    {
        let (mut stream, mut responses) = (TcpStream::connect(lab.sip(1)).await.unwrap(), String::new());
        stream.write_all(&[request("OPTIONS", "", b""), bytes].concat()).await.unwrap();
        soon("the connection to close", stream.read_to_string(&mut responses)).await.unwrap();
        assert!(
            responses.contains("SIP/2.0 200 ") && responses.contains(&format!("SIP/2.0 {status} ")),
            "{responses}"
        );
    }
}

async fn udp_is_retransmitted_and_retransmissions_are_absorbed(setup: Setup) {
    let lab = setup.start().await;
    let (alice, socket) = (lab.user("alice").await, udp(lab.sip(2)).await);
    let credentials = format!(
        "<mcdatainfo><mcdata-access-token>{}</mcdata-access-token><mcdata-client-id>urn:x:raw</mcdata-client-id></mcdatainfo>",
        lab.token("bob")
    );
    let register = request(
        "REGISTER",
        "m: <sip:raw@phone.invalid>\r\nc: application/vnd.3gpp.mcdata-info+xml\r\n",
        credentials.as_bytes(),
    );
    let answer = over_udp(&socket, &register).await;
    assert!(answer.starts_with("SIP/2.0 200 "), "{answer}");
    assert_eq!(over_udp(&socket, &register).await, answer, "the same To tag shows that it was handled once");

    alice.say(&to("bob", "first")).await;
    alice.say(&to("bob", "second")).await;
    let first = datagram(&socket).await;
    assert!(
        first.starts_with("MESSAGE sip:raw@ims.example SIP/2.0\r\n") && first.contains("first"),
        "{first}"
    );
    // Past the time after which the message moves to the mailbox, it is still the one transaction.
    for _ in 0..3 {
        assert_eq!(datagram(&socket).await, first);
    }
    let copied: String = first
        .split_inclusive('\n')
        .filter(|line| {
            ["Via:", "From:", "To:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name))
        })
        .collect();
    socket.send(format!("SIP/2.0 200 OK\r\n{copied}\r\n").as_bytes()).await.unwrap();
    let mut next = datagram(&socket).await;
    while next == first {
        next = datagram(&socket).await;
    }
    assert!(next.contains("second"), "{next}");
}

#[tokio::test]
async fn ipv6_clients_talk_to_ipv4_ones() {
    let address = std::net::TcpListener::bind("[::1]:0").unwrap().local_addr().unwrap();
    let lab = Setup::embedded().flags(&["--sip", &address.to_string()]).start().await;
    let alice = lab.user("alice").await;
    for (name, transport) in [("bob", Transport::Udp), ("carol", Transport::Tcp)] {
        let handset = lab.log_on(HandsetConfig { server: address, transport, ..lab.config(name) }).await;
        alice.say(&to(name, "ping")).await;
        handset.hears("ping").await;
        handset.say(&to("alice", "pong")).await;
        alice.hears("pong").await;
    }
}
