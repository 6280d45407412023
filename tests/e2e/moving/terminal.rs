//! A SIP client that keeps its identity apart from its flows, so that a test chooses the flow of each request.

use std::{collections::VecDeque, net::SocketAddr};

use mcdata_client::Handset;
use mcdata_sip::random_token;
use mcdata_wire::{
    FOREVER, Service, media_type,
    multipart::{Body, Part},
    xml::{Info, PocSettings},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
};

use crate::lab::{raw_sip::Text, *};

enum Socket {
    /// It is connected, so it drops what a NAT would.
    Udp(UdpSocket),
    Tcp(TcpStream),
}

/// One flow. It answers nothing by itself.
pub(super) struct Line {
    socket: Socket,
    pub(super) address: SocketAddr,
    unread: Vec<u8>,
    /// The requests that came while a response was awaited.
    requests: VecDeque<Text>,
    /// The Via of each request that has been answered.
    answered: Vec<String>,
}

impl Line {
    pub(super) async fn udp(server: SocketAddr) -> Self {
        Self::udp_from("127.0.0.1:0".parse().unwrap(), server).await
    }

    pub(super) async fn udp_from(address: SocketAddr, server: SocketAddr) -> Self {
        let socket = UdpSocket::bind(address).await.unwrap();
        socket.connect(server).await.unwrap();
        Self::new(socket.local_addr().unwrap(), Socket::Udp(socket))
    }

    pub(super) async fn tcp(server: SocketAddr) -> Self {
        let stream = TcpStream::connect(server).await.unwrap();
        Self::new(stream.local_addr().unwrap(), Socket::Tcp(stream))
    }

    fn new(address: SocketAddr, socket: Socket) -> Self {
        Self { socket, address, unread: Vec::new(), requests: VecDeque::new(), answered: Vec::new() }
    }

    pub(super) async fn write(&mut self, bytes: &[u8]) {
        match &mut self.socket {
            Socket::Udp(socket) => drop(socket.send(bytes).await.unwrap()),
            Socket::Tcp(stream) => stream.write_all(bytes).await.unwrap(),
        }
    }

    async fn read(&mut self) -> Text {
        let mut buffer = vec![0; 65_536];
        loop {
            if let Some(end) = self.unread.windows(4).position(|window| window == b"\r\n\r\n") {
                let head = Text(String::from_utf8_lossy(&self.unread[..end]).into());
                let length = end + 4 + head.line("Content-Length: ").parse::<usize>().unwrap();
                if self.unread.len() >= length {
                    return Text(String::from_utf8_lossy(self.unread.drain(..length).as_slice()).into());
                }
            }
            let length = match &mut self.socket {
                Socket::Udp(socket) => soon("a datagram", socket.recv(&mut buffer)).await.unwrap(),
                Socket::Tcp(stream) => soon("a SIP message", stream.read(&mut buffer)).await.unwrap(),
            };
            assert!(length > 0, "the connection closed");
            self.unread.extend(&buffer[..length]);
        }
    }

    /// Sends a request, and returns its final response.
    pub(super) async fn ask(&mut self, request: &[u8]) -> Text {
        self.write(request).await;
        loop {
            match self.read().await {
                text if !text.0.starts_with("SIP/") => self.requests.push_back(text),
                text if text.status() >= 200 => return text,
                _ => {}
            }
        }
    }

    /// Returns the next request that has not been answered.
    pub(super) async fn incoming(&mut self) -> Text {
        loop {
            let request = match self.requests.pop_front() {
                Some(request) => request,
                None => self.read().await,
            };
            if !self.answered.iter().any(|via| via == request.line("Via: ")) {
                return request;
            }
        }
    }

    pub(super) async fn reply(&mut self, request: &Text, status: &str) {
        let copied = ["Via: ", "From: ", "To: ", "Call-ID: ", "CSeq: "]
            .map(|name| [name, request.line(name), "\r\n"].concat());
        self.answered.push(request.line("Via: ").into());
        self.write(format!("SIP/2.0 {status}\r\n{}Content-Length: 0\r\n\r\n", copied.concat()).as_bytes())
            .await;
    }

    /// Takes the next request, which must be a MESSAGE with this text.
    pub(super) async fn hears(&mut self, text: &str) -> Text {
        let request = self.incoming().await;
        assert!(
            request.0.starts_with("MESSAGE ") && request.0.contains(text),
            "expected {text} in {}",
            request.0
        );
        self.reply(&request, "200 OK").await;
        request
    }

    /// The server answers at once, so any request that it has sent before is then here.
    pub(super) async fn has_had_no_request(&mut self) -> bool {
        let options = Terminal::new("probe").request(self, "OPTIONS", "", &Body::default());
        self.ask(&options).await;
        self.requests.iter().all(|request| self.answered.iter().any(|via| via == request.line("Via: ")))
    }
}

#[derive(Clone)]
pub(super) struct Terminal {
    pub(super) name: String,
    pub(super) client: String,
    pub(super) call_id: String,
    pub(super) cseq: u32,
    /// The Service-Route that it was given last.
    pub(super) route: Option<String>,
}

