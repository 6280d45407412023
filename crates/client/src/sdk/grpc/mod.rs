//! The gRPC transport.

mod api;
mod session;
mod upload;

use std::{collections::HashMap, net::IpAddr};

pub use api::{Api, Credentials};
use futures::{
    FutureExt, Stream, StreamExt,
    stream::{self, BoxStream},
};
use mcdata_proto::api::{mcdata_service_client::McdataServiceClient, *};
use session::GrpcSession;
use tokio::{
    net::{UdpSocket, lookup_host},
    sync::mpsc,
};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::codegen::http;
use tower::ServiceExt;
use upload::Upload;

use super::{
    Config, Connection, Error, Progress, Result,
    transport::{Arrival, Opened, PendingInvitation, SessionTransport, Transport, Verdict},
};
use crate::Packets;

const MAX_UNSENT: usize = 64;
/// Invitations that have been neither answered nor withdrawn.
const MAX_RINGING: usize = 1024;

#[derive(Clone)]
pub(super) struct GrpcTransport {
    api: Api,
    settings: DescribeResponse,
    takes_tunnels: bool,
    media_address: Option<IpAddr>,
}

/// The requests of a stream, which ends when every sender has been dropped.
fn outgoing<T: Send + 'static>(first: T) -> (mpsc::Sender<T>, impl Stream<Item = T> + Send + 'static) {
    let (sender, mut unsent) = mpsc::channel(MAX_UNSENT);
    (sender, stream::iter([first]).chain(stream::poll_fn(move |context| unsent.poll_recv(context))))
}

impl GrpcTransport {
    pub(super) async fn connect(config: &Config) -> Result<Self> {
        let api = Api::new(config)?;
        let settings = api.users().describe(DescribeRequest::default()).await?.into_inner();
        let media_address =
            if let Connection::Grpc { media_address, .. } = config.connection { media_address } else { None };
        Ok(Self { api, settings, takes_tunnels: config.takes_tunnels, media_address })
    }

    /// Binds this end of a tunnel, and writes its address in `tunnel`.
    async fn bind(&self, tunnel: &mut Tunnel) -> Result<Packets> {
        let towards_server = async {
            let host = self.api.endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
            let server = lookup_host((host, 1)).await?.next().ok_or(std::io::ErrorKind::NotFound)?;
            // Connecting a UDP socket sends nothing, but has the system choose the address.
            let probe = UdpSocket::bind(if server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
            probe.connect(server).await?;
            probe.local_addr().map(|address| address.ip())
        };
        let bound = async {
            Packets::bind(if let Some(given) = self.media_address { given } else { towards_server.await? })
                .await
        };
        let packets = bound
            .await
            .map_err(|error| Error::Other(format!("cannot open a port for the tunnel: {error}")))?;
        (tunnel.address, tunnel.source_port) = (packets.local_addr().to_string(), 0);
        Ok(packets)
    }
}

#[tonic::async_trait]
impl Transport for GrpcTransport {
    fn settings(&self) -> &DescribeResponse {
        &self.settings
    }

    async fn send(&self, request: SendRequest, progress: Option<Progress>) -> Result<SendResponse> {
        let Some(progress) = progress else { return Ok(self.api.users().send(request).await?.into_inner()) };
        let watched =
            self.api.channel.clone().map_request(move |request: http::Request<tonic::body::Body>| {
                request.map(|body| Upload::of(body, progress.clone()))
            });
        Ok(McdataServiceClient::with_interceptor(watched, self.api.credentials.clone())
            .send(request)
            .await?
            .into_inner())
    }

    async fn report(&self, request: SendReportRequest) -> Result<()> {
        Ok(self.api.users().send_report(request).await.map(drop)?)
    }

    async fn open(&self, addressing: Addressing, mut kind: open::Kind) -> Result<Opened> {
        let packets =
            if let open::Kind::Tunnel(tunnel) = &mut kind { Some(self.bind(tunnel).await?) } else { None };
        GrpcSession::start(
            self,
            session_request::Kind::Open(Open { addressing: Some(addressing), kind: Some(kind) }),
            packets,
        )
        .await
    }

    async fn affiliate(&self, groups: Vec<String>) -> Result<Vec<String>> {
        Ok(self.api.users().affiliate(AffiliateRequest { groups }).await?.into_inner().groups)
    }

    async fn activate(&self, request: ActivateAliasesRequest) -> Result<ActivateAliasesResponse> {
        Ok(self.api.users().activate_aliases(request).await?.into_inner())
    }

    async fn alert(&self, request: AlertRequest) -> Result<()> {
        Ok(self.api.users().alert(request).await.map(drop)?)
    }

