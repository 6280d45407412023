//! TLS at every door, and between the services.

use std::{fs, process::Command, sync::Arc};

use mcdata_client::{Handset, HandsetConfig, MediaConfig, Sent, Step};
use mcdata_platform::rpc::Address;
use mcdata_proto::{
    api::DescribeRequest,
    internal::{self, policy_service_client::PolicyServiceClient},
};
use mcdata_tls::{Protocol, Trust};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::lab::{authority::Authority, door::*, *};

scenarios![every_door_and_every_internal_call_works_over_tls];

const PUBLIC: &str = "mcdata.rail.example";
const INTERNAL: &str = "mcdata.internal";
const SIPS_PORT: u16 = 5161;
const MSRPS_PORT: u16 = 2956;

struct Secured {
    lab: Lab,
    authority: Authority,
    files: TempDir,
}

impl Secured {
    async fn start(setup: Setup) -> Self {
        let (authority, files) = (Authority::new(), tempfile::tempdir().unwrap());
        authority.write(&files.path().join("public"), &[PUBLIC]);
        authority.write(&files.path().join("internal"), &[INTERNAL]);
        let flags = format!(
            "--sips {{host}}:{SIPS_PORT} --sips-only --msrps {{host}}:{MSRPS_PORT} --api-tls --tls-cert {0}/public.crt \
             --tls-key {0}/public.key --internal-cert {0}/internal.crt --internal-key {0}/internal.key \
             --internal-ca {0}/internal.ca",
            files.path().display()
        );
        Self { lab: setup.flags(&flags.split(' ').collect::<Vec<_>>()).start().await, authority, files }
    }

    fn config(&self, name: &str, trust: Trust) -> HandsetConfig {
        let mut config = self.lab.config(name).over_tls(trust);
        config.server.set_port(SIPS_PORT);
        HandsetConfig {
            media: MediaConfig { tls: Some(Default::default()), ..config.media.clone() },
            ..config
        }
    }

    async fn user(&self, name: &str) -> Handset {
        self.lab.log_on(self.config(name, self.authority.trust(PUBLIC, None))).await
    }

    async fn policy_answers(&self, tls: Option<Trust>) -> bool {
        let address = format!("{}:7102", self.lab.host(1)).parse::<Address>().unwrap().secured(tls);
        PolicyServiceClient::new(address.channel()).describe(internal::DescribeRequest {}).await.is_ok()
    }

    async fn shakes_hands(&self, port: u16, trust: &Trust) -> bool {
        let stream = TcpStream::connect((self.lab.host(1), port)).await.unwrap();
        trust.connect(stream, Protocol::Text).await.is_ok()
    }
}

async fn every_door_and_every_internal_call_works_over_tls(setup: Setup) {
    let system = Secured::start(setup).await;
    let (lab, trust) = (&system.lab, system.authority.trust(PUBLIC, None));
    let offers = Arc::new(Mutex::new(Vec::new()));
    let noted = offers.clone();
    let observer = move |step: Step| {
        if let Step::Received(_, body) = step {
            noted.lock().extend(body.first(mcdata_wire::media_type::SDP).cloned());
        }
    };
    let bob = HandsetConfig { observer: Some(Arc::new(observer)), ..system.config("bob", trust.clone()) };
    let (bob, alice) = (lab.log_on(bob).await, system.user("alice").await);
    assert_eq!(bob.activate(&[id("driver")], false).await.unwrap().entries, [id("driver")]);
    alice.say(&to("bob", "by SIP")).await;
    bob.hears("by SIP").await;

    let long = "x".repeat(100_000);
    assert_eq!(alice.transfer(&to("bob", &long), |_| {}).await.unwrap(), Sent::Accepted);
    bob.hears(&long).await;
    lab.door(Some(trust))
        .send(bearing(&lab.token("carol"), send_request("bob", &long, false)))
        .await
        .unwrap();
    bob.hears(&long).await;
    let is_secure = |sdp: &bytes::Bytes| String::from_utf8_lossy(sdp).contains("a=path:msrps://");
    assert_eq!(offers.lock().iter().map(is_secure).collect::<Vec<_>>(), [true, true]);
}

