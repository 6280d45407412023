"""The compose file's services, with Prometheus and a trace collector, under the traffic of its profile."""

import json
import re
import urllib.parse
from dataclasses import dataclass

import pytest
import yaml

from lab import CHART, SERVICES, compose, eventually, fetch
from lab.traces import Collector

DASHBOARDS = sorted((CHART / "files/dashboards").glob("*.json"))
VARIABLES = {"$namespace": "compose", "$__rate_interval": "5m", "$__range": "30m"}


@dataclass
class Project:
    containers: dict
    processes: dict
    collector: Collector

    def prometheus(self, path, **parameters):
        address = self.containers["prometheus"].address
        status, text = fetch(f"http://{address}:9090/api/v1/{path}?{urllib.parse.urlencode(parameters)}")
        assert status == 200, text
        return json.loads(text)["data"]

    def has_data(self, query):
        return any(series["value"][1] != "NaN" for series in self.prometheus("query", query=query)["result"])


def start_prometheus(network, containers):
    """It does not resolve names as the other processes do, so its targets are given as addresses."""
    prometheus, inside = containers["prometheus"], "/etc/prometheus/prometheus.yaml"
    text = prometheus.mounts[inside].read_text()
    prometheus.mounts[inside] = network.folder / "prometheus.yaml"
    prometheus.mounts[inside].write_text(
        re.sub(r"\w+(?=:9400)", lambda name: containers[name[0]].address, text)
    )
    prometheus.start(network).wait_for_log("Server is ready")


@pytest.fixture(scope="module")
def project(shared_network):
    network, services = shared_network, compose.read_services()
    containers = compose.containers(network, services)
    collector = Collector(network, containers["jaeger"].address, 4317)
    keys = containers["keys"].complete(network)
    assert keys.returncode == 0, keys.stderr
    for name in ("redis", "kafka"):
        containers[name].start(network)
    processes = {
        name: containers[name].start(network, MCDATA_LOG="info,mcdata_fanout=debug") for name in SERVICES
    }
    for name, process in processes.items():
        health_check = services[name]["healthcheck"]["test"][2:]
        process.wait_until(
            "its health check",
            lambda name=name, check=health_check: containers[name].complete(network, check).returncode == 0,
        )
    start_prometheus(network, containers)
    project = Project(containers, processes, collector)

    def play_round():
        traffic = containers["traffic"]
        result = traffic.complete(network, [*traffic.arguments, "--rounds", "1"])
        assert result.returncode == 0, result.stderr

    # A rate needs a scrape between two rounds.
    play_round()
    eventually("a scrape of each", lambda: project.has_data(f"sum(up) == {len(SERVICES)}"))
    play_round()
    return project


def test_the_health_check_fails_without_a_process(shared_network, project):
    check = compose.read_services()["ingress"]["healthcheck"]["test"][2:]
    assert project.containers["keys"].complete(shared_network, check).returncode == 1


@pytest.mark.parametrize("file", DASHBOARDS, ids=lambda file: file.stem)
def test_every_query_of_a_dashboard_returns_data(project, file):
    queries = [
        target["expr"] for panel in json.loads(file.read_text())["panels"] for target in panel["targets"]
    ]
    assert queries
    for query in queries:
        for variable, value in VARIABLES.items():
            query = query.replace(variable, value)
        eventually(query, lambda query=query: project.has_data(query))


def test_the_traffic_reaches_the_media_plane(project):
    for metric in ("relay_packets_total", "msrp_messages_total", "sessions_started_total"):
        eventually(metric, lambda metric=metric: project.has_data(f"min(mcdata_{metric}) > 0"))


def test_the_alerts_are_loaded_and_name_metrics_that_exist(project):
    rules = (CHART / "files/alerts.yaml").read_text()
    loaded = [rule["name"] for group in project.prometheus("rules")["groups"] for rule in group["rules"]]
    assert loaded == [rule["alert"] for group in yaml.safe_load(rules)["groups"] for rule in group["rules"]]
    # There is no Kubernetes here; the tests of the chart read this one.
    for metric in set(re.findall(r"mcdata_\w+", rules)) - {"mcdata_kubernetes_reachable"}:
        eventually(metric, lambda metric=metric: project.has_data(metric))


def test_the_mailbox_gauges_show_a_letter_that_waits(shared_network, project):
    fanout, traffic = project.containers["fanout"], project.containers["traffic"]

    def gauges():
        return [
            fanout.metric(f"mcdata_{name} ") for name in ("mailboxes", "mailbox_letters", "mailbox_max_depth")
        ]

    eventually("no letter to wait", lambda: gauges() == [0, 0, 0])
    player = traffic.start(shared_network, MCDATA_OUT_OF_REACH="1h")
    player.wait_until("a letter to wait", lambda: fanout.metric("mcdata_mailbox_max_age_seconds ") >= 1)
    assert gauges() == [1, 1, 1]
    player.kill()


def test_one_trace_spans_the_services_and_the_log_names_it(project):
    request = "mcdata-ingress/ingress.request"
    delivery = "mcdata-fanout/fanout.deliver"
    wanted = {
        request,
        f"{request} > mcdata-policy/policy.decide",
        f"{request} > {delivery}",
        f"{request} > {delivery} > mcdata-disposition/disposition.record",
        f"{request} > {delivery} > mcdata-ingress/ingress.deliver",
    }

    def whole_trace():
        traces = {}
        for trace, path in project.collector.paths():
            traces.setdefault(trace, set()).add(path)
        return next((trace for trace, paths in traces.items() if wanted <= paths), None)

    trace = eventually("a whole trace", whole_trace)
    lines = [json.loads(line) for line in project.processes["fanout"].log().splitlines() if trace in line]
    assert "delivered" in [line["message"] for line in lines if line["trace_id"] == trace]
