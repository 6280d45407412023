//! Two processes of each service. Each service reaches each other one through a relay of its own.

use std::{collections::HashMap, fs, net::SocketAddr, process::Command};

use strum::VariantArray;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{NAMESPACE, Process, Relay, Site, until};

const SIP_PORT: u16 = 5260;
const API_PORT: u16 = 5251;
const GRPC_PORTS: u16 = 7200;
const ADMIN_PORTS: u16 = 9600;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Service {
    Policy,
    Disposition,
    Alias,
    Fanout,
    Media,
    Ingress,
}

/// Replicas are numbered 0 and 1.
pub(crate) struct Services {
    processes: HashMap<(Service, usize), (Process, SocketAddr)>,
    /// By caller and callee.
    relays: HashMap<(Service, Service), Vec<Relay>>,
    pub(crate) sip: [SocketAddr; 2],
    pub(crate) api: [SocketAddr; 2],
}

impl Services {
    pub(super) async fn start(
        site: &Site,
        binary: &str,
        backends: &str,
        resources: &str,
        jwks: &str,
    ) -> Self {
        fs::write(site.folder.join("resources.yaml"), resources).unwrap();
        fs::write(site.folder.join("jwks.json"), jwks).unwrap();
        let hosts = [site.host(1), site.host(2)];
        let grpc = |service: Service| hosts.map(|host| SocketAddr::from((host, GRPC_PORTS + service as u16)));
        let relay = |targets: &[SocketAddr]| Relay::start((site.host(9), 0).into(), targets.into());
        let (mut processes, mut relays) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
        for &service in Service::VARIANTS {
            let mut others = String::new();
            for &callee in Service::VARIANTS {
                let relay = relay(&grpc(callee)).await;
                others += &format!(" --{callee} {}", relay.address);
                relays.entry((service, callee)).or_default().push(relay);
            }
            for (replica, (host, own)) in hosts.into_iter().zip(grpc(service)).enumerate() {
                let admin = SocketAddr::from((host, ADMIN_PORTS + service as u16));
                let mut line = format!(
                    "serve {service} --grpc {own} --admin {admin} --namespace {NAMESPACE} {backends}{others} \
                     --resources resources.yaml --jwks jwks.json --sip {host}:{SIP_PORT} --api {host}:{API_PORT} \
                     --msrp {host}:3055 --tunnel-ports 22000-22003 --media-allow 127.0.0.0/8"
                );
                if service == Service::Ingress {
                    let relay = relay(&[own]).await;
                    line += &format!(" --advertise {}", relay.address);
                    relays.entry((Service::Fanout, service)).or_default().push(relay);
                }
                let mut command = Command::new(binary);
                command.args(line.split(' ')).env_clear();
                let process = Process::start(command, &site.folder, &format!("{service}-{replica}"));
                processes.insert((service, replica), (process, admin));
            }
        }
        let [sip, api] = [SIP_PORT, API_PORT].map(|port| hosts.map(|host| (host, port).into()));
        let mut services = Self { processes, relays, sip, api };
        services.whole().await;
        services
    }

    pub(crate) fn process(&mut self, service: Service, replica: usize) -> &mut Process {
        &mut self.processes.get_mut(&(service, replica)).unwrap().0
    }

    pub(crate) fn cut(&self, caller: Service, callee: Service, is_cut: bool) {
        self.relays[&(caller, callee)].iter().for_each(|relay| relay.cut(is_cut));
    }

    /// Starts the processes that were stopped, and waits until all are ready.
    pub(crate) async fn whole(&mut self) {
        self.processes.values_mut().for_each(|(process, _)| process.revive());
        for ((service, replica), (process, admin)) in &mut self.processes {
            until(&format!("{service}-{replica} to be ready"), async || {
                process.assert_running();
                is_ready(*admin).await.unwrap_or(false)
            })
            .await;
        }
    }
}

async fn is_ready(admin: SocketAddr) -> std::io::Result<bool> {
    let (mut stream, mut response) = (TcpStream::connect(admin).await?, String::new());
    stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
    stream.read_to_string(&mut response).await?;
    Ok(response.get(9..12) == Some("200"))
}
