//! An MSRP connection that is driven a frame at a time.

use bytes::Bytes;
use mcdata_client::Message;
use mcdata_sip::random_token;
use mcdata_wire::{
    media_type,
    msrp::{Decoder, Flag, Head, Kind, Piece, Uri},
    multipart::{Body, Part},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{
    raw_sip::{PATH, Text},
    soon, to,
};

const BOUNDARY: &str = "sds-boundary";

pub(crate) fn parts(message: &Message) -> Body {
    Body(vec![
        Part::new(media_type::SIGNALLING, message.signalling.encode().unwrap()),
        Part::new(media_type::PAYLOAD, message.payload.encode().unwrap()),
    ])
}

pub(crate) fn content(message: &Message) -> Bytes {
    parts(message).encode(BOUNDARY).1
}

pub(crate) struct Link {
    stream: TcpStream,
    decoder: Decoder,
    pub(crate) to_path: String,
    pub(crate) from_path: String,
    /// Added to each SEND that has a body.
    pub(crate) headers: String,
}

impl Link {
    /// Connects to the path in the SDP of `sip`, without naming a session.
    pub(crate) async fn connect(sip: &Text) -> Self {
        let uri: Uri = sip.line("a=path:").parse().unwrap();
        Self::on(TcpStream::connect((uri.host.as_str(), uri.port)).await.unwrap(), uri.to_string())
    }

    /// Takes the connection that the server makes, and answers the SEND that binds it.
    pub(crate) async fn accept(listener: &TcpListener) -> Self {
        let (stream, _) = soon("an MSRP connection", listener.accept()).await.unwrap();
        let mut link = Self::on(stream, String::new());
        let (head, ..) = link.frame().await;
        [link.to_path, link.from_path] =
            ["From-Path", "To-Path"].map(|name| head.header(name).unwrap().into());
        link.answer(head).await;
        link
    }

    fn on(stream: TcpStream, to_path: String) -> Self {
        let headers = format!("Content-Type: multipart/mixed;boundary={BOUNDARY}\r\n");
        Self { stream, decoder: Decoder::default(), to_path, from_path: PATH.into(), headers }
    }

    pub(crate) async fn bind(sip: &Text) -> Self {
        Self::bind_from(sip, PATH).await
    }

    pub(crate) async fn bind_from(sip: &Text, path: &str) -> Self {
        let mut link = Self { from_path: path.into(), ..Self::connect(sip).await };
        assert_eq!(link.send("bind", "1-0/0", b"", '$').await, 200);
        link
    }

    pub(crate) async fn say(&mut self, text: &str) {
        assert_eq!(self.send(&random_token(), "1-*/*", &content(&to("anyone", text)), '$').await, 200);
    }

    /// Takes the next message, which must be this text.
    pub(crate) async fn hears(&mut self, text: &str) {
        let body = String::from_utf8_lossy(&self.take_rest().await.0).into_owned();
        assert!(body.contains(text), "expected {text:?} in {body:?}");
    }

    /// Sends a REPORT on the whole of a message that came in one chunk.
    pub(crate) async fn report(&mut self, send: &Head, status: &str) {
        let total = send.byte_range().unwrap().total.unwrap();
        let report = format!(
            "MSRP report REPORT\r\nTo-Path: {}\r\nFrom-Path: {}\r\nMessage-ID: {}\r\n\
             Byte-Range: 1-{total}/{total}\r\nStatus: 000 {status}\r\n-------report$\r\n",
            self.to_path,
            self.from_path,
            send.header("Message-ID").unwrap()
        );
        self.stream.write_all(report.as_bytes()).await.unwrap();
    }

    /// Sends one chunk, and returns the status of its response.
    pub(crate) async fn send(&mut self, message_id: &str, range: &str, data: &[u8], flag: char) -> u16 {
        self.write(message_id, range, data, flag).await;
        match self.frame().await.0.kind {
            Kind::Response(status, _) => status,
            other => panic!("expected a response, got {other:?}"),
        }
    }

    pub(crate) async fn write(&mut self, message_id: &str, range: &str, data: &[u8], flag: char) {
        let transaction = random_token();
        let head = format!(
            "MSRP {transaction} SEND\r\nTo-Path: {}\r\nFrom-Path: {}\r\nMessage-ID: {message_id}\r\nByte-Range: {range}\r\n",
            self.to_path, self.from_path
        );
        let body = if data.is_empty() {
            Vec::new()
        } else {
            [self.headers.as_bytes(), b"\r\n", data, b"\r\n"].concat()
        };
        let end = format!("-------{transaction}{flag}\r\n");
        self.stream.write_all(&[head.as_bytes(), &body, end.as_bytes()].concat()).await.unwrap();
    }

    pub(crate) async fn frame(&mut self) -> (Head, Vec<u8>, Flag) {
        let (mut head, mut data) = (None, Vec::new());
        loop {
            match self.decoder.decode().unwrap() {
                Some(Piece::Head(read)) => head = Some(read),
                Some(Piece::Data(bytes)) => data.extend(bytes),
                Some(Piece::End(flag)) => return (head.unwrap(), data, flag),
                None => {
                    let length =
                        soon("an MSRP frame", self.stream.read_buf(&mut self.decoder.buffer)).await.unwrap();
                    assert_ne!(length, 0, "the MSRP connection closed");
                }
            }
        }
    }

    /// Takes the next chunk, and answers it 200.
    pub(crate) async fn take(&mut self) -> (Vec<u8>, Flag) {
        let (head, data, flag) = self.frame().await;
        self.answer(head).await;
        (data, flag)
    }

    pub(crate) async fn answer(&mut self, send: Head) {
        self.answer_with(send, "200 OK").await;
    }

    pub(crate) async fn answer_with(&mut self, Head { transaction, kind, .. }: Head, status: &str) {
        assert_eq!(kind, Kind::Send);
        let response = format!(
            "MSRP {transaction} {status}\r\nTo-Path: {}\r\nFrom-Path: {}\r\n-------{transaction}$\r\n",
            self.to_path, self.from_path
        );
        self.stream.write_all(response.as_bytes()).await.unwrap();
    }

    /// Takes chunks up to the one that completes or aborts their message.
    pub(crate) async fn take_rest(&mut self) -> (Vec<u8>, Flag) {
        let mut all = Vec::new();
        loop {
            let (data, flag) = self.take().await;
            all.extend(data);
            if flag != Flag::More {
                return (all, flag);
            }
        }
    }
}
