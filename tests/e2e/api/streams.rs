//! The receive stream and the session stream, without the SDK.

use futures::{
    FutureExt,
    future::{join_all, select_all},
    stream,
};
use mcdata_client::sdk::{Api, api::*};
use tokio::{net::TcpStream, sync::mpsc};
use tonic::{Code, Status, Streaming};

use crate::lab::{door::send_request, parties::*, *};

scenarios!(
    what_is_not_acknowledged_comes_again_in_order,
    an_invitation_is_answered_at_any_process_by_its_own_client_alone
);

fn requests<T: Send + 'static>(first: T) -> (mpsc::Sender<T>, impl futures::Stream<Item = T> + Send) {
    let (sender, mut unsent) = mpsc::channel(8);
    sender.try_send(first).ok().unwrap();
    (sender, stream::poll_fn(move |context| unsent.poll_recv(context)))
}

struct Receiver(mpsc::Sender<ReceiveRequest>, Streaming<ReceiveResponse>);

impl Receiver {
    async fn open(api: &Api) -> Self {
        let (sender, unsent) =
            requests(ReceiveRequest { kind: Some(receive_request::Kind::Start(Start::default())) });
        let mut receiver = Self(sender, api.users().receive(unsent).await.unwrap().into_inner());
        assert!(matches!(receiver.next().await, Ok(receive_response::Kind::Listening(_))));
        receiver
    }

    async fn next(&mut self) -> Result<receive_response::Kind, Code> {
        loop {
            match soon("a response", self.1.message())
                .await
                .map_err(|status| status.code())?
                .unwrap()
                .kind
                .unwrap()
            {
                receive_response::Kind::StatusChanged(_) => {}
                kind => return Ok(kind),
            }
        }
    }

    async fn hears(&mut self, text: &str) -> u64 {
        let Ok(receive_response::Kind::Delivery(Delivery {
            number,
            content: Some(delivery::Content::Data(data)),
            ..
        })) = self.next().await
        else {
            panic!("expected {text}")
        };
        assert_eq!(data.payloads[0].data, text);
        number
    }

    async fn end(&mut self) -> Status {
        loop {
            if let Err(status) = self.1.message().await.transpose().unwrap() {
                return status;
            }
        }
    }

    async fn takes(&mut self, text: &str) {
        let number = self.hears(text).await;
        self.acknowledge(number).await;
    }

    async fn acknowledge(&self, number: u64) {
        let acknowledgement = Acknowledgement { number, refuse: false };
        self.0
            .send(ReceiveRequest { kind: Some(receive_request::Kind::Acknowledgement(acknowledgement)) })
            .await
            .unwrap();
    }
}

async fn what_is_not_acknowledged_comes_again_in_order(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut bob) = (lab.user("alice").await, Receiver::open(&lab.api("bob", 1)).await);
    for text in ["one", "two", "three"] {
        alice.say(&to("bob", text)).await;
    }
    bob.takes("one").await;
    bob.hears("two").await;
    drop(bob);
    alice.say(&to("bob", "four")).await;

    let mut bob = Receiver::open(&lab.api("bob", 2)).await;
    bob.takes("two").await;
    bob.hears("three").await;
    let mut newer = Receiver::open(&lab.api("bob", 1)).await;
    assert_eq!(bob.next().await.unwrap_err(), Code::Aborted);
    newer.takes("three").await;
    newer.takes("four").await;
}

