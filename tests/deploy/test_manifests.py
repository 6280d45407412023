"""What can be told from the files alone."""

import json
import re

import pytest
import yaml
from kubernetes_validate import validate

from lab import CHART, MCDATA, ROOT, SERVICES, attempt, compose, run
from lab.release import of_kind, render, template_command

VALUES = [CHART / "examples/production.yaml", *sorted((ROOT / "tests/deploy/values").glob("*.yaml"))]
EVALUATION = ["--set", "evaluation.enabled=true"]
# Their schemas come with the resource kinds and the Prometheus Operator, not with Kubernetes.
CUSTOM_APIS = {"mcdata.dev/v1", "monitoring.coreos.com/v1"}

each_value_set = pytest.mark.parametrize("values", VALUES, ids=lambda file: file.stem)


def pod_specs(manifests):
    templates = [each["spec"]["template"] for each in of_kind(manifests, "Deployment").values()]
    return [pod["spec"] for pod in [*templates, *of_kind(manifests, "Pod").values()]]


def test_the_crds_are_those_of_the_rust_types():
    assert (CHART / "crds/mcdata.yaml").read_text() == run(MCDATA, "crds"), "run `make crds`"


def test_the_versions_agree():
    version = run(MCDATA, "--version").split()[1]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version
    assert compose.read_services()["ingress"]["image"] == f"mcdata:{version}"


@each_value_set
def test_the_chart_lints_and_fits_the_kubernetes_schemas(values):
    run("helm", "lint", "--strict", CHART, "--values", values)
    for manifest in render("--values", values, "--include-crds"):
        if manifest["apiVersion"] not in CUSTOM_APIS:
            for version in ("1.33", "1.37"):
                validate(manifest, version, strict=True)


def test_load_balancers_are_listed_only_when_they_are_given():
    def variables(*options):
        containers = [pod["containers"][0] for pod in pod_specs(render(*options))]
        return {
            (container["name"], each["name"]): each["value"]
            for container in containers
            for each in container.get("env", [])
            if "PROXY_PROTOCOL" in each["name"]
        }

    assert variables(*EVALUATION) == {}
    assert variables("--values", ROOT / "tests/deploy/values/unusual.yaml") == {
        (service, f"MCDATA_PROXY_PROTOCOL_{name}"): value
        for service in ("ingress", "media")
        for name, value in (("FROM", "2001:db8:2::/64,2001:db8:3::1"), ("ON", "sip,msrp"))
    }


@each_value_set
def test_every_pod_is_confined(values):
    manifests = render("--values", values)
    assert of_kind(manifests, "NetworkPolicy").keys() == of_kind(manifests, "Deployment").keys()
    for pod in pod_specs(manifests):
        [container] = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["automountServiceAccountToken"] == (container["name"] == "policy")
        assert container["resources"]["limits"]["memory"]
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert all("valueFrom" in each for each in container["env"] if each["name"].endswith("PASSWORD"))


@each_value_set
def test_ports_are_those_that_the_process_opens_and_only_services_reach_the_internal_api(values):
    manifests = render("--values", values)
    for service in SERVICES:
        [container] = of_kind(manifests, "Deployment")[service]["spec"]["template"]["spec"]["containers"]
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        variables = {each["name"]: each.get("value") for each in container["env"]}
        for name, number in ports.items():
            if not name.startswith("tunnel"):
                assert variables[f"MCDATA_{name.split('-')[0].upper()}"].endswith(f":{number}")
        rules = of_kind(manifests, "NetworkPolicy")[service]["spec"]["ingress"]
        [[callers]] = [rule["from"] for rule in rules if {"port": ports["grpc"]} in rule["ports"]]
        assert callers["podSelector"]["matchExpressions"][0]["values"] == sorted(SERVICES)


@each_value_set
def test_the_binary_knows_every_variable_of_the_chart(values):
    for pod in pod_specs(render("--values", values)):
        [container] = pod["containers"]
        if names := {each["name"] for each in container["env"] if each["name"].startswith("MCDATA_")}:
            assert names <= set(re.findall(r"MCDATA_\w+", run(MCDATA, container["args"][0], "--help")))


def test_each_service_has_two_replicas_unless_its_own_values_differ():
    deployments = of_kind(render(*EVALUATION), "Deployment")
    assert [deployments[service]["spec"]["replicas"] for service in SERVICES] == [2] * 6
    production = render("--values", VALUES[0])
    assert of_kind(production, "HorizontalPodAutoscaler").keys() == set(SERVICES) - {"ingress", "media"}
    assert of_kind(production, "PodDisruptionBudget").keys() == set(SERVICES)
    assert of_kind(production, "Deployment")["ingress"]["spec"]["replicas"] == 3
    assert "replicas" not in of_kind(production, "Deployment")["policy"]["spec"]


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [
        ("evaluation.enabled=false", "give kafka.brokers"),
        ("kafka.brokers={one:9092}", "brings its own Kafka"),
        ("services.policy.replica=3", "replica"),
        ("redis.urls={redis://:secret@redis}", "urls"),
        ("kafka.sasl.mechanism=PLAIN", "kafka.sasl needs"),
        ("media.tunnelPorts.last=19999", "from 1 to 64 ports"),
        ("test.tokenSecret=tokens", "needs test.psi"),
    ],
)
def test_bad_values_are_refused(setting, complaint):
    result = attempt(*template_command(*EVALUATION, "--set", setting))
    assert result.returncode != 0
    assert complaint in result.stderr


def test_each_evaluation_has_secrets_of_its_own():
    first, second = (of_kind(render(*EVALUATION), "Secret")["evaluation"]["data"] for _ in range(2))
    assert not set(first.values()) & set(second.values())


def test_named_secrets_replace_the_certificates_that_the_chart_makes():
    assert {"tls-clients", "tls-internal"} <= of_kind(render(*EVALUATION), "Secret").keys()
    manifests = render(*EVALUATION, "--set", "tls.clients.secret=outer,tls.internal.secret=inner")
    assert of_kind(manifests, "Secret").keys() == {"evaluation"}
    for service in SERVICES:
        [volume] = of_kind(manifests, "Deployment")[service]["spec"]["template"]["spec"]["volumes"]
        names = {source["secret"]["name"] for source in volume["projected"]["sources"]}
        assert "inner" in names
        assert ("outer" in names) == (service in ("ingress", "media"))


def test_the_chart_ships_the_alerts_and_dashboards_unchanged():
    manifests = render("--values", VALUES[0])
    rules = yaml.safe_load((CHART / "files/alerts.yaml").read_text())
    assert of_kind(manifests, "PrometheusRule")["alerts"]["spec"] == rules
    shipped = of_kind(manifests, "ConfigMap")["dashboards"]["data"]
    files = {file.name: json.loads(file.read_text()) for file in (CHART / "files/dashboards").iterdir()}
    assert {name: json.loads(text) for name, text in shipped.items()} == files


def test_the_dockerfile_lints():
    run("hadolint", "--failure-threshold", "style", ROOT / "deploy/Dockerfile")


def test_compose_publishes_on_loopback_only_and_checks_what_keeps_running():
    for name, service in compose.read_services().items():
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", [])), name
        assert "healthcheck" in service or name in ("keys", "traffic")
        for volume in service.get("volumes", []):
            assert volume["type"] != "bind" or (ROOT / volume["source"]).exists()
