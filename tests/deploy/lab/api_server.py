"""The part of Kubernetes that serves custom resources, on etcd."""

import json
import ssl
import urllib.request

import yaml

from . import CHART, eventually, fetch
from .authority import Authority

NAMESPACE = "rail"
DEFINITIONS = list(yaml.safe_load_all((CHART / "crds/mcdata.yaml").read_text()))
PLURALS = {crd["spec"]["names"]["kind"]: crd["spec"]["names"]["plural"] for crd in DEFINITIONS}
# These need the rest of Kubernetes.
ABSENT_PLUGINS = [
    "NamespaceLifecycle",
    "MutatingAdmissionPolicy",
    "MutatingAdmissionWebhook",
    "ValidatingAdmissionPolicy",
    "ValidatingAdmissionWebhook",
]


class ApiServer:
    def __init__(self, network):
        self._network, self._address = network, network.new_address()
        self._url = f"https://{self._address}:6443"
        self._authority = Authority(network.folder, "kubernetes")
        self._tls = ssl.create_default_context(cafile=self._authority.certificate)
        self._tls.load_cert_chain(*self._authority.issue("operator", group="system:masters"))
        self._audit_log = network.folder / "audit.log"
        self.kubeconfig = self._write_kubeconfig("policy")
        self._etcd = self._start_etcd()
        self._start()
        for definition in DEFINITIONS:
            path = f"/apis/apiextensions.k8s.io/v1/customresourcedefinitions/{definition['metadata']['name']}"
            status, answer = self._apply_at(path, definition)
            assert status == 201, answer
        self._wait_for_kinds()

    def restart(self):
        self._start()
        self._wait_for_kinds()

    def _wait_for_kinds(self):
        for kind in PLURALS:
            eventually(f"{kind} to be served", lambda kind=kind: self._call("GET", _path(kind))[0] == 200)

    def _write_kubeconfig(self, user):
        certificate, key = self._authority.issue(user, group="system:masters")
        cluster = {"server": self._url, "certificate-authority": str(self._authority.certificate)}
        config = {
            "current-context": "lab",
            "contexts": [{"name": "lab", "context": {"cluster": "lab", "user": user}}],
            "clusters": [{"name": "lab", "cluster": cluster}],
            "users": [
                {"name": user, "user": {"client-certificate": str(certificate), "client-key": str(key)}}
            ],
        }
        file = self._network.folder / f"{user}.kubeconfig"
        file.write_text(yaml.safe_dump(config))
        return file

    def _start_etcd(self):
        clients, peers = f"http://{self._address}:2379", f"http://{self._address}:2380"
        command = ["etcd", "--listen-client-urls", clients, "--advertise-client-urls", clients]
        command += ["--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers]
        etcd = self._network.start("etcd", self._address, [*command, "--initial-cluster", f"default={peers}"])
        etcd.wait_until("health", lambda: fetch(f"{clients}/health")[0] == 200)
        return clients

    def _start(self):
        certificate, key = self._authority.issue("api-server", self._address)
        own = self._write_kubeconfig("delegate")
        audit_policy = self._network.folder / "audit.yaml"
        rules = [{"level": "Metadata", "users": ["policy"]}]
        audit_policy.write_text(
            json.dumps({"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "rules": rules})
        )
        flags = {
            "etcd-servers": self._etcd,
            "bind-address": self._address,
            "secure-port": 6443,
            "tls-cert-file": certificate,
            "tls-private-key-file": key,
            "client-ca-file": self._authority.certificate,
            "kubeconfig": own,
            "authentication-kubeconfig": own,
            "authorization-kubeconfig": own,
            "authentication-skip-lookup": "true",
            "enable-priority-and-fairness": "false",
            "disable-admission-plugins": ",".join(ABSENT_PLUGINS),
            "audit-policy-file": audit_policy,
            "audit-log-path": self._audit_log,
        }
        command = ["apiextensions-apiserver", *(f"--{name}={value}" for name, value in flags.items())]
        self.process = self._network.start("api-server", self._address, command)
        self.process.wait_until("health", lambda: self._call("GET", "/healthz")[0] == 200)

    def _call(self, method, path, body=None, headers=None):
        request = urllib.request.Request(self._url + path, body, headers or {}, method=method)
        return fetch(request, self._tls)

    def _apply_at(self, path, manifest):
        """The request of `kubectl apply --server-side`."""
        headers = {"Content-Type": "application/apply-patch+yaml"}
        query = "?fieldManager=operator&fieldValidation=Strict"
        return self._call("PATCH", path + query, yaml.safe_dump(manifest).encode(), headers)

    def try_apply(self, manifest):
        return self._apply_at(_path(manifest["kind"], manifest["metadata"]["name"]), manifest)

    def apply(self, manifest):
        status, answer = self.try_apply(manifest)
        assert status in (200, 201), answer

    def delete(self, kind, name):
        status, answer = self._call("DELETE", _path(kind, name))
        assert status == 200, answer

    def conditions(self, kind, name):
        """By type, once they are about the resource's current generation."""

        def current():
            resource = json.loads(self._call("GET", _path(kind, name))[1])
            conditions = resource.get("status", {}).get("conditions", [])
            generation = resource["metadata"]["generation"]
            return {each["type"]: each for each in conditions if each["observedGeneration"] == generation}

        return eventually(f"the status of {kind} {name}", current)

    def table(self, kind):
        """What `kubectl get` shows: by name, the cells of a row by their headings."""
        accept = {"Accept": "application/json;as=Table;g=meta.k8s.io;v=v1"}
        table = json.loads(self._call("GET", _path(kind), headers=accept)[1])
        headings = [column["name"] for column in table["columnDefinitions"]]
        return {row["cells"][0]: dict(zip(headings, row["cells"], strict=True)) for row in table["rows"]}

    def requests_of_policy(self):
        """Each as RBAC sees it: namespace, API group, resource and verb."""
        requests = set()
        for event in map(json.loads, self._audit_log.read_text().splitlines()):
            target = event["objectRef"]
            resource = "/".join(filter(None, [target["resource"], target.get("subresource")]))
            requests.add((target.get("namespace"), target["apiGroup"], resource, event["verb"]))
        return requests


def _path(kind, name=""):
    return f"/apis/mcdata.dev/v1/namespaces/{NAMESPACE}/{PLURALS[kind]}/{name}".rstrip("/")
