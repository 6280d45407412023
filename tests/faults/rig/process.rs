//! A server that can be killed, paused and started again.

use std::{
    fs::File,
    path::{Path, PathBuf},
    process::{Child, Command},
};

use super::until;

/// Killed when it is dropped.
pub(crate) struct Process {
    command: Command,
    log: PathBuf,
    child: Option<Child>,
}

impl Process {
    pub(super) fn start(mut command: Command, folder: &Path, name: &str) -> Self {
        command.current_dir(folder);
        let mut process = Self { command, log: folder.join(format!("{name}.log")), child: None };
        process.revive();
        process
    }

    /// Starts it, unless it is running.
    pub(crate) fn revive(&mut self) {
        if self.child.is_none() {
            let log = File::options().create(true).append(true).open(&self.log).unwrap();
            self.child = Some(self.command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
        }
    }

    /// From its next start on, it is this program that runs, with the same arguments and no variables.
    pub(crate) fn replace_program(&mut self, program: &str) {
        let mut command = Command::new(program);
        command
            .args(self.command.get_args())
            .env_clear()
            .current_dir(self.command.get_current_dir().unwrap());
        self.command = command;
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// `name` is such as STOP or CONT.
    pub(crate) fn signal(&self, name: &str) {
        let line = format!("kill -{name} {}", self.child.as_ref().unwrap().id());
        assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
    }

    pub(crate) async fn terminate(&mut self) {
        self.signal("TERM");
        let child = self.child.as_mut().unwrap();
        until("a process to end", async || child.try_wait().unwrap().is_some()).await;
        assert!(self.child.take().unwrap().wait().unwrap().success(), "see {}", self.log.display());
    }

    pub(super) fn assert_running(&mut self) {
        let status = self.child.as_mut().unwrap().try_wait().unwrap();
        assert_eq!(status, None, "a process ended by itself; see {}", self.log.display());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
