"""Each row of the benchmark: the load, the baseline and the target."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median

from rig import BACKENDS, MSRP_PORT, SERVICES, SIZED, Rig, Round, Server, new_host

# Timers that follow a log-on fire 5 s after it, and are no part of the cost of a message.
AFTER_LOG_ON = 7
IDLE_CLIENTS = 15_000
# A flood's first round, in which shedding starts, is judged apart from the others.
FLOOD_ROUNDS = 3
# Costs are compared at this part of what the machine can carry, which leaves room for its speed to drift.
BUSY = 0.6


class FellBehindError(Exception):
    pass


@dataclass
class Row:
    work: str
    unit: str
    figure: float
    # The figure is held to `target` times the baseline, or to `target` itself if `is_ratio` is false.
    target: float | None
    baseline: float | None = None
    baseline_name: str = "Kamailio"
    is_ratio: bool = True
    more_is_better: bool = False
    detail: dict[str, object] = field(default_factory=dict)

    def judged(self) -> float:
        return self.figure / self.baseline if self.is_ratio and self.baseline else self.figure

    def is_met(self) -> bool | None:
        if self.target is None:
            return None
        return self.judged() >= self.target if self.more_is_better else self.judged() <= self.target


def cost(rounds: list[Round], names: list[str]) -> float:
    """Microseconds of CPU for each delivery, of a load that was accepted whole."""
    accepted, offered = (sum(each["ordinary"][count] for each in rounds) for count in ("accepted", "offered"))
    if accepted != offered:
        raise FellBehindError(f"only {accepted:,} of {offered:,} messages were accepted; try a lower --rate")
    return float(
        median(1000 * sum(r["cpu_ms"][name] for name in names) / r["ordinary"]["delivered"] for r in rounds)
    )


def by_process(rounds: list[Round]) -> dict[str, object]:
    return {name: round(cost(rounds, [name]), 1) for name in rounds[0]["cpu_ms"]}


def latency(rounds: list[Round], which: str, kind: str = "ordinary") -> float:
    return float(median(each[kind]["latency_ms"][which] for each in rounds))


def useful(rounds: list[Round]) -> float:
    return float(median(each["deliveries_per_second"] for each in rounds))


def busy_rate(rig: Rig) -> int:
    """Also warms Kafka up, since Java compiles what is hot only after a while."""
    with rig.product("--users 1000", "") as server:
        rig.load(server, "sds --in-flight 50", 45, 1)
    with rig.product("--users 1000", f"{SIZED} --max-delay 1h") as server:
        peak = useful(rig.load(server, "sds --in-flight 500", 30))
    return max(100, 100 * round(BUSY * peak / 100))


@dataclass
class Suite:
    rig: Rig
    rate: int

    def on_kamailio(self, load: str) -> list[Round]:
        with self.rig.kamailio() as server:
            # Its transactions stay for 5 s after their answers, so only then is its work steady.
            return self.rig.load(server, f"sds {load} --plain", AFTER_LOG_ON)

    def on_product(self, cast: str, load: str, flags: str = SIZED) -> list[Round]:
        with self.rig.product(cast, flags) as server:
            return self.rig.load(server, f"sds {cast} {load}", AFTER_LOG_ON)

    @cached_property
    def relay_cost(self) -> float:
        return cost(self.on_kamailio(f"--rate {self.rate}"), ["kamailio"])

    def many_senders(self) -> Iterator[Row]:
        rounds = self.on_product("--users 1000", f"--rate {self.rate}")
        work, base = f"One-to-one, 1,000 senders, {self.rate:,} a second", self.relay_cost
        yield Row(
            f"{work}: the six services", "µs", cost(rounds, SERVICES), 1.5, base, detail=by_process(rounds)
        )
        yield Row("The same, with Kafka and Redis", "µs", cost(rounds, SERVICES + BACKENDS), 2.5, base)

    def half_rate(self) -> Iterator[Row]:
        """Where batches are smaller, and more threads take turns."""
        load = f"--rate {self.rate // 2}"
        base = cost(self.on_kamailio(load), ["kamailio"])
        for flags, work in [(SIZED, "At half that rate"), ("", "At half that rate, with default flags")]:
            rounds = self.on_product("--users 1000", load, flags)
            figure, detail = cost(rounds, SERVICES), by_process(rounds)
            yield Row(f"{work}: the six services", "µs", figure, 1.5, base, detail=detail)
            yield Row("The same, with Kafka and Redis", "µs", cost(rounds, SERVICES + BACKENDS), 2.5, base)

    def one_sender(self) -> Iterator[Row]:
        load = "--senders 1 --in-flight 100"
        rounds, base = self.on_product("--users 1000", load), cost(self.on_kamailio(load), ["kamailio"])
        work = "One sender, 100 in flight: the six services"
        yield Row(work, "µs", cost(rounds, SERVICES), 1.5, base, detail=by_process(rounds))

    def delay(self) -> Iterator[Row]:
        rounds, base = self.on_product("--users 1000", "--rate 1000"), self.on_kamailio("--rate 1000")
        detail: dict[str, object] = {"p50": latency(rounds, "p50"), "Kamailio's p50": latency(base, "p50")}
        work = "Send to arrival at 1,000 a second, p99"
        yield Row(work, "ms", latency(rounds, "p99"), 20, latency(base, "p99"), is_ratio=False, detail=detail)

    def groups(self) -> Iterator[Row]:
        # Each gets as many deliveries as keep the machine about as busy as the one-to-one load does.
        small, large = (
            self.on_product(f"--users {size} --group-size {size}", f"--to-groups --rate {deliveries / size}")
            for size, deliveries in [(1000, 3 * self.rate), (10_000, 2 * self.rate)]
        )
        of_small, of_large = (cost(rounds, SERVICES + BACKENDS) for rounds in (small, large))
        work = "Group of 1,000, for each delivery, with Kafka and Redis"
        yield Row(work, "µs", of_small, 0.4, self.relay_cost, detail=by_process(small))
        with self.rig.kamailio(room_size=1000) as server:
            load = f"sds --users 1000 --group-size 1000 --to-groups --rate {0.4 * self.rate / 1000} --plain"
            in_room = cost(self.rig.load(server, load, AFTER_LOG_ON), ["kamailio"])
        yield Row("The same, beside a chat room", "µs", of_small, None, in_room, "Kamailio's imc")
        yield Row("Group of 10,000, for each delivery", "µs", of_large, 1.2, of_small, "the group of 1,000")
        yield Row("Group of 10,000, the last member", "ms", latency(large, "max"), 1000, is_ratio=False)

    def idle(self) -> Iterator[Row]:
        def each_client(rounds: list[Round], name: str) -> float:
            grown = (r["memory_kb"][name] - r["memory_kb_before_log_on"][name] for r in rounds)
            return float(median(grown)) * 1.024 / IDLE_CLIENTS

        cast = f"--users {IDLE_CLIENTS}"
        own, base = self.on_product(cast, "--rate 0"), self.on_kamailio(f"{cast} --rate 0")
        work = f"Memory of ingress for each of {IDLE_CLIENTS:,} idle clients"
        yield Row(work, "kB", each_client(own, "ingress"), 10, each_client(base, "kamailio"), is_ratio=False)

    def scale(self) -> Iterator[Row]:
        def with_users(users: int) -> list[Round]:
            load = f"--share {users // 1000} --senders 1000 --rate {self.rate // 2}"
            return self.on_product(f"--users {users} --group-size 10", load)

        base, rounds = cost(with_users(10_000), SERVICES + BACKENDS), with_users(100_000)
        work, figure = (
            f"100,000 bindings and 10,000 groups, for each message, at {self.rate // 2:,} a second",
            cost(rounds, SERVICES + BACKENDS),
        )
        detail = by_process(rounds) | {"memory_kb": rounds[-1]["memory_kb"]}
        yield Row(work, "µs", figure, 1.2, base, "a tenth of each", detail=detail)

    def msrp(self) -> Iterator[Row]:
        def megabytes(rounds: list[Round], names: list[str]) -> float:
            return float(median(r["bytes"] / 1000 / sum(r["cpu_ms"][name] for name in names) for r in rounds))

        with self.rig.product("--users 2") as server:
            own = megabytes(self.rig.load(server, "msrp"), SERVICES + BACKENDS)
        # socat stands in front of the media service, so that the same clients send the same bytes through it.
        # It then relays each byte twice, once on each leg.
        front = new_host()
        with self.rig.product("--users 2", f"{SIZED} --media-advertise {front}") as server:
            listen = f"TCP4-LISTEN:{MSRP_PORT},bind={front},fork,reuseaddr,nodelay"
            media = f"TCP4:{server.address.split(':')[0]}:{MSRP_PORT},nodelay"
            with self.rig.socat(listen, media) as pid:
                base = 2 * megabytes(self.rig.load(Server(server.address, {"socat": pid}), "msrp"), ["socat"])
        yield Row("MSRP relay, for each CPU second", "MB", own, 0.5, base, "socat", more_is_better=True)

    def tunnel(self) -> Iterator[Row]:
        def thousands(rounds: list[Round], name: str) -> float:
            return float(median(each["delivered"] / each["cpu_ms"][name] for each in rounds))

        for size in (200, 1400):
            with self.rig.product("--users 2") as server:
                own = thousands(self.rig.load(server, f"tunnel --bytes {size}", 1), "media")
            host = new_host()
            with self.rig.socat("-u", f"UDP4-RECV:4754,bind={host}", f"UDP4-SENDTO:{host}:4755") as pid:
                relay = Server(f"{host}:4754", {"socat": pid})
                base = thousands(
                    self.rig.load(relay, f"tunnel --bytes {size} --plain {host}:4755", 1), "socat"
                )
            work = f"IP tunnel, packets of {size:,} bytes for each CPU second"
            yield Row(work, "thousand", own, 1.5, base, "socat", more_is_better=True)

    def overload(self) -> Iterator[Row]:
        def total(kind: str, count: str) -> int:
            return sum(each[kind][count] for each in flood)

        # A flood would otherwise take from the system the very cores whose capacity it is to exceed.
        # Peaks and floods take turns, so that a machine whose speed drifts treats them alike.
        # Rounds are long, because each starts from an idle system.
        rig = replace(self.rig, seconds=2 * self.rig.seconds)
        common = f"sds --pause {AFTER_LOG_ON}s --emergencies 50"
        peaks, floods = [], []
        for _ in range(2 * rig.rounds):
            with rig.product_apart("--users 1000", f"{SIZED} --max-delay 1h") as server:
                peaks += rig.load(server, f"{common} --in-flight 1000", 1, 1)
            with rig.product_apart("--users 1000") as server:
                load = f"{common} --rate {5 * round(useful(peaks))}"
                floods.append(rig.load(server, load, 0, FLOOD_ROUNDS))
        flood = [each for rounds in floods for each in rounds]
        peak, settled = useful(peaks), [each for rounds in floods for each in rounds[1:]]
        shed = sum(each["ordinary"]["refused"].get("503 with Retry-After", 0) for each in flood)
        detail = {name: total("ordinary", name) for name in ("offered", "unsent", "accepted")}
        rates = {
            name: [each["deliveries_per_second"] for each in rounds]
            for name, rounds in [("peaks", peaks), ("floods", flood)]
        }
        work = "At five times the peak: deliveries in a second"
        yield Row(
            work,
            "",
            useful(settled),
            0.8,
            peak,
            "the peak",
            more_is_better=True,
            detail={**detail, **rates, "503": shed},
        )
        others = total("ordinary", "offered") - total("ordinary", "accepted") - shed
        yield Row("Ordinary requests neither accepted nor told when to retry", "", others, 0, is_ratio=False)
        first, last = (
            float(median(sum(each[at]["memory_kb"][name] for name in SERVICES) for each in floods)) / 1000
            for at in (1, -1)
        )
        yield Row("Memory of the six services in the last round", "MB", last, 1.1, first, "once settled")
        wrong = (
            total("emergency", "offered") - total("emergency", "delivered") + total("pretence", "accepted")
        )
        yield Row("Emergencies not delivered, or accepted with no right", "", wrong, 0, is_ratio=False)
        onsets = [rounds[0] for rounds in floods]
        for when, rounds in [("once settled", settled), ("in the first round of a flood", onsets)]:
            p99s: dict[str, object] = {"rounds": [each["emergency"]["latency_ms"]["p99"] for each in rounds]}
            figure = latency(rounds, "p99", "emergency")
            yield Row(f"Emergencies, p99, {when}", "ms", figure, 100, is_ratio=False, detail=p99s)


PARTS: dict[str, Callable[[Suite], Iterator[Row]]] = {
    "senders": Suite.many_senders,
    "half-rate": Suite.half_rate,
    "one-sender": Suite.one_sender,
    "groups": Suite.groups,
    "delay": Suite.delay,
    "idle": Suite.idle,
    "msrp": Suite.msrp,
    "tunnel": Suite.tunnel,
    "overload": Suite.overload,
    "scale": Suite.scale,
}
