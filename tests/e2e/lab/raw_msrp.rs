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
    net::TcpStream,
};

use super::{
    raw_sip::{PATH, Text},
    soon,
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
    /// Added to each SEND that has a body.
    pub(crate) headers: String,
}

impl Link {
    /// Connects to the path in the SDP of `sip`, without naming a session.
    pub(crate) async fn connect(sip: &Text) -> Self {
        let uri: Uri = sip.line("a=path:").parse().unwrap();
        let stream = TcpStream::connect((uri.host.as_str(), uri.port)).await.unwrap();
        let headers = format!("Content-Type: multipart/mixed;boundary={BOUNDARY}\r\n");
        Self { stream, decoder: Decoder::default(), to_path: uri.to_string(), headers }
    }

    pub(crate) async fn bind(sip: &Text) -> Self {
        let mut link = Self::connect(sip).await;
        assert_eq!(link.send("bind", "1-0/0", b"", '$').await, 200);
        link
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
            "MSRP {transaction} SEND\r\nTo-Path: {}\r\nFrom-Path: {PATH}\r\nMessage-ID: {message_id}\r\nByte-Range: {range}\r\n",
            self.to_path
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

    pub(crate) async fn answer(&mut self, Head { transaction, kind, .. }: Head) {
        assert_eq!(kind, Kind::Send);
        let response = format!(
            "MSRP {transaction} 200 OK\r\nTo-Path: {}\r\nFrom-Path: {PATH}\r\n-------{transaction}$\r\n",
            self.to_path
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
