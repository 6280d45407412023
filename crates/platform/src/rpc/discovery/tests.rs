use futures::FutureExt;
use tokio::sync::watch;
use tonic::transport::{Server, server::TcpIncoming};
use tonic_health::{
    ServingStatus::{self, NotServing, Serving},
    pb::{HealthCheckRequest, health_check_response, health_client::HealthClient},
};

use super::*;
use crate::rpc::{Channel, withdrawn};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Starts a server that can be told from another by the health that it reports.
async fn start_server(status: ServingStatus) -> SocketAddr {
    let (reporter, service) = tonic_health::server::health_reporter();
    reporter.set_service_status("", status).await;
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = incoming.local_addr().unwrap();
    tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
    address
}

/// A client of a name, and the answer that the name resolves to. With `None` the lookup fails.
struct Fixture {
    client: HealthClient<Channel>,
    answer: watch::Sender<Option<Vec<SocketAddr>>>,
    lookups: watch::Receiver<usize>,
}

impl Fixture {
    async fn start(first: SocketAddr) -> Self {
        let name: Address = first.to_string().parse().unwrap();
        let ((answer, current), (count, lookups)) = (watch::channel(None), watch::channel(0));
        let resolve = move || {
            count.send_modify(|count| *count += 1);
            let found: Option<Vec<SocketAddr>> = current.borrow().clone();
            std::future::ready(found.map(Vec::into_iter).ok_or(io::Error::other("DNS is away")))
        };
        let channel = Channel::new(name.connection());
        tokio::spawn(follow(name, resolve, Arc::downgrade(&channel.0)));
        let mut fixture = Self { client: HealthClient::new(channel), answer, lookups };
        fixture.resolve_to(Some(vec![first])).await;
        fixture
    }

    /// Returns once the answer has been acted on, which the start of the lookup after it shows.
    async fn resolve_to(&mut self, addresses: Option<Vec<SocketAddr>>) {
        self.answer.send_replace(addresses);
        let before = *self.lookups.borrow();
        timeout(TIMEOUT, self.lookups.wait_for(|count| *count >= before + 2)).await.unwrap().unwrap();
    }

    /// Returns how many of ten calls reach the server that reports `Serving`.
    async fn calls_to_serving(&mut self) -> usize {
        let mut count = 0;
        for _ in 0..10 {
            let answer = self.client.check(HealthCheckRequest::default()).await.unwrap().into_inner();
            count += usize::from(answer.status() == health_check_response::ServingStatus::Serving);
        }
        count
    }
}

#[tokio::test]
async fn calls_leave_an_address_that_dns_drops_but_not_when_dns_fails() {
    let (old, new) = (start_server(Serving).await, start_server(NotServing).await);
    let mut fixture = Fixture::start(old).await;
    for (answer, calls) in [(Some(vec![old, new]), 5), (None, 5), (Some(vec![new]), 0)] {
        fixture.resolve_to(answer.clone()).await;
        assert_eq!(fixture.calls_to_serving().await, calls, "with {answer:?}");
    }
}

#[tokio::test]
async fn a_stream_is_told_when_dns_drops_its_address() {
    let (old, new) = (start_server(Serving).await, start_server(NotServing).await);
    let mut fixture = Fixture::start(old).await;
    let stream = fixture.client.watch(HealthCheckRequest::default()).await.unwrap();
    fixture.resolve_to(Some(vec![old, new])).await;
    assert_eq!(withdrawn(&stream).now_or_never(), None);
    fixture.resolve_to(Some(vec![new])).await;
    assert_eq!(withdrawn(&stream).now_or_never(), Some(()));
}