#[tokio::test]
async fn a_door_on_tls_takes_nothing_else_and_a_handset_checks_the_certificate() {
    let system = Secured::start(Setup::embedded()).await;
    let lab = &system.lab;
    assert!(Handset::connect(lab.config("bob")).await.is_err());
    assert!(lab.door(None).describe(bearing(&lab.token("bob"), DescribeRequest::default())).await.is_err());
    for wrong in [Authority::new().trust(PUBLIC, None), system.authority.trust("other.example", None)] {
        assert!(Handset::connect(system.config("bob", wrong)).await.is_err());
    }
    let _silent = TcpStream::connect((lab.host(1), SIPS_PORT)).await.unwrap();
    system.user("bob").await.say(&to("bob", "a stalled handshake holds up no other")).await;
}

#[tokio::test]
async fn a_command_reaches_an_https_server_only_with_its_authority() {
    let system = Secured::start(Setup::embedded()).await;
    let (lab, bob, host) = (&system.lab, system.user("bob").await, system.lab.host(1).to_string());
    let stem = system.files.path().join("public");
    system.authority.write(&stem, &[&host]);
    let by_address = system.authority.trust(&host, None);
    eventually("the new certificate", async || system.shakes_hands(API_PORT, &by_address).await).await;
    let send = |scheme: &str, ca: Option<&std::path::Path>| {
        let mut command = Command::new(BINARY);
        command.env_clear().envs(ca.map(|file| ("MCDATA_CA", file))).env("MCDATA_TOKEN", lab.token("alice"));
        command.args([
            "send",
            "--server",
            &format!("{scheme}://{}", lab.api_address(1)),
            "--to",
            "bob",
            "hello",
        ]);
        let output = command.output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    let ca = stem.with_extension("ca");
    for (outcome, complaint) in [(send("https", None), "certificate"), (send("http", Some(&ca)), "https://")]
    {
        assert!(!outcome.0 && outcome.1.contains(complaint), "{outcome:?}");
    }
    let outcome = send("https", Some(&ca));
    assert!(outcome.0, "{outcome:?}");
    bob.hears("hello").await;
}

#[tokio::test]
async fn an_internal_api_takes_only_a_caller_with_the_certificate_of_a_service() {
    let system = Secured::start(Setup::embedded()).await;
    let showing = |identity| Some(system.authority.trust(INTERNAL, identity));
    for (what, tls) in [
        ("no TLS", None),
        ("no certificate", showing(None)),
        ("another authority", showing(Some(Authority::new().issue(&[INTERNAL])))),
        ("another name", showing(Some(system.authority.issue(&[PUBLIC])))),
    ] {
        assert!(!system.policy_answers(tls).await, "{what}");
    }
    assert!(system.policy_answers(showing(Some(system.authority.issue(&[INTERNAL])))).await);
}

#[tokio::test]
async fn certificates_reload_and_a_broken_one_leaves_the_last_in_force() {
    let system = Secured::start(Setup::embedded()).await;
    let (lab, alice) = (&system.lab, system.user("alice").await);
    fs::write(system.files.path().join("public.key"), system.authority.issue(&[PUBLIC]).1).unwrap();
    eventually("a complaint", async || lab.logs().contains("keeping the last good certificates")).await;
    let bob = system.user("bob").await;

    let next = Authority::new();
    next.write(&system.files.path().join("public"), &[PUBLIC]);
    next.write(&system.files.path().join("internal"), &[INTERNAL]);
    let (old, new) = (system.authority.trust(PUBLIC, None), next.trust(PUBLIC, None));
    for port in [SIPS_PORT, MSRPS_PORT, API_PORT] {
        eventually("the new certificate", async || system.shakes_hands(port, &new).await).await;
        assert!(!system.shakes_hands(port, &old).await);
    }
    let caller = |signer: &Authority| Some(next.trust(INTERNAL, Some(signer.issue(&[INTERNAL]))));
    eventually("the new authority", async || system.policy_answers(caller(&next)).await).await;
    assert!(!system.policy_answers(caller(&system.authority)).await);

    assert_eq!(alice.transfer(&to("bob", "still connected"), |_| {}).await.unwrap(), Sent::Accepted);
    bob.hears("still connected").await;
}
