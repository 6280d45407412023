//! A user who has as many clients as it may.

use mcdata_client::sdk::{Api, api::*};
use mcdata_proto::internal::RecipientState::Expired;
use mcdata_wire::binary::{Disposition, ReportRequest};
use serde_json::json;

use super::terminal::*;
use crate::lab::*;

scenarios![
    the_unreachable_client_seen_longest_ago_gives_way,
    the_letters_of_a_displaced_client_are_accounted_for,
    clients_of_both_apis_displace_each_other,
];

async fn clients_of(lab: &Lab, name: &str) -> Vec<String> {
    let request = ListClientsRequest { user: id(name).into(), ..ListClientsRequest::default() };
    let clients = lab.operator().operators().list_clients(request).await.unwrap().into_inner().clients;
    clients.into_iter().map(|client| client.client_id).collect()
}

async fn the_unreachable_client_seen_longest_ago_gives_way(setup: Setup) {
    let lab = setup.profile("bob", json!({"maxClients": 4})).start().await;
    let mut present = vec![lab.udp_user("bob").await];
    let mut silent = [Line::udp(lab.sip(1)).await, Line::tcp(lab.sip(2)).await];
    let mut on_udp = Terminal::logged_on(&lab, "bob", &mut silent[0]).await;
    let half_open = Terminal::logged_on(&lab, "bob", &mut silent[1]).await;
    let closed = lab.user("bob").await.disconnect().await;
    on_udp.refresh(&mut silent[0]).await;

    for displaced in [half_open.client, closed.client_id.to_string(), on_udp.client] {
        let mut expected = clients_of(&lab, "bob").await;
        expected.retain(|client| *client != displaced);
        present.push(lab.user("bob").await);
        expected.extend(present.last().map(|new| new.config().client_id.to_string()));
        assert_eq!(clients_of(&lab, "bob").await, expected);
    }
    assert_eq!(outcome(lab.connect("bob").await.register(Some(&lab.token("bob")), 60).await), "486/228");
    assert_eq!(lab.metric("mcdata_clients_displaced_total").await, 3.0);
    // A client that is logged on already needs no room.
    lab.log_on_elsewhere(present[1].config().clone()).await;
}

async fn the_letters_of_a_displaced_client_are_accounted_for(setup: Setup) {
    let lab = setup.service(json!({"messageLifetime": "3s", "maxClientsPerUser": 1})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.disconnect().await;
    let message = to("bob", "for the old client").with_report(ReportRequest::Delivery);
    alice.say(&message).await;
    let restarted = lab.user("bob").await;
    let report = alice.next().await.reports().remove(0);
    assert_eq!((report.disposition, report.message), (Disposition::Undelivered, message.signalling.message));
    lab.await_history("alice", &message, &[("bob", Expired)]).await;
    alice.say(&to("bob", "for the new one")).await;
    restarted.hears("for the new one").await;
}

/// Opens a receive stream, which lasts until the result is dropped.
async fn listen(api: &Api) -> Option<impl Sized> {
    let start = ReceiveRequest { kind: Some(receive_request::Kind::Start(Start::default())) };
    let (requests, mut unsent) = tokio::sync::mpsc::channel(1);
    requests.try_send(start).unwrap();
    let unsent = futures::stream::poll_fn(move |context| unsent.poll_recv(context));
    let mut responses = api.users().receive(unsent).await.unwrap().into_inner();
    match responses.message().await {
        Ok(_) => Some((requests, responses)),
        Err(status) => {
            assert_eq!(Denial::of(&status).unwrap().reason(), Refusal::TooManyClients);
            None
        }
    }
}

async fn clients_of_both_apis_displace_each_other(setup: Setup) {
    let lab = setup.profile("bob", json!({"maxClients": 1})).start().await;
    let (handset, api) = (lab.user("bob").await, lab.api("bob", 2));
    assert!(listen(&api).await.is_none());
    handset.disconnect().await;
    let stream = listen(&api).await.unwrap();

    let (handset, token) = (lab.connect("bob").await, lab.token("bob"));
    assert_eq!(outcome(handset.register(Some(&token), 60).await), "486/228");
    drop(stream);
    eventually("room", async || handset.register(Some(&token), 60).await.is_ok()).await;
    assert_eq!(clients_of(&lab, "bob").await, [handset.config().client_id.to_string()]);
}
