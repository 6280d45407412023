"""Stands in for a container engine. It changes only the addresses and paths in arguments and variables."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from . import MCDATA, fetch, run

OWN_ADDRESS = re.compile(r"\b(0\.0\.0\.0|127\.0\.0\.1)\b")
PATH_START = re.compile(r"(^|=)(?=/)")


@dataclass
class Container:
    name: str
    image: str
    address: str
    arguments: list[str]
    environment: dict[str, str]
    # By the path inside, a file or folder outside.
    mounts: dict[str, Path] = field(default_factory=dict)

    def mapped(self, network, arguments=None):
        """The arguments and variables, for this address and for a folder that has the mounts."""
        root = network.folder / f"{self.name}-{self.address}"
        for inside, outside in self.mounts.items():
            link = root / inside.lstrip("/")
            link.parent.mkdir(parents=True, exist_ok=True)
            if not link.is_symlink():
                link.symlink_to(outside)

        def convert(text):
            return PATH_START.sub(rf"\g<1>{root}", OWN_ADDRESS.sub(self.address, text))

        environment = {name: convert(value) for name, value in self.environment.items()}
        return [convert(word) for word in arguments or self.arguments], environment

    def start(self, network, **more_environment):
        arguments, environment = self.mapped(network)
        match self.image.rpartition(":")[0].rpartition("/")[2]:
            case "mcdata":
                # Handsets are on loopback here, which media refuses unless it is told otherwise.
                environment |= {"MCDATA_MEDIA_ALLOW": "127.0.0.0/8"} | more_environment
                command = network.with_names([MCDATA, *arguments])
                return network.start(self.name, self.address, command, environment)
            case "kafka":
                heap = environment.pop("KAFKA_HEAP_OPTS")
                # The rule by which the image makes its server.properties.
                settings = {
                    name.removeprefix("KAFKA_").lower().replace("_", "."): value
                    for name, value in environment.items()
                }
                return start_kafka(network, self.address, settings, heap)
            case "redis":
                return network.start(self.name, self.address, ["redis-server", *arguments])
            case "prometheus":
                return network.start(self.name, self.address, ["prometheus", *arguments])
        raise AssertionError(f"nothing stands in for the image {self.image}")

    def complete(self, network, arguments=None):
        """Runs a container of the mcdata image to its end."""
        arguments, environment = self.mapped(network, arguments)
        return network.attempt([MCDATA, *arguments], environment)

    def admin(self, path):
        return fetch(f"http://{self.address}:{self.environment['MCDATA_ADMIN'].rpartition(':')[2]}{path}")

    def is_ready(self):
        return self.admin("/readyz")[0] == 200

    def metric(self, series):
        """The sum of the series whose name and labels start like this."""
        lines = self.admin("/metrics")[1].splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith(series))


def start_kafka(network, address, settings, heap="-Xmx512m", format_options=()):
    properties = network.folder / f"kafka-{address}.properties"
    properties.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    java = ["java", heap, "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
    java += [f"-Djdk.net.hosts.file={network.hosts_file}", "-cp", f"{os.environ['KAFKA_JARS']}/*"]
    cluster = ["--cluster-id", "bWNkYXRhLXRlc3Qtc3RhYw", "--config", properties]
    run(*java, "kafka.tools.StorageTool", "format", *cluster, *format_options)
    return network.start("kafka", address, [*java, "kafka.Kafka", properties]).wait_for_log(
        "Kafka Server started"
    )
