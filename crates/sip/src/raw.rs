//! SIP on a stream with no parsing and no transactions, for a load generator, which must cost less than what it loads.

use std::sync::LazyLock;

use bytes::Bytes;

use crate::{
    Reply, Status, StockReply,
    framer::{Frame, Framer},
    rejection::{header_lines, is_named},
};

#[derive(Default)]
pub struct Stream(Framer);

/// A request or a response.
pub struct Message(pub Bytes);

impl Stream {
    /// The messages that are whole once `bytes` are added. What cannot be framed is passed over.
    pub fn feed(&mut self, bytes: &[u8]) -> impl Iterator<Item = Message> {
        self.0.buffer.extend_from_slice(bytes);
        std::iter::from_fn(|| self.0.next())
            .filter_map(|frame| if let Frame::Message(bytes) = frame { Some(Message(bytes)) } else { None })
    }
}

impl Message {
    /// `None` for a request.
    pub fn status(&self) -> Option<u16> {
        str::from_utf8(self.0.strip_prefix(b"SIP/2.0 ")?.get(..3)?).ok()?.parse().ok()
    }

    pub fn header(&self, long: &str, compact: &str) -> Option<&str> {
        str::from_utf8(header_lines(&self.0).find(|(name, _)| is_named(name, long, compact))?.1).ok()
    }

    pub fn write_ok(&self, out: &mut Vec<u8>) {
        static OK: LazyLock<StockReply> = LazyLock::new(|| StockReply::new(&Reply::new(Status::OK)));
        OK.write_answer(&self.0, out);
    }
}
