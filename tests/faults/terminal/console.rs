//! The gRPC API, without the SDK, which would hide repeats.

use futures::stream;
use mcdata_client::{
    Message,
    sdk::{Api, Config},
};
use mcdata_proto::api::{delivery::Content, *};
use mcdata_wire::Identity;
use tokio::sync::{Mutex, mpsc};
use tonic::{Code, Status, Streaming};

use super::{Contents, Failure, Move, Seat, Terminal};
use crate::{dice::Dice, user::World};

pub(crate) struct Console {
    api: Api,
    requests: mpsc::UnboundedSender<ReceiveRequest>,
    responses: Mutex<Streaming<ReceiveResponse>>,
}

/// Whether the connection is lost shows on the receive stream.
fn failure(status: Status) -> Failure {
    match Denial::of(&status) {
        Some(_) if ![Code::Unavailable, Code::ResourceExhausted].contains(&status.code()) => {
            Failure::Refused(status.to_string())
        }
        _ => Failure::NotNow,
    }
}

impl Terminal for Console {
    type Letter = Delivery;

    async fn log_on(seat: &Seat, world: &World, side: usize, _: Dice) -> Option<Self> {
        let api = Api::new(&Config::grpc(world.api[side].to_string(), &seat.token)).unwrap();
        let (requests, mut unsent) = mpsc::unbounded_channel();
        requests.send(ReceiveRequest { kind: Some(receive_request::Kind::Start(Start::default())) }).unwrap();
        let unsent = stream::poll_fn(move |context| unsent.poll_recv(context));
        let mut responses = api.users().receive(unsent).await.ok()?.into_inner();
        responses.message().await.ok()??;
        Some(Self { api, requests, responses: responses.into() })
    }

    async fn move_to(&self, seat: &Seat, world: &World, to: Move, dice: Dice) -> Result<Self, Failure> {
        Self::log_on(seat, world, to.side, dice).await.ok_or(Failure::ConnectionLost)
    }

    async fn affiliate(&self, group: Identity) -> Option<bool> {
        let request = AffiliateRequest { groups: vec![group.into()] };
        Some(self.api.users().affiliate(request.clone()).await.ok()?.into_inner().groups == request.groups)
    }

    async fn send(&self, message: &Message, on_media_plane: bool) -> Result<(), Failure> {
        let target = match message.target.clone() {
            mcdata_client::Target::Group(group) => Target::group(group),
            mcdata_client::Target::User(user) => Target::user(user),
            mcdata_client::Target::Alias(alias) => Target::alias(alias),
        };
        let indicators = Some(Indicators { emergency: message.emergency, ..Indicators::default() });
        let (signalling, payload) = (message.signalling.encode().unwrap(), message.payload.encode().unwrap());
        let request = SendRequest {
            addressing: Some(Addressing { indicators, ..Addressing::to(target) }),
            data: Some(ShortData::from_parts(&signalling, &payload)),
            plane: if on_media_plane { Plane::Media } else { Plane::Signalling }.into(),
        };
        self.api.users().send(request).await.map(drop).map_err(failure)
    }

    async fn report(&self, letter: &Delivery) -> Result<(), Failure> {
        let (Some(Content::Data(data)), Some(origin)) = (&letter.content, letter.origin.clone()) else {
            panic!("only a message asks for a report")
        };
        let report = Some(Report::on(data, Disposition::Delivered));
        let request =
            SendReportRequest { to: origin.sender, group: origin.group, report, ..Default::default() };
        self.api.users().send_report(request).await.map(drop).map_err(failure)
    }

    async fn next(&self) -> Option<Delivery> {
        let mut responses = self.responses.lock().await;
        loop {
            if let Some(receive_response::Kind::Delivery(delivery)) = responses.message().await.ok()??.kind {
                return Some(delivery);
            }
        }
    }

    fn acknowledge(&self, letter: &mut Delivery) {
        let kind =
            receive_request::Kind::Acknowledgement(Acknowledgement { number: letter.number, refuse: false });
        let _ = self.requests.send(ReceiveRequest { kind: Some(kind) });
    }

    fn contents(letter: &Delivery) -> Contents {
        let (data, reports) = match &letter.content {
            Some(Content::Data(data)) => (Some(data), &[][..]),
            Some(Content::Reports(reports)) => (None, &reports.reports[..]),
            _ => (None, &[][..]),
        };
        let read = |report: &Report| {
            let is_delivered = report.disposition() == Disposition::Delivered;
            (report.message_id.parse().unwrap(), is_delivered.then(|| report.notifier.clone()))
        };
        Contents {
            sender: letter.origin.as_ref().map(|origin| origin.sender.clone()),
            message: data.map(|data| data.message_id.parse().unwrap()),
            wants_report: data.is_some_and(|data| data.report_request() != ReportRequest::Unspecified),
            reports: reports.iter().map(read).collect(),
        }
    }
}
