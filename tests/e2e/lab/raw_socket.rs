//! Whole SIP messages on UDP or TCP, as text.

use std::net::SocketAddr;

use mcdata_sip::Transport;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpStream, UdpSocket,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::Mutex,
};

pub(super) enum RawSocket {
    Udp(UdpSocket),
    Tcp { address: SocketAddr, reader: Mutex<(OwnedReadHalf, Vec<u8>)>, writer: Mutex<OwnedWriteHalf> },
}

impl RawSocket {
    pub(super) async fn udp(host: &str, server: SocketAddr) -> Self {
        let socket = UdpSocket::bind((host, 0)).await.unwrap();
        socket.connect(server).await.unwrap();
        Self::Udp(socket)
    }

    pub(super) async fn connect(server: SocketAddr, transport: Transport) -> Self {
        if transport == Transport::Udp {
            return Self::udp("127.0.0.1", server).await;
        }
        let stream = TcpStream::connect(server).await.unwrap();
        let (address, (reader, writer)) = (stream.local_addr().unwrap(), stream.into_split());
        Self::Tcp { address, reader: (reader, Vec::new()).into(), writer: writer.into() }
    }

    pub(super) fn transport(&self) -> Transport {
        if matches!(self, Self::Udp(_)) { Transport::Udp } else { Transport::Tcp }
    }

    pub(super) fn address(&self) -> SocketAddr {
        match self {
            Self::Udp(socket) => socket.local_addr().unwrap(),
            Self::Tcp { address, .. } => *address,
        }
    }

    pub(super) async fn send(&self, message: &[u8]) {
        match self {
            Self::Udp(socket) => _ = socket.send(message).await.unwrap(),
            Self::Tcp { writer, .. } => writer.lock().await.write_all(message).await.unwrap(),
        }
    }

    pub(super) async fn receive(&self) -> String {
        let bytes = match self {
            Self::Udp(socket) => {
                let mut datagram = Vec::with_capacity(65_536);
                socket.recv_buf(&mut datagram).await.unwrap();
                datagram
            }
            Self::Tcp { reader, .. } => {
                let (stream, buffer) = &mut *reader.lock().await;
                loop {
                    if let Some(length) = length_of_first(buffer).filter(|length| *length <= buffer.len()) {
                        break buffer.drain(..length).collect();
                    }
                    assert_ne!(stream.read_buf(buffer).await.unwrap(), 0, "the SIP connection closed");
                }
            }
        };
        String::from_utf8_lossy(&bytes).trim_start().into()
    }
}

fn length_of_first(buffer: &[u8]) -> Option<usize> {
    let start = buffer.len() - buffer.trim_ascii_start().len();
    let head_end = start + buffer[start..].windows(4).position(|bytes| bytes == b"\r\n\r\n")? + 4;
    let head = String::from_utf8_lossy(&buffer[..head_end]);
    let body: usize = head.lines().find_map(|line| line.strip_prefix("Content-Length: "))?.parse().unwrap();
    Some(head_end + body)
}
