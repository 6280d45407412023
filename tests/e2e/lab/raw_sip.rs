//! A SIP client that does only what it is told, and shares no SIP code with the server.

use std::net::SocketAddr;

use mcdata_client::Target;
use mcdata_sip::{Transport, random_token};
use mcdata_wire::{
    Service, media_type,
    multipart::{Body, Part},
    xml::{Info, RequestType, ResourceLists},
};

use super::{Lab, id, info_part, raw_socket::RawSocket, soon};

/// The MSRP URI of every raw client. It always connects, so nothing listens there.
pub(crate) const PATH: &str = "msrp://127.0.0.1:9/raw;tcp";

/// A request or response that has arrived.
#[derive(Debug, PartialEq)]
pub(crate) struct Text(pub(crate) String);

impl Text {
    /// The rest of each line that starts with `prefix`.
    pub(crate) fn lines(&self, prefix: &str) -> Vec<&str> {
        self.0.lines().filter_map(|line| line.strip_prefix(prefix)).collect()
    }

    pub(crate) fn line(&self, prefix: &str) -> &str {
        self.lines(prefix).first().unwrap_or_else(|| panic!("no {prefix} in {}", self.0))
    }

    /// The number in the CSeq.
    pub(crate) fn sequence(&self) -> u32 {
        self.line("CSeq: ").split(' ').next().unwrap().parse().unwrap()
    }

    pub(crate) fn status(&self) -> u16 {
        self.0[8..11].parse().unwrap()
    }
}

/// The values of From, To and Call-ID in this end's requests.
#[derive(Clone)]
pub(crate) struct Dialog {
    pub(crate) from: String,
    pub(crate) to: String,
    pub(crate) call_id: String,
}

pub(crate) struct Phone {
    socket: RawSocket,
    name: String,
    client: String,
    /// Those that it declares in its Contact.
    services: &'static [Service],
}

pub(crate) fn sdp(path: &str, setup: &str) -> Part {
    let text = format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
         m=message 9 TCP/MSRP *\r\na=path:{path}\r\na=setup:{setup}\r\n"
    );
    Part::new(media_type::SDP, text)
}

/// The body of an INVITE.
pub(crate) fn offer(kind: RequestType, target: &Target) -> Body {
    let info = Info { request_type: Some(kind), ..Info::default() };
    Body(match target {
        Target::Group(group) => {
            vec![sdp(PATH, "actpass"), info_part(&Info { request_uri: Some(group.clone()), ..info })]
        }
        Target::User(user) | Target::Alias(user) => {
            let list = Part::new(media_type::RESOURCE_LISTS, ResourceLists(vec![user.clone()]).encode());
            vec![sdp(PATH, "actpass"), info_part(&info), list]
        }
    })
}

impl Phone {
    /// It is affiliated to whatever its profile says.
    pub(crate) async fn log_on(lab: &Lab, name: &str) -> Self {
        let phone =
            Self::connect(name, lab.config(name).server, Transport::Udp, &[Service::Base, Service::Sds])
                .await;
        phone.register(lab).await;
        phone
    }

    /// A client at the first ingress process, which also takes tunnels.
    pub(crate) async fn log_on_over(lab: &Lab, name: &str, transport: Transport) -> Self {
        const SERVICES: [Service; 3] = [Service::Base, Service::Sds, Service::IpConnectivity];
        let phone = Self::connect(name, lab.sip(1), transport, &SERVICES).await;
        phone.register(lab).await;
        phone
    }

    async fn connect(
        name: &str,
        server: SocketAddr,
        transport: Transport,
        services: &'static [Service],
    ) -> Self {
        let (socket, client) = (RawSocket::connect(server, transport).await, uuid::Uuid::new_v4().urn());
        Self { socket, name: name.into(), client: client.to_string(), services }
    }

    /// A client on UDP at one loopback address, which has not logged on.
    pub(crate) async fn at(name: &str, host: &str, server: SocketAddr) -> Self {
        let socket = RawSocket::udp(host, server).await;
        Self { socket, ..Self::connect(name, server, Transport::Udp, &[Service::Base, Service::Sds]).await }
    }

    /// The same client on a new flow, on which it has said nothing yet.
    pub(crate) async fn elsewhere(&self, server: SocketAddr, transport: Transport) -> Self {
        Self {
            client: self.client.clone(),
            ..Self::connect(&self.name, server, transport, self.services).await
        }
    }

    pub(crate) async fn register(&self, lab: &Lab) {
        self.register_with(lab, "Expires: 3600\r\n").await;
    }

    pub(crate) async fn log_off(&self, lab: &Lab) {
        self.register_with(lab, "Expires: 0\r\nContact: *\r\n").await;
    }

    pub(crate) async fn register_with(&self, lab: &Lab, headers: &str) {
        let info = Info {
            access_token: Some(lab.token(&self.name)),
            client_id: self.client.parse().ok(),
            ..Info::default()
        };
        let dialog = Dialog { to: format!("<{}>", id(&self.name)), ..self.new_dialog() };
        self.request(&dialog, "1 REGISTER", headers, &Body(vec![info_part(&info)])).await;
        assert_eq!(self.response("1 REGISTER").await.status(), 200);
    }

