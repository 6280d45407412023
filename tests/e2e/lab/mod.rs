//! A system under test, and short ways to talk to it.

pub(crate) mod authority;
mod calls;
pub(crate) mod door;
pub(crate) mod namespace;
pub(crate) mod parties;
mod process;
pub(crate) mod raw_msrp;
pub(crate) mod raw_sip;
mod raw_socket;
#[path = "../../faults/rig/relay.rs"]
mod relay;
mod resources;
mod talk;

use std::{
    env, fs,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

pub(crate) use calls::*;
use mcdata_client::{Handset, HandsetConfig, Issuer};
use mcdata_platform::rpc::Address;
use mcdata_proto::{
    internal::{GetHistoryRequest, RecipientState, disposition_service_client::DispositionServiceClient},
    nonce,
};
use mcdata_sip::Transport;
use mcdata_wire::Identity;
pub(crate) use process::{BINARY, Process};
pub(crate) use relay::Relay;
use serde_json::Value;
pub(crate) use talk::*;
use tempfile::TempDir;

const SIP_PORT: u16 = 5160;
pub(crate) const API_PORT: u16 = 5151;

pub(crate) struct Setup {
    pub(crate) is_cluster: bool,
    pub(crate) resources: resources::Resources,
    flags: Vec<String>,
    memory_cap_mib: Option<usize>,
    /// Each system has a loopback network to itself, so that none has to look for free ports.
    pub(crate) network: [u8; 2],
    pub(crate) namespace: String,
    pub(crate) binary: String,
    domain: &'static str,
}

impl Setup {
    pub(crate) fn embedded() -> Self {
        let [a, b, ..] = nonce().to_be_bytes();
        Self {
            network: [a.clamp(1, 254), b],
            namespace: format!("e2e-{:x}", nonce()),
            binary: BINARY.into(),
            domain: "rail.example",
            is_cluster: false,
            resources: resources::Resources::railway(),
            flags: Vec::new(),
            memory_cap_mib: None,
        }
    }

    pub(crate) fn cluster() -> Self {
        Self { is_cluster: true, ..Self::embedded() }
    }

    /// Another system of this kind, with nothing but a domain of its own.
    pub(crate) fn neighbour(&self, domain: &'static str) -> Self {
        let service = serde_json::json!({"domain": domain, "psi": format!("sip:mcdata@{domain}")});
        Self { is_cluster: self.is_cluster, resources: Default::default(), domain, ..Self::embedded() }
            .service(service)
    }

    pub(crate) fn host(&self, replica: u8) -> Ipv4Addr {
        Ipv4Addr::new(127, self.network[0], self.network[1], if self.is_cluster { replica } else { 1 })
    }

    pub(crate) fn id(&self, name: &str) -> Identity {
        Identity::in_domain(name, self.domain).unwrap()
    }

    /// Makes `other` a peer that owns its whole domain and these aliases, and adds `spec` to that.
    pub(crate) fn with_peer(self, other: &Self, spec: Value) -> Self {
        let addresses = [1, 2].map(|replica| format!("sip:{}:{SIP_PORT}", other.host(replica)));
        let (all, psi) = ([format!("sip:*@{}", other.domain)], other.id("mcdata"));
        let base = serde_json::json!({"psi": psi, "addresses": addresses, "networks": ["127.0.0.0/8"], "users": all, "groups": all});
        self.with("Peer", other.domain, base).with("Peer", other.domain, spec)
    }

    /// Adds a resource, or merges `spec` into the one that has this kind and name.
    pub(crate) fn with(mut self, kind: &str, name: &str, spec: Value) -> Self {
        self.resources.set(kind, name, spec);
        self
    }

    pub(crate) fn service(self, spec: Value) -> Self {
        self.with("ServiceConfig", "default", spec)
    }

    /// Gives one user a profile of its own, with the right to transmit unless `spec` says otherwise.
    pub(crate) fn profile(self, name: &str, spec: Value) -> Self {
        let base = serde_json::json!({"users": [id(name)], "rights": ["Transmit"]});
        self.with("UserProfile", name, base).with("UserProfile", name, spec)
    }

    /// `{host}` stands for the address of each process.
    pub(crate) fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(ToString::to_string));
        self
    }

    pub(crate) fn with_memory_cap(self, mib: usize) -> Self {
        Self { memory_cap_mib: Some(mib), ..self }
    }

    /// Gives `mcdata dev` no JWKS, so that it uses its own key.
    pub(crate) fn with_own_key(self) -> Self {
        self.flags(&["--dev-key", "./dev-key"])
    }

    pub(crate) async fn start(self) -> Lab {
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        let mut lab = Lab {
            issuer: Issuer::generate().unwrap(),
            folder: tempfile::tempdir().unwrap(),
            namespace: self.namespace.clone(),
            processes: Vec::new(),
            clients: AtomicUsize::new(0),
            setup: self,
        };
        lab.write("jwks.json", lab.issuer.jwks());
        lab.save_resources();
        let names: &[&str] = if lab.setup.is_cluster {
            &[
                "policy-1",
                "disposition-1",
                "alias-1",
                "alias-2",
                "fanout-1",
                "fanout-2",
                "media-1",
                "media-2",
                "ingress-1",
                "ingress-2",
            ]
        } else {
            &["dev-1"]
        };
        lab.processes = names.iter().map(|name| lab.launch(name)).collect();
        for process in &mut lab.processes {
            process.ready().await;
        }
        lab
    }
}

