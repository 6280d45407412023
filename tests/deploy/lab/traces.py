"""Rotel, an OpenTelemetry collector that stands where Jaeger does, and prints the spans that it gets."""

import importlib.util
import re
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Span:
    service: str
    name: str
    trace: str
    id: str
    parent: str


class Collector:
    def __init__(self, network, address, port):
        agent = Path(importlib.util.find_spec("rotel").origin).with_name("rotel-agent")
        command = [agent, "start", "--exporter", "blackhole", "--debug-log", "traces"]
        command += ["--debug-log-verbosity", "detailed", "--otlp-grpc-endpoint", f"{address}:{port}"]
        self._process = network.start("rotel", address, [*command, "--otlp-http-endpoint", f"{address}:4318"])

    def spans(self):
        spans = []
        for resource in self._process.log().split("ResourceSpans #")[1:]:
            service = re.search(r"service\.name: Str\((.*)\)", resource)
            found = re.findall(
                r"Trace ID +: (\w+)\s+Parent ID +: *(\w*)\s+ID +: (\w+)\s+Name +: (\S+)", resource
            )
            spans += [Span(service[1], name, trace, own, parent) for trace, parent, own, name in found]
        return spans

    def paths(self):
        """For each span: its trace, and the services and names from the root down to it."""
        spans = {(span.trace, span.id): span for span in self.spans()}

        def path(span):
            if span is None:
                return "(missing)"
            above = f"{path(spans.get((span.trace, span.parent)))} > " if span.parent else ""
            return f"{above}{span.service}/{span.name}"

        return [(span.trace, path(span)) for span in spans.values()]
