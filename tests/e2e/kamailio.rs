//! Real Kamailio as registrar and proxy, with the configuration that is shipped as an example.

use std::{
    env,
    net::{Ipv4Addr, SocketAddr},
    process::{Child, Command, Stdio},
};

use mcdata_client::{Handset, HandsetConfig};
use mcdata_proto::nonce;
use mcdata_sip::Transport;
use mcdata_wire::binary::{Disposition, ReportRequest};
use tokio::net::TcpStream;

use crate::lab::*;

struct Kamailio {
    child: Child,
    host: Ipv4Addr,
}

impl Kamailio {
    async fn start(lab: &Lab, host: Ipv4Addr) -> Self {
        let servers: String =
            [1, 2].map(|replica| format!("1 sip:{};transport=tcp\n", lab.sip(replica))).concat();
        lab.write("dispatcher.list", &servers);
        let child = Command::new("kamailio")
            .args(["-DD", "-f", concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy/kamailio/kamailio.cfg")])
            .args(env::var("KAMAILIO_MODULES").iter().flat_map(|folder| ["-L", folder]))
            .args(["-A", &format!("HOST=\"{host}\"")])
            .args(["-A", &format!("SERVERS=\"{}\"", lab.path("dispatcher.list").display())])
            .arg("-Y")
            .arg(lab.path(""))
            .stdout(Stdio::null())
            .spawn()
            .expect("Kamailio is not installed");
        let kamailio = Self { child, host };
        eventually("Kamailio", async || TcpStream::connect(kamailio.address()).await.is_ok()).await;
        kamailio
    }

    fn address(&self) -> SocketAddr {
        (self.host, 5060).into()
    }

    /// The registrar answers before mcdata has heard of the client.
    async fn user(&self, lab: &Lab, name: &str, transport: Transport) -> Handset {
        let public_identity = format!("sip:phone-of-{name}@ims.example").parse().unwrap();
        let config = HandsetConfig { server: self.address(), transport, public_identity, ..lab.config(name) };
        let handset = lab.log_on(config).await;
        eventually("a binding", async || handset.affiliate(&[id("yard")]).await.is_ok()).await;
        handset
    }
}

impl Drop for Kamailio {
    /// SIGKILL would leave its children behind.
    fn drop(&mut self) {
        let _ = Command::new("kill").arg(self.child.id().to_string()).status();
        let _ = self.child.wait();
    }
}

async fn through_kamailio(setup: Setup) {
    let [a, b, ..] = nonce().to_be_bytes();
    let host = Ipv4Addr::new(127, a.clamp(1, 254), b, 200);
    let mut lab = setup.flags(&["--trusted-peer", &host.to_string()]).start().await;
    let core = Kamailio::start(&lab, host).await;
    let alice = core.user(&lab, "alice", Transport::Tcp).await;
    let bob = core.user(&lab, "bob", Transport::Udp).await;

    let order = to("bob", "stop").with_report(ReportRequest::Delivery);
    alice.say(&order).await;
    let received = bob.hears("stop").await;
    assert_eq!(received.info.calling_user, Some(id("alice")));
    bob.report(&received, Disposition::Delivered, None).await.unwrap();
    assert_eq!(alice.next().await.reports()[0].message, order.signalling.message);

    let (at_alice, [at_bob]) = session(&alice, &call("bob"), [&bob]).await;
    at_alice.say("all clear?").await;
    at_bob.hears("alice", "all clear?").await;
    at_bob.say("clear").await;
    at_alice.hears("bob", "clear").await;
    drop(at_bob);
    assert_eq!(at_alice.ended().await.cause, 200);

    if lab.setup.is_cluster {
        // Whichever held them, both clients are served by the other without registering again.
        for ingress in ["ingress-1", "ingress-2"] {
            lab.process(ingress).kill();
            for (sender, recipient, name) in [(&alice, &bob, "bob"), (&bob, &alice, "alice")] {
                let message = to(name, ingress);
                eventually("a 202", async || sender.send(&message).await.is_ok()).await;
                recipient.hears(ingress).await;
            }
            lab.restart(ingress).await;
        }
    }

    bob.log_off().await.unwrap();
    eventually("the log-off", async || outcome(alice.send(&to("bob", "gone?")).await).starts_with("404"))
        .await;
}

#[tokio::test]
#[ignore = "needs Kamailio"]
async fn embedded() {
    through_kamailio(Setup::embedded()).await;
}

#[tokio::test]
#[ignore = "needs Kamailio, Kafka and Redis"]
async fn cluster() {
    through_kamailio(Setup::cluster()).await;
}