    /// The URI in its Contact.
    pub(crate) fn contact(&self) -> String {
        format!("sip:{}@{}", self.name, self.socket.address())
    }

    pub(crate) fn new_dialog(&self) -> Dialog {
        Dialog {
            from: format!("<{}>;tag=raw", id(&self.name)),
            to: format!("<{}>", id("mcdata")),
            call_id: random_token(),
        }
    }

    /// Requests with the same CSeq number have the same branch, as a CANCEL needs.
    pub(crate) async fn request(
        &self,
        Dialog { from, to, call_id }: &Dialog,
        cseq: &str,
        headers: &str,
        body: &Body,
    ) {
        let ((number, method), [by_tag, by_icsi]) =
            (cseq.split_once(' ').unwrap(), Service::Sds.accept_contact());
        let head = format!(
            "{method} sip:mcdata@rail.example SIP/2.0\r\nVia: SIP/2.0/{} {};rport;branch=z9hG4bK{call_id}{number}\r\n\
             From: {from}\r\nTo: {to}\r\nCall-ID: {call_id}\r\nCSeq: {cseq}\r\n\
             Accept-Contact: {by_tag}\r\nAccept-Contact: {by_icsi}\r\n{headers}",
            self.socket.transport(),
            self.socket.address()
        );
        self.send(head, body).await;
    }

    /// Sends a request, and returns its final response, which it acknowledges if that is needed.
    pub(crate) async fn ask(&self, dialog: &Dialog, cseq: &str, headers: &str, body: &Body) -> Text {
        self.request(dialog, cseq, headers, body).await;
        let response = self.response(cseq).await;
        if let Some(number) = cseq.strip_suffix(" INVITE") {
            self.request(dialog, &format!("{number} ACK"), "", &Body::default()).await;
        }
        response
    }

    /// Answers the next request with this method 200, and returns it.
    pub(crate) async fn take(&self, method: &str) -> Text {
        let request = self.incoming(method).await;
        self.reply(&request, "200 OK", "", &Body::default()).await;
        request
    }

    /// Returns the dialog that a 200 to an INVITE makes.
    pub(crate) async fn reply(&self, request: &Text, status: &str, headers: &str, body: &Body) -> Dialog {
        let [via, from, to, call_id, cseq] =
            ["Via: ", "From: ", "To: ", "Call-ID: ", "CSeq: "].map(|name| request.line(name));
        let to = if to.contains(";tag=") { to.into() } else { format!("{to};tag=raw") };
        let head = format!(
            "SIP/2.0 {status}\r\nVia: {via}\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: {call_id}\r\nCSeq: {cseq}\r\n{headers}"
        );
        self.send(head, body).await;
        Dialog { from: to, to: from.into(), call_id: call_id.into() }
    }

    pub(crate) async fn accept(&self, invite: &Text, headers: &str) -> Dialog {
        self.reply(invite, "200 OK", headers, &Body(vec![sdp(PATH, "active")])).await
    }

    /// Sends an INVITE, and returns its final response, unacknowledged.
    pub(crate) async fn invite(&self, headers: &str, body: &Body) -> (Dialog, Text) {
        let mut dialog = self.new_dialog();
        self.request(&dialog, "1 INVITE", headers, body).await;
        let is_answer = |text: &Text| {
            text.0.starts_with("SIP/") && text.status() >= 200 && text.line("Call-ID: ") == dialog.call_id
        };
        let response = self.first(is_answer).await;
        dialog.to = response.line("To: ").into();
        (dialog, response)
    }

    pub(crate) async fn call(&self, headers: &str, body: &Body) -> (Dialog, Text) {
        let (dialog, response) = self.invite(headers, body).await;
        self.request(&dialog, "1 ACK", "", &Body::default()).await;
        (dialog, response)
    }

    /// The next final response with this CSeq. What comes before it is skipped.
    pub(crate) async fn response(&self, cseq: &str) -> Text {
        self.first(|text| text.0.starts_with("SIP/") && text.status() >= 200 && text.line("CSeq: ") == cseq)
            .await
    }

    pub(crate) async fn incoming(&self, method: &str) -> Text {
        self.first(|text| text.0.starts_with(method)).await
    }

    pub(crate) async fn first(&self, wanted: impl Fn(&Text) -> bool) -> Text {
        soon(&format!("a message for {}", self.name), async {
            loop {
                let text = Text(self.socket.receive().await);
                if wanted(&text) {
                    return text;
                }
            }
        })
        .await
    }

    async fn send(&self, mut head: String, body: &Body) {
        let tags = Service::contact_parameters(self.services);
        if !head.contains("\nContact: ") {
            head += &format!("Contact: <{}>{tags}\r\n", self.contact());
        }
        let (content_type, bytes) =
            if body.0.is_empty() { Default::default() } else { body.encode("boundary") };
        if !bytes.is_empty() {
            head += &format!("Content-Type: {content_type}\r\n");
        }
        head += &format!("Content-Length: {}\r\n\r\n", bytes.len());
        self.socket.send(&[head.as_bytes(), &bytes].concat()).await;
    }
}