/// Returns a Contact for MCData at a made-up address, as a handset behind a NAT gives.
pub(super) fn data_contact(host: &str) -> String {
    format!("<sip:data@{host}>{}", Service::contact_parameters(&[Service::Base, Service::Sds]))
}

/// Returns the URI and the seconds of each Contact of a response.
pub(super) fn listed(response: &Text) -> Vec<(&str, u32)> {
    assert_eq!(response.status(), 200, "{}", response.0);
    let contacts =
        response.lines("Contact: <").into_iter().map(|line| line.split_once(">;expires=").unwrap());
    contacts.map(|(uri, rest)| (uri, rest.split(';').next().unwrap().parse().unwrap())).collect()
}

pub(super) fn listed_uris(response: &Text) -> Vec<&str> {
    listed(response).into_iter().map(|(uri, _)| uri).collect()
}

impl Terminal {
    pub(super) fn new(name: &str) -> Self {
        let client = uuid::Uuid::new_v4().urn().to_string();
        Self { name: name.into(), client, call_id: random_token(), cseq: 0, route: None }
    }

    pub(super) async fn logged_on(lab: &Lab, name: &str, line: &mut Line) -> Self {
        let mut terminal = Self::new(name);
        assert_eq!(
            terminal.register(line, Some(&lab.token(name)), &data_contact("phone"), "").await.status(),
            200
        );
        terminal
    }

    /// Returns someone who knows all about this client but its secrets.
    pub(super) fn impostor(&self) -> Self {
        Self { call_id: random_token(), route: None, cseq: self.cseq + 100, ..self.clone() }
    }

    pub(super) fn credentials(&self, token: &str) -> Part {
        info_part(&Info {
            access_token: Some(token.into()),
            client_id: self.client.parse().ok(),
            ..Info::default()
        })
    }

    pub(super) fn request(&mut self, line: &Line, method: &str, headers: &str, body: &Body) -> Vec<u8> {
        self.cseq += 1;
        let (me, transport) =
            (id(&self.name), if matches!(line.socket, Socket::Udp(_)) { "UDP" } else { "TCP" });
        let (target, to, call_id, route) = match method {
            "REGISTER" => ("sip:rail.example".into(), me.clone(), self.call_id.clone(), None),
            _ => (id("mcdata").to_string(), id("mcdata"), random_token(), self.route.as_ref()),
        };
        let mut head = format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/{transport} {};rport;branch=z9hG4bK{}\r\nFrom: <{me}>;tag=raw\r\n\
             To: <{to}>\r\nCall-ID: {call_id}\r\nCSeq: {} {method}\r\n{headers}",
            line.address,
            random_token(),
            self.cseq
        );
        head.extend(route.map(|route| format!("Route: {route}\r\n")));
        let (content_type, bytes) =
            if body.0.is_empty() { Default::default() } else { body.encode("boundary") };
        head.extend((!bytes.is_empty()).then(|| format!("Content-Type: {content_type}\r\n")));
        [format!("{head}Content-Length: {}\r\n\r\n", bytes.len()).as_bytes(), &bytes].concat()
    }

    /// An empty `contact` leaves the header out.
    pub(super) fn draft_register(
        &mut self,
        line: &Line,
        token: Option<&str>,
        contact: &str,
        headers: &str,
    ) -> Vec<u8> {
        let contact = if contact.is_empty() { String::new() } else { format!("Contact: {contact}\r\n") };
        let body = Body(token.map(|token| self.credentials(token)).into_iter().collect());
        self.request(line, "REGISTER", &(contact + headers), &body)
    }

    pub(super) async fn register(
        &mut self,
        line: &mut Line,
        token: Option<&str>,
        contact: &str,
        headers: &str,
    ) -> Text {
        let request = self.draft_register(line, token, contact, headers);
        let response = line.ask(&request).await;
        self.route = response.lines("Service-Route: ").first().map(ToString::to_string).or(self.route.take());
        response
    }

    pub(super) async fn refresh(&mut self, line: &mut Line) -> u16 {
        self.register(line, None, &data_contact("phone"), "").await.status()
    }

    pub(super) async fn publish(&mut self, line: &mut Line, token: &str) -> u16 {
        let settings = PocSettings { client: self.client.parse().unwrap() }.encode();
        let body = Body(vec![self.credentials(token), Part::new(media_type::POC_SETTINGS, settings)]);
        let request =
            self.request(line, "PUBLISH", &format!("Event: poc-settings\r\nExpires: {FOREVER}\r\n"), &body);
        line.ask(&request).await.status()
    }

    /// Sends a message to `recipient`, which also composes it, and returns the status.
    pub(super) async fn tell(&mut self, line: &mut Line, recipient: &Handset, text: &str) -> u16 {
        let body = recipient.body_of(&to(recipient.config().user.short_name(), text)).unwrap();
        let request = self.request(
            line,
            "MESSAGE",
            &format!("P-Preferred-Service: {}\r\n", Service::Sds.icsi()),
            &body,
        );
        line.ask(&request).await.status()
    }
}

/// Checks that a message from `sender` comes on a line.
pub(super) async fn reaches(sender: &Handset, name: &str, line: &mut Line) -> Text {
    let text = random_token();
    sender.say(&to(name, &text)).await;
    line.hears(&text).await
}
