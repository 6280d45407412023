use std::time::Duration;

use mcdata_client::{Error, Handset, Message, Notification, Received, Refused, Target};
use mcdata_sip::{Method, Response};
use mcdata_wire::{
    Identity, Service, media_type,
    multipart::{Body, Part},
    xml::Info,
};
use tokio::{
    sync::broadcast,
    time::{sleep, timeout},
};

/// Long enough that only a fault runs it out, however busy the machine is.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
/// For showing that something does not come, where no later message can show it.
const QUIET: Duration = Duration::from_millis(400);

pub(crate) fn id(name: &str) -> Identity {
    Identity::in_domain(name, "rail.example").unwrap()
}

pub(crate) fn to(name: &str, text: &str) -> Message {
    Message::text(Target::User(id(name)), text)
}

pub(crate) fn to_group(name: &str, text: &str) -> Message {
    Message::text(Target::Group(id(name)), text)
}

pub(crate) fn to_alias(name: &str, text: &str) -> Message {
    Message::text(Target::Alias(id(name)), text)
}

pub(crate) fn emergency(message: Message) -> Message {
    Message { emergency: true, ..message }
}

pub(crate) fn text_of(received: &Received) -> String {
    String::from_utf8(
        received.data().unwrap_or_else(|| panic!("expected short data, got {:?}", received.info)),
    )
    .unwrap()
}

pub(crate) fn info_part(info: &Info) -> Part {
    Part::new(media_type::INFO, info.encode())
}

/// `ok`, or a status and warning such as `403/116`.
pub(crate) fn outcome<T>(result: Result<T, Error>) -> String {
    match result {
        Ok(_) => "ok".into(),
        Err(Error::Refused(refused)) => refused.code(),
        Err(other) => panic!("{other}"),
    }
}

pub(crate) fn code(response: &Response) -> String {
    Refused::of(response).code()
}

pub(crate) async fn soon<T>(what: &str, future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("waited in vain for {what}"))
}

pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    soon(what, async {
        while !holds().await {
            sleep(Duration::from_millis(25)).await;
        }
    })
    .await;
}

/// The first NOTIFY from here on that is `wanted`.
pub(crate) async fn notified(
    notifications: &mut broadcast::Receiver<Notification>,
    wanted: impl Fn(&Notification) -> bool,
) -> Notification {
    loop {
        let notification = soon("a NOTIFY", notifications.recv()).await.unwrap();
        if wanted(&notification) {
            return notification;
        }
    }
}

/// The short names of the groups or aliases in a NOTIFY, over all clients.
pub(crate) fn entries(notification: &Notification) -> Vec<&str> {
    notification.presence.tuples.iter().flat_map(|tuple| &tuple.entries).map(Identity::short_name).collect()
}

pub(crate) trait Talk {
    async fn say(&self, message: &Message);
    async fn next(&self) -> Received;
    async fn hears(&self, text: &str) -> Received;
    async fn hears_nothing(&self);
    /// Sends a MESSAGE with exactly this body.
    async fn send_body(&self, body: Body) -> Response;
}

impl Talk for Handset {
    async fn say(&self, message: &Message) {
        assert_eq!(self.send(message).await.unwrap(), mcdata_client::Sent::Accepted);
    }

    async fn next(&self) -> Received {
        soon(&format!("a message for {}", self.config().user), self.receive())
            .await
            .expect("the connection closed")
    }

    async fn hears(&self, text: &str) -> Received {
        let received = self.next().await;
        assert_eq!(text_of(&received), text, "at {}", self.config().user);
        received
    }

    async fn hears_nothing(&self) {
        if let Ok(Some(received)) = timeout(QUIET, self.receive()).await {
            panic!("{} got {:?}", self.config().user, received.info);
        }
    }

    async fn send_body(&self, body: Body) -> Response {
        self.request(self.draft(Method::Message, Service::Sds), body).await.unwrap()
    }
}
