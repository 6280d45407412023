"""An evaluation release, with its own Kafka and Redis, against a real API server."""

import re
import socket
import ssl

import pytest
import yaml

from lab import ROOT, SERVICES, eventually
from lab.api_server import NAMESPACE, ApiServer
from lab.release import Release, of_kind, render


@pytest.fixture(scope="module")
def release(shared_network):
    manifests = render("--set", "evaluation.enabled=true")
    return Release(shared_network, ApiServer(shared_network), manifests).install()


def resource(kind, name, **spec):
    return {"apiVersion": "mcdata.dev/v1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def group(name, *members):
    members = [{"id": f"sip:{member}@rail.example"} for member in members]
    return resource("Group", name, id=f"sip:{name}@rail.example", members=members)


def outcome(release, name, member):
    """What becomes, for this member, of a message that `sender` sends to the group."""
    users = ["--from", "sip:sender@rail.example", "--to", f"sip:{member}@rail.example"]
    result = release.test(*users, "--group", f"sip:{name}@rail.example")
    if re.search("may not join|cannot send: refused with 4", result.stderr):
        return "refused"
    return "received" if result.returncode == 0 else result.stderr


def settles_on(expected, release, name, member):
    """Policy processes hear of a change one after the other, so one message alone proves little."""
    eventually(
        f"{member} in {name}: {expected}",
        lambda: all(outcome(release, name, member) == expected for _ in range(8)),
    )


def apply(release, manifest):
    """Returns the resource's conditions."""
    release.api_server.apply(manifest)
    return release.api_server.conditions(manifest["kind"], manifest["metadata"]["name"])


def test_the_hook_gets_a_message_through(release):
    result = release.test()
    assert result.returncode == 0, result.stderr
    assert eventually(
        "the count", lambda: any(pod.metric("mcdata_deliveries_total") for pod in release.pods["fanout"])
    )


def test_clients_get_tls_and_no_internal_api_takes_a_caller_without_a_certificate(release):
    def connect(use, pod, port, name):
        context = ssl.create_default_context(cadata=release.secrets[f"mcdata-tls-{use}"]["ca.crt"].decode())
        return context.wrap_socket(socket.create_connection((pod.address, port), 10), server_hostname=name)

    for service, port in [("ingress", 5061), ("ingress", 50051), ("media", 2856)]:
        with connect("clients", release.pods[service][0], port, "mcdata-sip") as connection:
            assert connection.version() == "TLSv1.3"
    for service in SERVICES:
        pod = release.pods[service][0]
        port = int(pod.environment["MCDATA_GRPC"].rpartition(":")[2])
        with (
            connect("internal", pod, port, "mcdata.internal") as connection,
            pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"),
        ):
            connection.recv(1)


def test_applying_editing_and_deleting_a_group_changes_who_receives(release):
    assert outcome(release, "north", "bob") == "refused"
    assert apply(release, group("north", "sender", "bob"))["Accepted"]["status"] == "True"
    settles_on("received", release, "north", "bob")
    settles_on("refused", release, "north", "carol")
    apply(release, group("north", "sender", "carol"))
    settles_on("received", release, "north", "carol")
    settles_on("refused", release, "north", "bob")
    release.api_server.delete("Group", "north")
    settles_on("refused", release, "north", "carol")


def test_the_example_file_applies_as_it_is(release):
    manifests = list(yaml.safe_load_all((ROOT / "deploy/resources/railway.yaml").read_text()))
    for manifest in manifests:
        release.api_server.apply(manifest)
    for manifest in manifests:
        kind, name = manifest["kind"], manifest["metadata"]["name"]
        release.api_server.conditions(kind, name)
        assert release.api_server.table(kind)[name]["Accepted"] == "True"
    assert release.api_server.table("Group")["yard"]["ID"] == "sip:yard@rail.example"


def test_the_schema_takes_every_form_of_a_rule(release):
    point = {"latitude": 51.5, "longitude": 0}
    areas = [{"circle": {"centre": point, "radiusMetres": 10}}, {"polygon": [point] * 3}]
    rule = {
        "name": "all",
        "deny": {"kinds": ["Session"], "contentTypes": ["Binary"], "applications": [7, "signals"]},
        "to": {"inside": areas, "unknownLocation": "Allow", "affiliatedTo": ["sip:none@rail.example"]},
    }
    conditions = apply(release, resource("Policy", "forms", rules=[rule]))
    assert (conditions["Accepted"]["status"], conditions["ResolvedRefs"]["reason"]) == ("True", "NotFound")
    release.api_server.delete("Policy", "forms")


@pytest.mark.parametrize(
    ("manifest", "field"),
    [
        (resource("Group", "bad", members=[]), "spec.id"),
        (resource("Group", "bad", id="sip:bad@x", member=[]), "spec.member"),
        (resource("UserProfile", "bad", users=["*"], rights=["Fly"]), "spec.rights[0]"),
        (
            resource("FunctionalAlias", "bad", id="sip:bad@x", users=["*"], maxActivations=0),
            "spec.maxActivations",
        ),
    ],
)
def test_the_api_server_refuses_what_breaks_the_schema(release, manifest, field):
    status, answer = release.api_server.try_apply(manifest)
    assert status >= 400
    assert field in answer


def test_a_bad_edit_is_marked_harms_no_other_and_leaves_the_last_good_spec_in_force(release):
    apply(release, group("south", "sender", "bob"))
    accepted = apply(release, group("south", "sender", "carol", "carol"))["Accepted"]
    assert (accepted["status"], accepted["reason"]) == ("False", "Invalid")
    assert release.api_server.table("Group")["south"]["Problem"].startswith("spec.members[2].id:")
    apply(release, group("east", "sender", "carol"))
    # Processes that never saw the good spec must agree with those that did.
    for pod in release.pods["policy"]:
        release.processes[pod.address].kill()
        release.start(pod)
        release.wait_until_ready(pod)
        assert pod.metric("mcdata_resources_valid") == 0
    settles_on("received", release, "south", "bob")
    assert outcome(release, "south", "carol") == "refused"
    assert outcome(release, "east", "carol") == "received"
    assert apply(release, group("south", "sender", "carol"))["Accepted"]["status"] == "True"
    eventually(
        "all to be well", lambda: all(pod.metric("mcdata_resources_valid") for pod in release.pods["policy"])
    )


def test_policy_uses_all_of_its_role_and_nothing_more(release):
    peer = resource(
        "Peer",
        "fire",
        psi="sip:mcdata@fire.example",
        addresses=["sip:127.9.9.9"],
        networks=["127.9.9.9/32"],
    )
    for manifest in [*yaml.safe_load_all((ROOT / "deploy/resources/railway.yaml").read_text()), peer]:
        release.api_server.apply(manifest)
        release.api_server.conditions(manifest["kind"], manifest["metadata"]["name"])
    allowed = {
        (NAMESPACE, api_group, name, verb)
        for rule in of_kind(release.manifests, "Role")["policy"]["rules"]
        for api_group in rule["apiGroups"]
        for name in rule["resources"]
        for verb in rule["verbs"]
    }
    assert release.api_server.requests_of_policy() == allowed
    release.api_server.delete("Peer", "fire")


def test_the_last_set_serves_while_the_api_server_is_away(release):
    def reachable():
        return [pod.metric("mcdata_kubernetes_reachable") for pod in release.pods["policy"]]

    apply(release, group("west", "sender", "bob"))
    settles_on("received", release, "west", "bob")
    release.api_server.process.kill()
    eventually("the loss to be noticed", lambda: not any(reachable()))
    assert all(pod.is_ready() for pod in release.pods["policy"])
    assert outcome(release, "west", "bob") == "received"
    release.api_server.restart()
    apply(release, group("west", "sender", "carol"))
    settles_on("received", release, "west", "carol")
    eventually("the return to be noticed", lambda: all(reachable()))


def test_calls_spread_over_pods_and_follow_scaling(release):
    def busy_pods(pods):
        """Those that take a report, out of 24 that go through one ingress process."""
        before = [pod.metric("mcdata_reports_total") for pod in pods]
        for _ in range(24):
            release.test("--sip-server", f"{release.pods['ingress'][0].address}:5060")
        return [
            pod for pod, count in zip(pods, before, strict=True) if pod.metric("mcdata_reports_total") > count
        ]

    pods = release.pods["disposition"]
    eventually("both pods to work", lambda: busy_pods(pods) == pods)

    pods.append(release.new_pod("disposition"))
    release.start(pods[-1])
    release.wait_until_ready(pods[-1])
    release.publish_endpoints()
    eventually("the new pod to work too", lambda: busy_pods(pods) == pods)

    leaving = pods.pop(0)
    release.publish_endpoints()
    eventually("a pod that DNS has dropped to be idle", lambda: busy_pods([leaving, *pods]) == pods)

    release.processes[pods[0].address].kill()
    eventually(
        "a dead pod that DNS still names to be passed over",
        lambda: all(release.test().returncode == 0 for _ in range(24)),
    )
