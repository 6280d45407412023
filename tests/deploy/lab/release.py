"""A rendered chart, and the little of Kubernetes that it takes to run one."""

import base64
import re

import yaml

from . import CHART, run
from .api_server import NAMESPACE
from .containers import Container

COMPONENT = "app.kubernetes.io/component"


def template_command(*options):
    return [
        "helm",
        "template",
        "mcdata",
        CHART,
        "--namespace",
        NAMESPACE,
        "--kube-version",
        "1.37.0",
        *options,
    ]


def render(*options):
    return [manifest for manifest in yaml.safe_load_all(run(*template_command(*options))) if manifest]


def of_kind(manifests, kind):
    """By component."""
    return {each["metadata"]["labels"][COMPONENT]: each for each in manifests if each["kind"] == kind}


class Release:
    def __init__(self, network, api_server, manifests, secrets=None):
        """`secrets` are those that the chart refers to: by name and key, the bytes."""
        self.network, self.api_server, self.manifests = network, api_server, manifests
        self.secrets = dict(secrets or {})
        for secret in of_kind(manifests, "Secret").values():
            data = {key: base64.b64decode(value) for key, value in secret["data"].items()}
            self.secrets[secret["metadata"]["name"]] = data
        self._deployments = of_kind(manifests, "Deployment")
        self.pods = {
            component: [self.new_pod(component) for _ in range(deployment["spec"].get("replicas", 1))]
            for component, deployment in self._deployments.items()
        }
        self.processes = {}
        self.publish_endpoints()

    def install(self):
        for manifest in self.manifests:
            if manifest["apiVersion"] == "mcdata.dev/v1":
                self.api_server.apply(manifest)
        pods = [pod for pods in self.pods.values() for pod in pods]
        for pod in pods:
            self.start(pod)
        for pod in pods:
            self.wait_until_ready(pod)
        return self

    def new_pod(self, component):
        return self._container(self._deployments[component]["spec"]["template"]["spec"])

    def start(self, pod):
        # In place of the service account's token, whose path is fixed.
        process = pod.start(self.network, KUBECONFIG=str(self.api_server.kubeconfig))
        self.processes[pod.address] = process
        return process

    def wait_until_ready(self, pod):
        if pod.arguments[:1] == ["serve"]:
            self.processes[pod.address].wait_until("readiness", pod.is_ready)

    def publish_endpoints(self):
        for service in of_kind(self.manifests, "Service").values():
            pods = self.pods[service["spec"]["selector"][COMPONENT]]
            self.network.name(service["metadata"]["name"], [pod.address for pod in pods])

    def test(self, *arguments):
        """Runs the pod of `helm test`, with any further arguments."""
        hook = self._container(of_kind(self.manifests, "Pod")["test"]["spec"], address="127.0.0.1")
        return hook.complete(self.network, [*hook.arguments, *arguments])

    def _container(self, pod, address=None):
        [container] = pod["containers"]
        address, environment = address or self.network.new_address(), {}

        def expand(text):
            return re.sub(r"\$\((\w+)\)", lambda reference: environment[reference[1]], text)

        for variable in container["env"]:
            match variable:
                case {"value": value}:
                    value = expand(value)
                case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                    value = self.secrets[name][key].decode()
                case {"valueFrom": {"fieldRef": {"fieldPath": "status.podIP" | "status.hostIP"}}}:
                    value = address
                case _:
                    raise AssertionError(f"cannot make a value of {variable}")
            environment[variable["name"]] = value
        volumes = {volume["name"]: volume for volume in pod.get("volumes", [])}
        mounts = {
            mount["mountPath"]: self._fill(volumes[mount["name"]], address)
            for mount in container.get("volumeMounts", [])
        }
        arguments = [expand(word) for word in container.get("args", [])]
        return Container(container["name"], container["image"], address, arguments, environment, mounts)

    def _fill(self, volume, address):
        folder = self.network.folder / f"volume-{volume['name']}-{address}"
        folder.mkdir(exist_ok=True)
        for source in volume.get("projected", {}).get("sources", []):
            for item in source["secret"]["items"]:
                (folder / item["path"]).write_bytes(self.secrets[source["secret"]["name"]][item["key"]])
        return folder
