"""The compose file, as Compose itself reads it."""

import json
import os
from pathlib import Path

from . import ROOT, run
from .containers import Container


def read_services():
    command = ["docker-compose", "--file", ROOT / "deploy/compose.yaml", "--profile", "traffic", "config"]
    return json.loads(run(*command, "--format", "json", env={"PATH": os.environ["PATH"]}))["services"]


def containers(network, services):
    """By name, each with an address that the name leads to."""
    addresses = {name: network.new_address(name) for name in services}

    def source(volume):
        if volume["type"] == "bind":
            return Path(volume["source"])
        folder = network.folder / f"volume-{volume['source']}"
        folder.mkdir(exist_ok=True)
        return folder

    def container(name, service):
        mounts = {volume["target"]: source(volume) for volume in service.get("volumes", [])}
        arguments, environment = service.get("command") or [], service.get("environment", {})
        return Container(name, service["image"], addresses[name], arguments, environment, mounts)

    return {name: container(name, service) for name, service in services.items()}