async fn an_invitation_is_answered_at_any_process_by_its_own_client_alone(setup: Setup) {
    let lab = setup.start().await;
    // Both have the default client ID, which tells only one user's clients apart.
    let alice = mcdata_client::sdk::Client::connect(mcdata_client::sdk::Config::grpc(
        lab.api_address(1),
        lab.token("alice"),
    ))
    .await
    .unwrap();
    let (mut bob, addressing) = (Receiver::open(&lab.api("bob", 1)).await, for_user("bob"));
    let join = async |name, invitation_id| {
        let (sender, unsent) = requests(SessionRequest {
            kind: Some(session_request::Kind::Join(Join { invitation_id, ..Join::default() })),
        });
        let mut responses = lab.api(name, 2).users().session(unsent).await.unwrap().into_inner();
        responses.message().await.map(|_| (sender, responses)).map_err(|status| status.code())
    };
    let invited = async |bob: &mut Receiver| match bob.next().await {
        Ok(receive_response::Kind::Invitation(invitation)) => invitation,
        other => panic!("expected an invitation, got {other:?}"),
    };

    let given_up = tokio::select! {
        _ = alice.open_session(&addressing) => panic!("no one has answered"),
        invitation = invited(&mut bob) => invitation.invitation_id,
    };
    assert_eq!(bob.next().await, Ok(receive_response::Kind::Withdrawn(given_up.clone())));
    assert_eq!(join("bob", given_up).await.err(), Some(Code::NotFound));

    let answer = async {
        let invitation = invited(&mut bob).await;
        assert_eq!(join("carol", invitation.invitation_id.clone()).await.err(), Some(Code::NotFound));
        (join("bob", invitation.invitation_id).await.unwrap(), invitation.kind)
    };
    let (session, ((_requests, mut responses), kind)) = tokio::join!(alice.open_session(&addressing), answer);
    let said = session.as_ref().unwrap().send_text("hello").await.unwrap();
    assert!(
        matches!(kind, Some(invitation::Kind::Conversation(heading)) if heading.conversation_id == said.conversation_id)
    );
    let heard = soon("the message", responses.message()).await.unwrap().unwrap().kind;
    assert!(
        matches!(heard, Some(session_response::Kind::Heard(Heard { content: Some(heard::Content::Data(data)), .. })) if data.payloads == said.payloads)
    );
}

#[tokio::test]
async fn a_drain_ends_receive_streams_one_by_one_and_serves_the_rest_meanwhile() {
    let mut lab = Setup::embedded().flags(&["--drain-rate", "1", "--drain-time", "1h"]).start().await;
    let names = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let mut receivers = join_all(names.map(async |name| Receiver::open(&lab.api(name, 1)).await)).await;
    let apis = names.map(|name| lab.api(name, 1));
    let answered = async || {
        let calls = apis.iter().map(async |api| api.users().describe(DescribeRequest::default()).await);
        join_all(calls).await.iter().flatten().count()
    };
    assert_eq!(answered().await, 8);
    lab.process("ingress-1").signal("TERM");
    let ends = receivers.iter_mut().map(|receiver| Box::pin(receiver.end()));
    let (end, _, others) = soon("a stream to end", select_all(ends)).await;
    assert_eq!(Denial::of(&end).unwrap().reason(), Refusal::Unavailable);
    assert!(answered().await > 0);
    assert!(others.into_iter().any(|end| end.now_or_never().is_none()));
    assert!(TcpStream::connect(lab.api_address(1)).await.is_err());
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_stopping_ingress_takes_the_acknowledgement_of_what_it_has_delivered() {
    let mut lab = Setup::cluster().start().await;
    let (alice, mut bob) = (lab.api("alice", 2), Receiver::open(&lab.api("bob", 1)).await);
    alice.users().send(send_request("bob", "once", false)).await.unwrap();
    let number = bob.hears("once").await;
    lab.process("ingress-1").signal("TERM");
    eventually("the port to close", async || TcpStream::connect(lab.api_address(1)).await.is_err()).await;
    bob.acknowledge(number).await;
    assert_eq!(soon("the stream to end", bob.end()).await.code(), Code::Unavailable);
    assert!(lab.process("ingress-1").exit_status().await.success());

    lab.restart("ingress-1").await;
    let mut bob = Receiver::open(&lab.api("bob", 1)).await;
    alice.users().send(send_request("bob", "next", false)).await.unwrap();
    bob.hears("next").await;
}
