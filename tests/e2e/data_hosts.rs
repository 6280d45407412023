//! `mcdata tunnel` between two IP stacks, which have no other way to reach each other.

use std::{fs, process::Stdio};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader, Lines},
    net::TcpListener,
    process::{Child, ChildStdout, Command},
};

use crate::lab::{
    namespace::{isolated, run},
    *,
};

struct Running {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    async fn says(&mut self, expected: &str) {
        assert_eq!(soon(expected, self.lines.next_line()).await.unwrap().as_deref(), Some(expected));
    }
}

fn tunnel_command(lab: &Lab, name: &str, flags: &str) -> Command {
    let mut command = Command::new(BINARY);
    command
        .args(["tunnel", "--as", name, "--device", name, "--sip", &lab.sip(1).to_string()])
        .args(flags.split(' '));
    command.env_clear().env("MCDATA_TOKEN", lab.token(name));
    command
}

async fn ping_and_transfer() {
    let lab = Setup::embedded().start().await;
    let mut bob = Running::start(&mut tunnel_command(&lab, "bob", "--from alice --time-limit 5m"));
    bob.says("waiting for a call to sip:bob@rail.example").await;
    let unwelcome = tunnel_command(&lab, "carol", "--to bob").output().await.unwrap();
    assert!(!unwelcome.status.success() && String::from_utf8_lossy(&unwelcome.stderr).contains("603"));
    let mut alice =
        Running::start(&mut tunnel_command(&lab, "alice", "--to bob --address 10.7.0.1/30 --reason test"));
    alice.says("alice is linked to sip:bob@rail.example for up to 300 s").await;
    bob.says("bob is linked to sip:alice@rail.example for up to 300 s").await;
    bob.says("reason: \"test\"").await;

    // A TUN device stays with its process when it is moved, so the tunnel itself remains on loopback.
    let mut train =
        Running::start(Command::new("unshare").args(["-n", "sh", "-c", "echo ready; exec sleep 300"]));
    train.says("ready").await;
    let (pid, on_train) = (train.child.id().unwrap(), format!("nsenter -n -t {}", train.child.id().unwrap()));
    run(&format!("ip link set bob netns {pid} && ip address add fd07::1/64 dev alice nodad"));
    run(&format!(
        "{on_train} sh -c 'ip link set bob up && ip address add 10.7.0.2/30 dev bob && ip address add fd07::2/64 dev bob nodad'"
    ));
    for ping in [
        "ping -c 3 -i 0.2 -w 30 10.7.0.2".to_owned(),
        format!("{on_train} ping -c 3 -i 0.2 -w 30 -s 3000 fd07::1"),
    ] {
        assert!(run(&ping).contains(" 3 received"));
    }

    let (listener, data) = (
        TcpListener::bind("10.7.0.1:7000").await.unwrap(),
        bulk(call("bob").target, 2_000_000).payload.joined(),
    );
    fs::write(lab.path("data"), &data).unwrap();
    let send = format!("exec {on_train} bash -c 'cat data > /dev/tcp/10.7.0.1/7000'");
    let _sender = Running::start(Command::new("sh").args(["-c", &send]).current_dir(lab.path("")));
    let ((mut stream, peer), mut arrived) =
        (soon("a connection", listener.accept()).await.unwrap(), Vec::new());
    soon("the data", stream.read_to_end(&mut arrived)).await.unwrap();
    assert!(peer.ip().to_string() == "10.7.0.2" && arrived == data);
    assert!(lab.metric("mcdata_relay_bytes_total").await > data.len() as f64);

    run(&format!("kill {}", alice.child.id().unwrap()));
    for end in [&mut alice, &mut bob] {
        end.says("the tunnel is closed").await;
        assert!(soon("the exit", end.child.wait()).await.unwrap().success());
    }
}

#[tokio::test]
#[ignore = "needs iproute2, ping, /dev/net/tun and user namespaces"]
async fn ping_and_tcp_cross_between_two_network_namespaces() {
    isolated(ping_and_transfer()).await;
}
