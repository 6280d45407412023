"""Hosts on loopback, their names, and the processes on them."""

import os
import random
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

from . import attempt, eventually

# Puts the folder $0 in place of /etc, keeping the system's authorities, and runs the other arguments.
REPLACE_ETC = 'mount -n --rbind /etc/ssl "$0/ssl" && mount -n --rbind "$0" /etc && exec "$@"'


@dataclass
class Process:
    address: str
    log_file: Path
    child: subprocess.Popen

    def log(self):
        return self.log_file.read_text(errors="replace")

    def wait_until(self, what, condition):
        def while_running():
            assert self.child.poll() is None, f"{self.log_file.stem} ended:\n{self.log()[-3000:]}"
            return condition()

        try:
            return eventually(f"{self.log_file.stem}: {what}", while_running)
        except AssertionError as error:
            error.add_note(self.log()[-3000:])
            raise

    def wait_for_log(self, text):
        self.wait_until(text, lambda: text in self.log())
        return self

    def kill(self):
        self.child.kill()
        self.child.wait()


class Network:
    """All of 127.0.0.0/8 is loopback, so every host keeps the ports that its manifest gives it."""

    def __init__(self, folder):
        self.folder = folder
        # A whole folder is mounted, because a mounted file would not follow a rename.
        self._etc = folder / "etc"
        (self._etc / "ssl").mkdir(parents=True)
        (self._etc / "nsswitch.conf").write_text("hosts: files\n")
        (self._etc / "host.conf").write_text("multi on\n")
        self.hosts_file = self._etc / "hosts"
        self._prefix = f"127.{random.randint(16, 250)}.{random.randint(0, 250)}"
        self._count = 1
        self._names = {}
        self._processes = []
        self.name("localhost", ["127.0.0.1"])
        self.name(socket.gethostname(), ["127.0.0.1"])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()

    def new_address(self, name=None):
        self._count += 1
        address = f"{self._prefix}.{self._count}"
        if name:
            self.name(name, [address])
        return address

    def name(self, name, addresses):
        """Running processes see the change, as they would one in DNS."""
        self._names[name] = list(addresses)
        draft = self._etc / "hosts.new"
        draft.write_text("".join(f"{at} {host}\n" for host, ats in self._names.items() for at in ats))
        draft.replace(self.hosts_file)

    def with_names(self, command):
        """Wraps a command in a mount namespace, where it resolves this network's names and no others."""
        return ["unshare", "--map-root-user", "--mount", "sh", "-c", REPLACE_ETC, self._etc, *command]

    def start(self, name, address, command, environment=None):
        log_file = self.folder / f"{name}-{len(self._processes)}.log"
        with log_file.open("w") as log:
            child = subprocess.Popen(
                [str(word) for word in command],
                env={"PATH": os.environ["PATH"]} | (environment or {}),
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._processes.append(Process(address, log_file, child))
        return self._processes[-1]

    def attempt(self, command, environment=None):
        return attempt(*self.with_names(command), env={"PATH": os.environ["PATH"]} | (environment or {}))
