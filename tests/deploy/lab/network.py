"""Hosts on loopback, their names, and the processes on them."""

import os
import random
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

from . import attempt, eventually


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
        self.hosts_file = folder / "hosts"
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
        # nss_wrapper reads the file again only when its time, in whole seconds, has changed.
        stamp = self.hosts_file.stat().st_mtime + 1 if self.hosts_file.exists() else 1
        draft = self.folder / "hosts.new"
        draft.write_text("".join(f"{at} {host}\n" for host, ats in self._names.items() for at in ats))
        os.utime(draft, (stamp, stamp))
        draft.replace(self.hosts_file)

    def with_names(self, environment):
        resolver = {"LD_PRELOAD": os.environ["NSS_WRAPPER"], "NSS_WRAPPER_HOSTS": str(self.hosts_file)}
        return {"PATH": os.environ["PATH"], **resolver, **environment}

    def start(self, name, address, command, environment=None):
        log_file = self.folder / f"{name}-{len(self._processes)}.log"
        with log_file.open("w") as log:
            child = subprocess.Popen(
                [str(word) for word in command],
                env=environment or {"PATH": os.environ["PATH"]},
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._processes.append(Process(address, log_file, child))
        return self._processes[-1]

    def attempt(self, command, environment=None):
        return attempt(*command, env=self.with_names(environment or {}))
