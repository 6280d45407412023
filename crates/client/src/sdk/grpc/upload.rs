//! Tells how far the sending of a request has got.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::Frame;
use tonic::{Status, body::Body};

use crate::sdk::Progress;

const SLICE_BYTES: usize = 32 << 10;

/// HTTP/2 asks for the next slice only as the server's window lets the last one go.
pub(super) struct Upload {
    body: Body,
    rest: Bytes,
    sent: u64,
    progress: Progress,
}

impl Upload {
    pub(super) fn of(body: Body, progress: Progress) -> Body {
        Body::new(Self { body, rest: Bytes::new(), sent: 0, progress })
    }
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        (self.progress)(self.sent);
        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context))
                .map(|frame| frame.map(Frame::into_data))
            {
                Some(Ok(Ok(data))) => self.rest = data,
                Some(Ok(Err(trailers))) => return Poll::Ready(Some(Ok(trailers))),
                Some(Err(status)) => return Poll::Ready(Some(Err(status))),
                None => return Poll::Ready(None),
            }
        }
        let length = self.rest.len().min(SLICE_BYTES);
        self.sent += length as u64;
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }
}