pub(crate) struct Lab {
    pub(crate) setup: Setup,
    pub(crate) issuer: Issuer,
    pub(crate) namespace: String,
    pub(crate) processes: Vec<Process>,
    clients: AtomicUsize,
    folder: TempDir,
}

pub(crate) fn kafka() -> String {
    env::var("MCDATA_TEST_KAFKA").unwrap_or("127.0.0.1:19092".into())
}

pub(crate) fn redis() -> String {
    env::var("MCDATA_TEST_REDIS").unwrap_or("redis://127.0.0.1:16379".into())
}

impl Lab {
    /// The address of the first or second of each service. Embedded, there is only the first.
    pub(crate) fn host(&self, replica: u8) -> Ipv4Addr {
        self.setup.host(replica)
    }

    pub(crate) fn sip(&self, replica: u8) -> SocketAddr {
        (self.host(replica), SIP_PORT).into()
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    pub(crate) fn write(&self, file: &str, text: &str) {
        fs::write(self.path(file), text).unwrap();
    }

    pub(crate) fn save_resources(&self) {
        self.write("resources.yaml", &self.setup.resources.to_yaml());
    }

    /// `name` is a service, a hyphen and 1 or 2. Each talks to the others with its own number where there are two.
    fn launch(&self, name: &str) -> Process {
        let (service, replica) = name.split_once('-').unwrap();
        let (host, first) = (self.host(replica.parse().unwrap()), self.host(1));
        let number = ["dev", "ingress", "policy", "alias", "fanout", "media", "disposition"]
            .iter()
            .position(|known| *known == service)
            .unwrap();
        let admin = SocketAddr::from((host, 9500 + number as u16));
        let mut line = match service {
            "dev" => "dev".to_owned(),
            _ => format!(
                "serve {service} --grpc {host}:710{number} --kafka {} --redis {} --partitions 4",
                kafka(),
                redis()
            ),
        };
        line += &format!(
            " --namespace {} --admin {admin} --sip {host}:{SIP_PORT} --log-format json --resources resources.yaml --ingress {host}:7101 \
             --policy {first}:7102 --alias {host}:7103 --fanout {host}:7104 --disposition {first}:7106 \
             --media {host}:7105 --msrp {host}:2955 --tunnel-ports 21000-21003 --media-allow 127.0.0.0/8 --api {host}:{API_PORT}",
            self.namespace
        );
        if !self.setup.flags.iter().any(|flag| flag == "--jwks" || flag == "--dev-key") {
            line += " --jwks jwks.json";
        }
        // Whether a request is shed must not depend on how busy the machine is.
        line += " --max-delay 1h";
        let flags: Vec<_> =
            self.setup.flags.iter().map(|flag| flag.replace("{host}", &host.to_string())).collect();
        Process::start(
            name,
            &self.setup.binary,
            line.split(' ').chain(flags.iter().map(String::as_str)),
            self.folder.path(),
            admin,
            self.setup.memory_cap_mib,
        )
    }

    pub(crate) fn process(&mut self, name: &str) -> &mut Process {
        let name = if self.setup.is_cluster { name } else { "dev-1" };
        self.processes.iter_mut().find(|process| process.name == name).unwrap()
    }

    /// Starts again a process that has been stopped.
    pub(crate) async fn restart(&mut self, name: &str) {
        self.restart_all(&[if self.setup.is_cluster { name } else { "dev-1" }.into()]).await;
    }

    /// Starts several together, since some are ready only once others are.
    pub(crate) async fn restart_all(&mut self, names: &[String]) {
        for name in names {
            *self.process(name) = self.launch(name);
        }
        for name in names {
            self.process(name).ready().await;
        }
    }

    pub(crate) fn token(&self, name: &str) -> String {
        self.issuer.token(&self.setup.id(name), Duration::from_secs(3600)).unwrap()
    }

    /// A new client. Successive ones go to different ingress processes.
    pub(crate) fn config(&self, name: &str) -> HandsetConfig {
        let number = self.clients.fetch_add(1, Ordering::Relaxed);
        let config =
            HandsetConfig::new(self.sip(1 + number as u8 % 2), self.setup.id("mcdata"), self.setup.id(name));
        HandsetConfig { public_identity: format!("tel:+1555{number:07}").parse().unwrap(), ..config }
    }

    pub(crate) async fn connect(&self, name: &str) -> Handset {
        Handset::connect(self.config(name)).await.unwrap()
    }

    pub(crate) async fn log_on(&self, config: HandsetConfig) -> Handset {
        let token = self.token(config.user.as_str());
        let handset = Handset::connect(config).await.unwrap();
        handset.register(Some(&token), 3600).await.unwrap();
        handset
    }

    /// Logs the same client on again, at the other ingress process.
    pub(crate) async fn log_on_elsewhere(&self, config: HandsetConfig) -> Handset {
        let server = self.sip(if config.server == self.sip(1) { 2 } else { 1 });
        self.log_on(HandsetConfig { server, ..config }).await
    }

    pub(crate) async fn user(&self, name: &str) -> Handset {
        self.log_on(self.config(name)).await
    }

    pub(crate) async fn udp_user(&self, name: &str) -> Handset {
        self.log_on(HandsetConfig { transport: Transport::Udp, ..self.config(name) }).await
    }

    pub(crate) async fn users<const N: usize>(&self, names: [&str; N]) -> [Handset; N] {
        let mut handsets = Vec::new();
        for name in names {
            handsets.push(self.user(name).await);
        }
        handsets.try_into().ok().unwrap()
    }

    /// Users who are affiliated to the yard group.
    pub(crate) async fn yard<const N: usize>(&self, names: [&str; N]) -> [Handset; N] {
        let handsets = self.users(names).await;
        for handset in &handsets {
            assert_eq!(handset.affiliate(&[id("yard")]).await.unwrap(), [id("yard")]);
        }
        handsets
    }

    /// The sum, over all processes, of the series whose line starts with `prefix`.
    pub(crate) async fn metric(&self, prefix: &str) -> f64 {
        let mut sum = 0.0;
        for process in &self.processes {
            let page = process.get("/metrics").await.map(|(_, page)| page).unwrap_or_default();
            sum += page
                .lines()
                .filter(|line| line.starts_with(prefix))
                .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
                .sum::<f64>();
        }
        sum
    }

    pub(crate) async fn await_metric(&self, prefix: &str, at_least: usize) {
        eventually(prefix, async || self.metric(prefix).await >= at_least as f64).await;
    }

    pub(crate) fn logs(&self) -> String {
        self.processes.iter().map(Process::log).collect()
    }

    /// Each recipient's short name and state.
    pub(crate) async fn history(
        &self,
        sender: &str,
        message: &mcdata_client::Message,
    ) -> Vec<(String, RecipientState)> {
        let channel = format!("{}:7106", self.host(1)).parse::<Address>().unwrap().channel();
        let request = GetHistoryRequest {
            sender: id(sender).into(),
            message_id: message.signalling.message.as_bytes().to_vec().into(),
        };
        let recipients = DispositionServiceClient::new(channel)
            .get_history(request)
            .await
            .unwrap()
            .into_inner()
            .recipients;
        recipients.iter().map(|entry| (id(&entry.user).short_name().into(), entry.state())).collect()
    }

    pub(crate) async fn await_history(
        &self,
        sender: &str,
        message: &mcdata_client::Message,
        expected: &[(&str, RecipientState)],
    ) {
        let expected: Vec<_> = expected.iter().map(|(name, state)| (name.to_string(), *state)).collect();
        eventually(&format!("the history {expected:?}"), async || {
            self.history(sender, message).await == expected
        })
        .await;
    }
}