    async fn cancel_priority(&self, request: CancelPriorityRequest) -> Result<()> {
        Ok(self.api.users().cancel_priority(request).await.map(drop)?)
    }

    async fn report_location(&self, location: Location) -> Result<()> {
        Ok(self
            .api
            .users()
            .report_location(ReportLocationRequest { location: Some(location) })
            .await
            .map(drop)?)
    }

    async fn refresh(&self) -> Result<()> {
        Ok(self.api.users().log_on(LogOnRequest {}).await.map(drop)?)
    }

    async fn log_off(&self) -> Result<()> {
        Ok(self.api.users().log_off(LogOffRequest {}).await.map(drop)?)
    }

    async fn listen(&self) -> Result<BoxStream<'static, Result<Arrival>>> {
        let (requests, unsent) = outgoing(ReceiveRequest {
            kind: Some(receive_request::Kind::Start(Start { ip_connectivity: self.takes_tunnels })),
        });
        let mut responses = self.api.users().receive(unsent).await?.into_inner();
        responses.message().await?;
        let mut listener = Listener { transport: self.clone(), requests, ringing: HashMap::new() };
        Ok(responses
            .filter_map(move |response| {
                std::future::ready(
                    response.map(|response| listener.read(response.kind?)).map_err(Into::into).transpose(),
                )
            })
            .boxed())
    }
}

struct Listener {
    transport: GrpcTransport,
    requests: mpsc::Sender<ReceiveRequest>,
    /// By invitation ID. Dropping the guard withdraws it, as the end of the stream does.
    ringing: HashMap<String, (CancellationToken, DropGuard)>,
}

impl Listener {
    fn read(&mut self, kind: receive_response::Kind) -> Option<Arrival> {
        match kind {
            receive_response::Kind::Delivery(delivery) => {
                let (number, requests) = (delivery.number, self.requests.clone());
                let reply = move |verdict| {
                    let kind = receive_request::Kind::Acknowledgement(Acknowledgement {
                        number,
                        refuse: verdict == Verdict::Refused,
                    });
                    async move {
                        if verdict != Verdict::Later {
                            let _ = requests.send(ReceiveRequest { kind: Some(kind) }).await;
                        }
                    }
                    .boxed()
                };
                Some(Arrival::Delivery(delivery, Box::new(reply)))
            }
            receive_response::Kind::Invitation(invitation) => {
                self.ringing.retain(|_, (over, _)| !over.is_cancelled());
                let (id, over) = (invitation.invitation_id.clone(), CancellationToken::new());
                (self.ringing.len() < MAX_RINGING).then(|| {
                    self.ringing.insert(id.clone(), (over.clone(), over.clone().drop_guard()));
                    let is_tunnel = matches!(invitation.kind, Some(invitation::Kind::Tunnel(_)));
                    Arrival::Invitation(
                        invitation,
                        Box::new(GrpcInvitation {
                            transport: self.transport.clone(),
                            id,
                            is_tunnel,
                            _over_when_dropped: over.clone().drop_guard(),
                            over,
                        }),
                    )
                })
            }
            receive_response::Kind::Withdrawn(id) => self.ringing.remove(&id).and(None),
            receive_response::Kind::StatusChanged(_) => Some(Arrival::StatusChanged),
            receive_response::Kind::Listening(_) => None,
        }
    }
}

struct GrpcInvitation {
    transport: GrpcTransport,
    id: String,
    is_tunnel: bool,
    over: CancellationToken,
    _over_when_dropped: DropGuard,
}

#[tonic::async_trait]
impl PendingInvitation for GrpcInvitation {
    async fn withdrawn(&self) {
        self.over.cancelled().await;
    }

    async fn join(
        self: Box<Self>,
        alias: String,
        mut tunnel: Tunnel,
    ) -> Result<(Established, Box<dyn SessionTransport>)> {
        let packets = if self.is_tunnel { Some(self.transport.bind(&mut tunnel).await?) } else { None };
        let join = Join { invitation_id: self.id, alias, tunnel: self.is_tunnel.then_some(tunnel) };
        match GrpcSession::start(&self.transport, session_request::Kind::Join(join), packets).await? {
            Opened::Open(established, session) => Ok((*established, session)),
            Opened::Redirected(_) => Err(Error::Withdrawn),
        }
    }

    async fn decline(self: Box<Self>, reason: String, application_data: String) -> Result<()> {
        let decline = Decline { invitation_id: self.id, reason, application_data };
        match GrpcSession::start(&self.transport, session_request::Kind::Decline(decline), None).await {
            Ok(_) | Err(Error::Ended) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
