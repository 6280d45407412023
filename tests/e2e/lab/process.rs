use std::{
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::eventually;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_mcdata");

/// Killed when it is dropped. If a test has failed, the end of its log is shown.
pub(crate) struct Process {
    pub(crate) name: String,
    child: Child,
    admin: SocketAddr,
    log: PathBuf,
}

impl Process {
    pub(super) fn start<'a>(
        name: &str,
        binary: &str,
        args: impl Iterator<Item = &'a str>,
        folder: &Path,
        admin: SocketAddr,
        memory_cap_mib: Option<usize>,
    ) -> Self {
        let log = folder.join(format!("{name}.log"));
        let file = File::options().create(true).append(true).open(&log).unwrap();
        let mut command = Command::new(if memory_cap_mib.is_some() { "/bin/sh" } else { binary });
        if let Some(mib) = memory_cap_mib {
            // Stacks count against the cap, so their number must not follow that of the cores.
            let script = format!("ulimit -d {} && TOKIO_WORKER_THREADS=2 exec \"$@\"", mib * 1024);
            command.args(["-c", &script, "sh", binary]);
        }
        let child = command
            .args(args)
            .current_dir(folder)
            .env_clear()
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        Self { name: name.into(), child, admin, log }
    }

    pub(crate) async fn ready(&mut self) {
        let what = format!("{} to be ready", self.name);
        eventually(&what, async || {
            assert_eq!(self.child.try_wait().unwrap(), None, "{} has ended", self.name);
            self.get("/readyz").await.is_some_and(|(status, _)| status == 200)
        })
        .await;
    }

    /// The status and body of a page on the admin port.
    pub(crate) async fn get(&self, path: &str) -> Option<(u16, String)> {
        let (mut stream, mut response) = (TcpStream::connect(self.admin).await.ok()?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.ok()?;
        stream.read_to_string(&mut response).await.ok()?;
        Some((response.get(9..12)?.parse().ok()?, response.split_once("\r\n\r\n")?.1.into()))
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn open_files(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
    }

    /// `name` is such as TERM or STOP.
    pub(crate) fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -{name} {}", self.child.id()))
                .status()
                .unwrap()
                .success()
        );
    }

    pub(crate) async fn exit_status(&mut self) -> ExitStatus {
        eventually("a process to end", async || self.child.try_wait().unwrap().is_some()).await;
        self.child.wait().unwrap()
    }

    pub(crate) async fn terminate(&mut self) {
        self.signal("TERM");
        assert!(self.exit_status().await.success());
    }

    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- {}\n{}", self.name, lines[lines.len().saturating_sub(8)..].join("\n"));
        }
    }
}
