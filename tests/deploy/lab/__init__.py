"""Runs what the chart and the compose file describe as processes, each on a loopback address of its own."""

import os
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
CHART = ROOT / "helm/mcdata"
MCDATA = os.environ["MCDATA_BINARY"]
SERVICES = ["ingress", "policy", "alias", "fanout", "media", "disposition"]
PATIENCE_SECONDS = 120


def attempt(*command, **options):
    options = {"capture_output": True, "text": True, "timeout": PATIENCE_SECONDS} | options
    return subprocess.run([str(word) for word in command], check=False, **options)


def run(*command, **options):
    """Returns the output of a command that must succeed."""
    result = attempt(*command, **options)
    assert result.returncode == 0, f"{command[0]} failed:\n{result.stdout}{result.stderr}"
    return result.stdout


def eventually(what, condition):
    """Returns the first true value of `condition`, which may meanwhile fail to connect."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            if value := condition():
                return value
        except OSError as error:
            value = error
        assert time.monotonic() < deadline, f"gave up waiting for {what}: {value}"
        time.sleep(0.2)


def fetch(request, tls=None):
    """Returns the status and the text, and never goes through a proxy."""
    handlers = [urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)]
    try:
        with urllib.request.build_opener(*handlers).open(request, timeout=20) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
