//! A network namespace for a test, in which it may make devices and capture packets without privileges.

use std::{env, process::Command, thread};

const INSIDE: &str = "MCDATA_TEST_IN_NAMESPACE";

/// Runs the calling test again in a new user and network namespace, and `scenario` there.
pub(crate) async fn isolated(scenario: impl Future<Output = ()>) {
    if env::var_os(INSIDE).is_some() {
        run("ip link set lo up");
        return scenario.await;
    }
    let output = Command::new("unshare")
        .arg("-rn")
        .arg(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--ignored"])
        .env(INSIDE, "1")
        .output()
        .expect("unshare is not installed");
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
}

/// What a shell command printed. It must succeed.
pub(crate) fn run(line: &str) -> String {
    let output = Command::new("sh").args(["-c", line]).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{line}: {said}{}", String::from_utf8_lossy(&output.stderr));
    said
}
