//! The ports that `mcdata dev` picks for itself.

use std::{fs, process::Stdio};

use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};

use crate::lab::{BINARY, namespace::isolated, soon};

/// Flags name 400 of the 440 ports that the kernel may pick, so a pick that ignored them would hit one.
#[tokio::test]
#[ignore = "needs user namespaces"]
async fn dev_picks_no_port_that_a_flag_names() {
    isolated(async {
        fs::write("/proc/sys/net/ipv4/ip_local_port_range", "40000 40439").unwrap();
        let named = (40_000..40_400).map(|port| format!(",127.0.0.1:{port}")).collect::<String>();
        let folder = tempfile::tempdir().unwrap();
        let mut server = Command::new(BINARY)
            .args(["dev", "--dev-key", "key", "--sip", &format!("127.0.0.1:0{named}")])
            .args(["--api", "127.0.0.1:0", "--msrp", "127.0.0.1:0", "--admin", "127.0.0.1:40400"])
            .args(["--tunnel-ports", "40401-40404", "--policy", "127.0.0.1:40405"])
            .current_dir(&folder)
            .env_clear()
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        // The addresses are printed once every port is open.
        let mut lines = BufReader::new(server.stdout.take().unwrap()).lines();
        while let Some(line) = soon("the server's addresses", lines.next_line()).await.unwrap() {
            if line.starts_with("Admin") {
                return assert!(line.contains("127.0.0.1:40400"), "{line}");
            }
        }
        panic!("the server did not start");
    })
    .await;
}
