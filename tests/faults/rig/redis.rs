//! Redis with its append-only file: alone, with two replicas and three Sentinels, or as a cluster of three.

use std::{fs, net::Ipv4Addr, process::Command, time::Duration};

use redis::{Client, FromRedisValue};
use tokio::time::timeout;

use super::{Process, Site, until};

const PORT: u16 = 6479;
const SENTINEL_PORT: u16 = 26479;
const SLOTS: usize = 16_384;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topology {
    Standalone,
    /// With the value of `--redis-replicas`.
    Sentinel(u8),
    Cluster,
}

pub(crate) struct Redis {
    pub(crate) servers: Vec<Process>,
    pub(crate) topology: Topology,
    hosts: Vec<Ipv4Addr>,
    sentinels: Vec<Process>,
}

async fn ask<T: FromRedisValue>(host: Ipv4Addr, port: u16, line: &str) -> Option<T> {
    let exchange = async {
        let client = Client::open(format!("redis://{host}:{port}")).ok()?;
        let mut connection = client.get_multiplexed_async_connection().await.ok()?;
        let mut command = redis::Cmd::new();
        command.arg(line.split(' ').collect::<Vec<_>>());
        command.query_async(&mut connection).await.ok()
    };
    timeout(Duration::from_secs(2), exchange).await.ok()?
}

async fn order(host: Ipv4Addr, line: &str) {
    until(line, async || ask::<()>(host, PORT, line).await.is_some()).await;
}

async fn await_text(host: Ipv4Addr, port: u16, line: &str, wanted: &str) {
    until(wanted, async || ask::<String>(host, port, line).await.is_some_and(|text| text.contains(wanted)))
        .await;
}

fn launch(site: &Site, name: &str, host: Ipv4Addr, settings: &str, flags: &[&str]) -> Process {
    let folder = site.folder.join(name);
    fs::create_dir(&folder).unwrap();
    let own =
        format!("bind {host}\nbind-source-addr {host}\nprotected-mode no\ndir \"{}\"\n", folder.display());
    fs::write(folder.join("redis.conf"), own + settings).unwrap();
    let mut command = Command::new("redis-server");
    command.arg(folder.join("redis.conf")).args(flags);
    Process::start(command, &site.folder, name)
}

impl Redis {
    pub(super) async fn start(site: &Site, topology: Topology) -> Self {
        let count = if topology == Topology::Standalone { 1 } else { 3 };
        let hosts: Vec<_> = (1..=count).map(|node| site.host(node)).collect();
        let (first, mut servers, mut sentinels) = (hosts[0], Vec::new(), Vec::new());
        for (index, host) in hosts.iter().enumerate() {
            let role = match topology {
                Topology::Cluster => format!("cluster-enabled yes\ncluster-announce-ip {host}"),
                Topology::Sentinel(_) if index > 0 => format!("replicaof {first} {PORT}"),
                _ => String::new(),
            };
            let settings = format!(
                "port {PORT}\nappendonly yes\nappendfsync always\nsave \"\"\nrepl-diskless-sync-delay 0\n{role}\n"
            );
            servers.push(launch(site, &format!("redis-{index}"), *host, &settings, &[]));
        }
        for (index, host) in hosts.iter().enumerate() {
            match topology {
                Topology::Standalone => {}
                Topology::Sentinel(_) => {
                    await_text(first, PORT, "INFO replication", "connected_slaves:2").await;
                    let settings = format!(
                        "port {SENTINEL_PORT}\nsentinel monitor main {first} {PORT} 2\n\
                         sentinel down-after-milliseconds main 3000\nsentinel failover-timeout main 5000\n"
                    );
                    sentinels.push(launch(
                        site,
                        &format!("sentinel-{index}"),
                        *host,
                        &settings,
                        &["--sentinel"],
                    ));
                }
                Topology::Cluster => {
                    let (from, to) = (index * SLOTS / 3, (index + 1) * SLOTS / 3 - 1);
                    order(*host, &format!("CLUSTER ADDSLOTSRANGE {from} {to}")).await;
                    order(*host, &format!("CLUSTER MEET {first} {PORT}")).await;
                }
            }
        }
        let redis = Self { servers, topology, hosts, sentinels };
        redis.whole().await;
        redis
    }

    pub(super) fn flags(&self) -> String {
        let urls = |port| {
            self.hosts.iter().map(|host| format!("redis://{host}:{port}")).collect::<Vec<_>>().join(",")
        };
        match self.topology {
            Topology::Standalone => format!("--redis {}", urls(PORT)),
            Topology::Sentinel(replicas) => {
                format!("--redis {} --redis-sentinel main --redis-replicas {replicas}", urls(SENTINEL_PORT))
            }
            Topology::Cluster => format!("--redis {} --redis-cluster", urls(PORT)),
        }
    }

    /// Until every server has its place, and another fault can be survived.
    pub(crate) async fn whole(&self) {
        for (index, host) in self.hosts.iter().copied().enumerate() {
            match self.topology {
                Topology::Standalone => order(host, "DBSIZE").await,
                Topology::Cluster => await_text(host, PORT, "CLUSTER INFO", "cluster_state:ok").await,
                Topology::Sentinel(_) => {
                    await_text(host, SENTINEL_PORT, "INFO sentinel", "slaves=2,sentinels=3").await;
                    until("a replica to follow the primary", async || {
                        let info = ask::<String>(host, PORT, "INFO replication").await.unwrap_or_default();
                        let primary = self.primary().await;
                        let follows = info.contains(&format!("master_host:{}\r", self.hosts[primary]));
                        primary == index || (follows && info.contains("master_link_status:up"))
                    })
                    .await;
                }
            }
        }
    }

    /// The index of the server that takes writes; in a cluster, of one that does.
    pub(crate) async fn primary(&self) -> usize {
        let mut primary = self.sentinels.is_empty().then_some(0);
        until("Sentinel to name a primary", async || {
            if primary.is_none() {
                let line = "SENTINEL GET-MASTER-ADDR-BY-NAME main";
                let named =
                    ask::<(String, String)>(self.hosts[0], SENTINEL_PORT, line).await.unwrap_or_default();
                primary = self.hosts.iter().position(|host| host.to_string() == named.0);
            }
            primary.is_some()
        })
        .await;
        primary.unwrap()
    }

    /// From now until it is restarted, this primary takes writes that no replica gets.
    pub(crate) async fn strand(&self, primary: usize) {
        order(self.hosts[primary], "ACL SETUSER default -psync -sync").await;
        order(self.hosts[primary], "CLIENT KILL TYPE replica").await;
    }
}
