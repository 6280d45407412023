//! Short ways to set up and use transfers, sessions and tunnels.

use std::time::Duration;

use mcdata_client::{
    Error, Handset, Invitation, Message, Opened, Sent, Session, SessionEvent, SessionRequest, Target,
    TunnelAnswer, TunnelCall,
};
use mcdata_sip::Reason;
use mcdata_wire::{
    binary::{ContentType, Data, SdsSignalling},
    xml::Info,
};
use tokio::time::timeout;

use super::{id, soon};

pub(crate) fn call(name: &str) -> SessionRequest {
    SessionRequest::new(Target::User(id(name)))
}

pub(crate) fn call_group(name: &str) -> SessionRequest {
    SessionRequest::new(Target::Group(id(name)))
}

pub(crate) fn call_alias(name: &str) -> SessionRequest {
    SessionRequest::new(Target::Alias(id(name)))
}

/// Binary data in which no stretch repeats at the distance of a chunk.
pub(crate) fn bulk(target: Target, bytes: usize) -> Message {
    Message::new(target, ContentType::Binary, (0..bytes).map(|n| (n % 251) as u8).collect::<Vec<_>>())
}

pub(crate) async fn transfer(sender: &Handset, message: &Message) -> Result<Sent, Error> {
    soon("a transfer", sender.transfer(message, |_| {})).await
}

pub(crate) fn opened<T>(result: Result<Opened<T>, Error>) -> T {
    match result.unwrap() {
        Opened::Open(open) => open,
        Opened::Redirected(holder) => panic!("redirected to {holder}"),
    }
}

pub(crate) async fn invited(callee: &Handset) -> Invitation {
    soon(&format!("an invitation for {}", callee.config().user), callee.invitation()).await.unwrap()
}

pub(crate) async fn is_not_invited(handset: &Handset) {
    assert!(
        timeout(Duration::from_millis(600), handset.invitation()).await.is_err(),
        "{} was invited",
        handset.config().user
    );
}

pub(crate) async fn join(callee: &Handset) -> Session {
    invited(callee).await.accept_session().await.unwrap()
}

/// The caller's end, and those of the callees, who all accept.
pub(crate) async fn session<const N: usize>(
    caller: &Handset,
    request: &SessionRequest,
    callees: [&Handset; N],
) -> (Session, [Session; N]) {
    let open = async { opened(caller.open_session(request).await) };
    let (own, others) = tokio::join!(open, futures::future::join_all(callees.map(join)));
    (own, others.try_into().ok().unwrap())
}

pub(crate) async fn tunnel(
    caller: &Handset,
    request: &SessionRequest,
    callee: &Handset,
    answer: &TunnelAnswer,
) -> (TunnelCall, TunnelCall) {
    tokio::join!(async { opened(caller.open_tunnel(request).await) }, async {
        invited(callee).await.accept_tunnel(answer).await.unwrap()
    })
}

/// Enough of an IP packet of this version for a relay.
pub(crate) fn packet(version: u8, bytes: usize, mark: u8) -> Vec<u8> {
    let mut packet = vec![mark; bytes];
    packet[0] = version << 4 | 5;
    packet
}

pub(crate) async fn crosses(from: &TunnelCall, to: &TunnelCall, packet: &[u8]) {
    from.packets.send(packet).await.unwrap();
    assert_eq!(soon("a packet", to.packets.receive()).await.unwrap(), packet);
}

pub(crate) trait Converse {
    async fn event(&self) -> SessionEvent;
    async fn say(&self, text: &str);
    async fn hears(&self, speaker: &str, text: &str) -> SdsSignalling;
    async fn changed(&self) -> Info;
    async fn ended(&self) -> Reason;
}

impl Converse for Session {
    async fn event(&self) -> SessionEvent {
        soon("an event in a session", self.next()).await
    }

    async fn say(&self, text: &str) {
        self.send(&super::to("anyone", text)).await.unwrap();
    }

    async fn hears(&self, speaker: &str, text: &str) -> SdsSignalling {
        match self.event().await {
            SessionEvent::Message { sender, signalling, payload: Data::Clear(payload), .. } => {
                assert_eq!((sender, &*String::from_utf8_lossy(&payload.joined())), (Some(id(speaker)), text));
                signalling
            }
            other => panic!("expected {text:?}, got {other:?}"),
        }
    }

    async fn changed(&self) -> Info {
        match self.event().await {
            SessionEvent::Changed(info) => *info,
            other => panic!("expected a change, got {other:?}"),
        }
    }

    async fn ended(&self) -> Reason {
        match self.event().await {
            SessionEvent::Ended(reason) => reason,
            other => panic!("expected the end, got {other:?}"),
        }
    }
}
