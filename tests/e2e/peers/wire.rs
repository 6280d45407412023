//! What another team's server is sent. A bare SIP endpoint stands in for it.

use mcdata_sip::{Config, Endpoint, Method, Reply, Request, Status};
use mcdata_wire::{
    Service, media_type,
    multipart::Body,
    xml::{HoldersPresence, Info},
};
use tokio::sync::mpsc;

use super::*;

/// Accepts every request, and passes on all but OPTIONS.
fn accept_everything() -> (Endpoint, String, mpsc::UnboundedReceiver<Request>) {
    let ((endpoint, mut all), (pass_on, requests)) =
        (Endpoint::new(Config::default()), mpsc::unbounded_channel());
    let address = endpoint.listen("127.0.0.1:0".parse().unwrap()).unwrap();
    tokio::spawn(async move {
        while let Some(incoming) = all.recv().await {
            incoming.responder.send(&Reply::new(Status::OK));
            if incoming.request.method != Method::Options {
                let _ = pass_on.send(incoming.request);
            }
        }
    });
    (endpoint, format!("sip:{address};transport=tcp"), requests)
}

#[tokio::test]
async fn requests_to_a_peer_have_what_the_standard_has_it_check() {
    let ((_endpoint, address, mut requests), setup) = (accept_everything(), Setup::embedded());
    let (fire, chief) = (setup.neighbour("fire.example"), id("sip:chief@fire.example"));
    let lab = setup.with_peer(&fire, json!({"addresses": [address], "aliases": [chief]})).start().await;
    let mut next = async |method, service: Service| {
        let request = soon("a request at the peer", async {
            loop {
                // The subscription starts again and again, since no NOTIFY comes.
                let request = requests.recv().await.unwrap();
                if request.method == method {
                    return request;
                }
            }
        })
        .await;
        assert_eq!(request.uri, "sip:mcdata@fire.example");
        assert_eq!(request.header("P-Asserted-Identity").unwrap(), "<sip:mcdata@rail.example>");
        assert_eq!(request.header("P-Asserted-Service").unwrap(), service.icsi());
        let body = Body::parse(request.header("Content-Type").as_deref(), &request.body).unwrap();
        (request.expires(), Info::parse(body.first(media_type::INFO).unwrap()).unwrap(), body)
    };
    let (expires, info, _) = next(Method::Subscribe, Service::Base).await;
    assert_eq!((expires, info.request_uri), (Some(u32::MAX), Some(chief.clone())));

    let alice = lab.user("alice").await;
    joins(&alice, CREW).await;
    let (expires, info, body) = next(Method::Publish, Service::Base).await;
    let presence = HoldersPresence::parse(body.first(media_type::PIDF).unwrap()).unwrap();
    assert_eq!(
        (expires, info.request_uri, info.calling_user),
        (Some(u32::MAX), Some(id(CREW)), Some(id("alice")))
    );
    assert!(presence.publication.is_some() && presence.holders[0].1.is_some());

    alice.say(&to_group(CREW, "hello")).await;
    let (_, info, _) = next(Method::Message, Service::Sds).await;
    assert_eq!((info.request_uri, &info.client_id), (Some(id(CREW)), &presence.holders[0].1));
}
