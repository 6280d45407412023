"""Starts the product and the baselines, each on its own loopback address, and runs loads against them."""

import json
import os
import secrets
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SERVICES = ["ingress", "policy", "alias", "fanout", "media", "disposition"]
BACKENDS = ["kafka", "redis"]
MSRP_PORT = 2855
# For six processes that share a few cores, with one fanout among them.
SIZED = "--threads 1 --partitions 1"
Round = dict[str, Any]


@dataclass
class Server:
    address: str
    pids: dict[str, int]


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        try:
            holds()
            return
        except OSError:
            time.sleep(0.1)
    raise SystemExit(f"{what} did not start")


def new_host() -> str:
    return f"127.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}.1"


def wait_for_port(what: str, host: str, port: int) -> None:
    wait_until(what, lambda: socket.create_connection((host, port), timeout=1).close())


def wait_for_page(what: str, url: str) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    wait_until(what, lambda: direct.open(url, timeout=1).close())


def pin(pids: Iterable[int], cores: set[int]) -> None:
    for pid in pids:
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)


@dataclass
class Rig:
    binary: Path
    folder: Path
    rounds: int
    seconds: int

    def mcdata(self, line: str) -> str:
        key = {"MCDATA_DEV_KEY": str(self.folder / "dev-key")}
        command = [str(self.binary), *line.split()]
        done = subprocess.run(command, env=key, stdout=subprocess.PIPE, text=True, check=False)
        if done.returncode != 0:
            raise SystemExit(f"mcdata {line} failed\n{done.stdout}")
        return done.stdout

    def load(self, server: Server, line: str, warm_up: int = 3, rounds: int = 0) -> list[Round]:
        watch = " ".join(f"--watch {name}={pid}" for name, pid in server.pids.items())
        timing = f"--rounds {rounds or self.rounds} --time {self.seconds}s --warm-up {warm_up}s"
        printed = self.mcdata(f"bench {line} --server {server.address} {watch} {timing} --json")
        return [json.loads(each) for each in printed.splitlines()]

    @contextmanager
    def process(self, name: str, command: list[str]) -> Iterator[int]:
        with (self.folder / f"{name}.log").open("a") as log:
            process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        try:
            yield process.pid
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()

    @contextmanager
    def product(self, cast: str, flags: str = SIZED) -> Iterator[Server]:
        """Six processes, in a namespace that is new."""
        (self.folder / "resources.yaml").write_text(self.mcdata(f"bench resources {cast}"))
        (self.folder / "jwks.json").write_text(self.mcdata("jwks"))
        host, kafka, redis = new_host(), os.environ["MCDATA_TEST_KAFKA"], os.environ["MCDATA_TEST_REDIS"]
        shared = (
            f"--kafka {kafka} --redis {redis} --namespace bench-{secrets.token_hex(4)} {flags} "
            f"--resources resources.yaml --jwks jwks.json --sip {host}:5060 --api {host}:5051 "
            f"--msrp {host}:{MSRP_PORT} --media-allow 127.0.0.0/8 "
        ) + " ".join(f"--{name} {host}:{7001 + index}" for index, name in enumerate(SERVICES))
        state = Path(os.environ["MCDATA_TEST_STATE"])
        pids = {name: int((state / f"{name}.pid").read_text()) for name in BACKENDS}
        with ExitStack() as running:
            # Stopped in the opposite order, so that each finds those that it needs.
            for name in ["policy", "alias", "disposition", "ingress", "media", "fanout"]:
                index = SERVICES.index(name)
                line = f"serve {name} --grpc {host}:{7001 + index} --admin {host}:{9401 + index} {shared}"
                pids[name] = running.enter_context(self.process(name, [str(self.binary), *line.split()]))
            for index, name in enumerate(SERVICES):
                wait_for_page(name, f"http://{host}:{9401 + index}/readyz")
            yield Server(f"{host}:5060", pids)

    @contextmanager
    def product_apart(self, cast: str, flags: str = SIZED) -> Iterator[Server]:
        """The product, Kafka and Redis on one half of the cores, and loads on the other."""
        cores = sorted(os.sched_getaffinity(0))
        half = max(len(cores) // 2, 1)
        os.sched_setaffinity(0, cores[:half])
        with self.product(cast, flags) as server:
            backends = [server.pids[name] for name in BACKENDS]
            pin(backends, set(cores[:half]))
            os.sched_setaffinity(0, cores[-half:])
            try:
                yield server
            finally:
                pin([*backends, os.getpid()], set(cores))

    @contextmanager
    def kamailio(self, room_size: int = 0) -> Iterator[Server]:
        host, config = new_host(), Path(__file__).with_name("kamailio.cfg")
        command = ["kamailio", "-DD", "-m", "4096", "-M", "32", "-Y", ".", "-f", str(config)]
        command += ["-L", os.environ["KAMAILIO_MODULES"], "-A", f'HOST="{host}"']
        if room_size:
            command += ["-A", f'ROOMS="text://{self.write_room(room_size)}"']
            command += ["-A", f'SELF="sip:{host}:5060;transport=tcp"']
        with self.process("kamailio", [*command, "-A", f"WORKERS={os.cpu_count()}"]) as pid:
            wait_for_port("Kamailio", host, 5060)
            yield Server(f"{host}:5060", {"kamailio": pid})

    def write_room(self, size: int) -> Path:
        """The tables of the imc module, with the generator's first group as a room."""
        room = r"sip\:bench-group-0@rail.example"
        tables = {
            "version": [
                "id(int,auto) table_name(str) table_version(int)",
                "1:imc_members:1",
                "2:imc_rooms:1",
            ],
            "imc_rooms": ["id(int,auto) name(str) domain(str) flag(int)", "1:bench-group-0:rail.example:0"],
            "imc_members": [
                "id(int,auto) username(str) domain(str) room(str) flag(int)",
                *(f"{user + 1}:bench-{user}:rail.example:{room}:0" for user in range(size)),
            ],
        }
        folder = self.folder / "rooms"
        folder.mkdir(exist_ok=True)
        for name, lines in tables.items():
            (folder / name).write_text("\n".join([*lines, ""]).replace("(str)", "(string)"))
        return folder

    @contextmanager
    def socat(self, *addresses: str) -> Iterator[int]:
        with self.process("socat", ["socat", *addresses]) as pid:
            time.sleep(0.5)
            yield pid
