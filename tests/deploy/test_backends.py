"""The chart on external Kafka and Redis, with TLS and passwords."""

import os

import pytest
import yaml

from lab import CHART, MCDATA, ROOT, eventually, fetch, run
from lab.api_server import ApiServer
from lab.authority import Authority
from lab.release import Release, render
from lab.secure_backends import SecureBackends, form_cluster, start_redis

# One pod of each, and nothing that is not in this network.
PRODUCTION = ["--values", CHART / "examples/production.yaml", "--set", "services.ingress.replicas=1"]
PRODUCTION += ["--set", "tokens.jwksUrl=,tokens.issuer=,tokens.audience=,tokens.jwksSecret.name=token-keys"]
PRODUCTION += ["--set", "telemetry.otlp=,telemetry.log=debug"]
CLUSTER = ["--values", ROOT / "tests/deploy/values/cluster.yaml"]


@pytest.fixture(scope="module")
def backends(shared_network):
    backends = SecureBackends(shared_network)
    backends.start_kafka()
    return backends


@pytest.fixture(scope="module")
def redis_cluster(backends):
    return backends.start_cluster()


@pytest.fixture(scope="module")
def new_release(shared_network, backends):
    api_server = ApiServer(shared_network)
    for manifest in yaml.safe_load_all((ROOT / "deploy/resources/railway.yaml").read_text()):
        api_server.apply(manifest)

    def signed(*command):
        return run(MCDATA, *command, "--dev-key", shared_network.folder / "key").encode()

    secrets = backends.secrets() | {
        "token-keys": {"jwks.json": signed("jwks")},
        "probe-tokens": {"from-token": signed("token", "probe-a"), "to-token": signed("token", "probe-b")},
    }

    def new_release(options, **other_secrets):
        manifests = render(*options, "--set", "defaults.replicas=1")
        return Release(shared_network, api_server, manifests, secrets | other_secrets)

    return new_release


def assert_works(release):
    result = release.test()
    assert result.returncode == 0, result.stderr


def stop(release, backends):
    for process in release.processes.values():
        process.kill()
        assert not [name for name, password in backends.passwords.items() if password in process.log()]


def test_the_production_example_works_and_outlives_the_redis_primary(new_release, backends):
    primary, sentinels = backends.start_sentinels()
    release = new_release(PRODUCTION).install()
    assert_works(release)
    sentinels[0].kill()
    primary.kill()
    sentinels[1].wait_for_log("+switch-master")
    eventually("a message to get through again", lambda: release.test().returncode == 0)
    stop(release, backends)


def test_redis_cluster_and_client_certificates(new_release, backends, redis_cluster):
    release = new_release(CLUSTER).install()
    assert_works(release)
    counts = [int(run(*backends.redis_cli("redis"), "-h", node.address, "dbsize")) for node in redis_cluster]
    assert sum(count > 0 for count in counts) > 1
    stop(release, backends)


@pytest.mark.parametrize("fault", ["passwords", "authority"])
@pytest.mark.usefixtures("redis_cluster")
def test_wrong_credentials_leave_a_process_unready_and_its_log_says_why(
    new_release, backends, tmp_path, fault
):
    stranger = {"ca.crt": Authority(tmp_path, "stranger").certificate.read_bytes()}
    secrets, complaint = {
        "passwords": (
            {"mcdata": {"password": b"wrong"}, "redis": {"password": b"wrong"}},
            "Authentication failed",
        ),
        "authority": ({"bus-cluster-ca-cert": stranger, "redis-ca": stranger}, "certificate verify failed"),
    }[fault]
    release = new_release(CLUSTER, **secrets)
    [pod] = release.pods["disposition"]
    process = release.start(pod).wait_for_log(complaint)
    process.wait_until("both checks", lambda: process.log().count("not ready") >= 2)
    status, text = pod.admin("/readyz")
    assert (status, [line.split(":")[0] for line in text.splitlines()]) == (503, ["bus", "store"])
    stop(release, backends)


def test_the_store_keeps_its_contract_on_redis_cluster(network):
    nodes = [start_redis(network, network.new_address(), "cluster-enabled yes") for _ in range(3)]
    form_cluster(["redis-cli"], nodes)
    cluster = {"MCDATA_TEST_REDIS": f"redis://{nodes[0].address}:6379", "MCDATA_TEST_REDIS_CLUSTER": "1"}
    command = [
        "cargo",
        "test",
        "--locked",
        "--workspace",
        "--test",
        "contract",
        "--",
        "--ignored",
        "store::real",
    ]
    output = run(*command, cwd=ROOT, env=os.environ | cluster, timeout=1800)
    assert "a_swap_needs_the_current_version ... ok" in output


def test_a_process_waits_for_a_redis_cluster_that_starts_after_it(network):
    addresses = [network.new_address() for _ in range(3)]
    own, kafka = network.new_address(), network.new_address()
    command = [MCDATA, "serve", "disposition", "--grpc", f"{own}:7006", "--admin", f"{own}:9406"]
    command += ["--kafka", f"{kafka}:9092", "--redis", f"redis://{addresses[0]}:6379", "--redis-cluster"]
    process = network.start("disposition", own, command).wait_for_log('"check":"store"')
    form_cluster(
        ["redis-cli"], [start_redis(network, address, "cluster-enabled yes") for address in addresses]
    )
    process.wait_until("the store's check", lambda: "store:" not in fetch(f"http://{own}:9406/readyz")[1])
