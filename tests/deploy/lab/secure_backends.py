"""Kafka and Redis as production has them: with TLS and passwords, and named as in the example values."""

import secrets

from . import attempt, eventually, run
from .authority import Authority
from .containers import start_kafka

KAFKA = "bus-kafka-bootstrap"


class SecureBackends:
    def __init__(self, network):
        self._network = network
        self.authority = Authority(network.folder, "backends")
        self.client_certificate, self.client_key = self.authority.issue("client")
        self.passwords = {name: secrets.token_hex(12) for name in ("kafka", "redis", "sentinel")}

    def secrets(self):
        authority = {"ca.crt": self.authority.certificate.read_bytes()}
        password = {name: value.encode() for name, value in self.passwords.items()}
        return {
            "bus-cluster-ca-cert": authority,
            "redis-ca": authority,
            "client": {
                "tls.crt": self.client_certificate.read_bytes(),
                "tls.key": self.client_key.read_bytes(),
            },
            "mcdata": {"password": password["kafka"]},
            "redis": {"password": password["redis"], "sentinel-password": password["sentinel"]},
        }

    def start_kafka(self):
        """Port 9093 takes SCRAM. Port 9094 takes PLAIN, and only with a client certificate."""
        address, password = self._network.new_address(KAFKA), self.passwords["kafka"]
        keystore = self._network.folder / "kafka.pem"
        keystore.write_text("".join(file.read_text() for file in self.authority.issue(KAFKA)))
        ports = {"INSIDE": 9092, "SCRAM": 9093, "MUTUAL": 9094, "CONTROLLER": 9095}
        login = "org.apache.kafka.common.security"
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{address}:9095",
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "INSIDE",
            "listeners": ",".join(f"{name}://{address}:{port}" for name, port in ports.items()),
            "advertised.listeners": ",".join(f"{name}://{KAFKA}:{port}" for name, port in ports.items()),
            "listener.security.protocol.map": (
                "INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT,SCRAM:SASL_SSL,MUTUAL:SASL_SSL"
            ),
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.authority.certificate,
            "listener.name.scram.sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.scram.scram-sha-512.sasl.jaas.config": f"{login}.scram.ScramLoginModule required;",
            "listener.name.mutual.ssl.client.auth": "required",
            "listener.name.mutual.sasl.enabled.mechanisms": "PLAIN",
            "listener.name.mutual.plain.sasl.jaas.config": (
                f'{login}.plain.PlainLoginModule required user_mcdata="{password}";'
            ),
            "log.dirs": self._network.folder / "kafka",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 4,
            "group.initial.rebalance.delay.ms": 0,
        }
        user = ["--add-scram", f"SCRAM-SHA-512=[name=mcdata,password={password}]"]
        start_kafka(self._network, address, settings, format_options=user)

    def start_redis(self, name, *settings, port=6379, flags=()):
        address = self._network.new_address(name)
        certificate, key = self.authority.issue(name, address)
        tls = [
            f"tls-cert-file {certificate}",
            f"tls-key-file {key}",
            "tls-replication yes",
            "tls-cluster yes",
        ]
        tls += ["port 0", f"tls-port {port}", f"tls-ca-cert-file {self.authority.certificate}"]
        return start_redis(self._network, address, *tls, *settings, flags=flags)

    def redis_cli(self, password):
        tls = ["--tls", "--cacert", self.authority.certificate]
        tls += ["--cert", self.client_certificate, "--key", self.client_key]
        return ["redis-cli", *tls, "--no-auth-warning", "--pass", self.passwords[password]]

    def start_sentinels(self):
        """Returns the primary. It has two replicas, and three Sentinels watch them."""
        inner, password = secrets.token_hex(12), self.passwords["redis"]
        access = ["tls-auth-clients no", f"requirepass {inner}", f"masterauth {inner}"]
        access += [
            f"user mcdata on >{password} ~mcdata:* +@all -@dangerous +role",
            "repl-diskless-sync-delay 0",
        ]
        primary = self.start_redis("primary.redis", *access)
        for name in ("first.redis", "second.redis"):
            replica = self.start_redis(name, *access, f"replicaof {primary.address} 6379")
            replica.wait_for_log("Finished with success")
        watch = [f"sentinel monitor mcdata {primary.address} 6379 2", f"sentinel auth-pass mcdata {inner}"]
        watch += ["sentinel down-after-milliseconds mcdata 3000", "sentinel failover-timeout mcdata 5000"]
        watch += ["tls-auth-clients no", f"requirepass {self.passwords['sentinel']}"]
        sentinels = [
            self.start_redis(f"sentinel-{number}.redis", *watch, port=26379, flags=["--sentinel"])
            for number in range(3)
        ]
        for sentinel in sentinels:
            sentinel.wait_until("its peers", lambda each=sentinel: each.log().count("+sentinel ") >= 2)
        return primary, sentinels

    def start_cluster(self):
        settings = ["cluster-enabled yes", f"requirepass {self.passwords['redis']}"]
        nodes = [self.start_redis(f"node-{number}.redis", *settings) for number in range(3)]
        form_cluster(self.redis_cli("redis"), nodes)
        return nodes


def start_redis(network, address, *settings, flags=()):
    folder = network.folder / f"redis-{address}"
    folder.mkdir()
    own = [f"bind {address}", f"bind-source-addr {address}", f"dir {folder}", "protected-mode no"]
    (folder / "redis.conf").write_text("\n".join([*own, *settings, ""]))
    process = network.start("redis", address, ["redis-server", folder / "redis.conf", *flags])
    return process.wait_for_log("Sentinel ID is" if flags else "Ready to accept connections")


def form_cluster(cli, nodes):
    run(*cli, "--cluster", "create", *(f"{node.address}:6379" for node in nodes), "--cluster-yes")
    for node in nodes:
        info = [*cli, "-h", node.address, "cluster", "info"]
        eventually("the cluster to form", lambda info=info: "cluster_state:ok" in attempt(*info).stdout)
