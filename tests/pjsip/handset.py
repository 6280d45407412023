"""An MCData handset on PJSIP, with UDP and TCP both on and every SIP setting at its default.

usage: handset.py PROXY USER TOKEN

It logs on, and then takes one command a line on standard input. It prints a line when each is done, and
one for each message that arrives:

    affiliate GROUP   ->  answer STATUS TRANSPORT
    send GROUP TEXT   ->  answer STATUS TRANSPORT
    moved             ->  registered STATUS          (the system says that the IP address has changed)
    refresh           ->  registered STATUS
                          heard TEXT
"""

import base64
import os
import re
import select
import sys
import time
import uuid
from collections.abc import Callable
from typing import Any

import pjsua2 as pj

DOMAIN = "rail.example"
PSI = f"sip:mcdata@{DOMAIN}"
ICSI = "urn:urn-7:3gpp-service.ims.icsi.mcdata"
FOREVER = "4294967295"
# The fixed part of a DATA PAYLOAD with one payload, its length, and the type TEXT.
TEXT_PAYLOAD = re.compile(rb"mcdata-payload\r\n\r\n\x03\x01\x78(..)\x01", re.DOTALL)

Part = tuple[str, str | bytes]


def say(line: str) -> None:
    print(line, flush=True)


def info(elements: str) -> Part:
    params = f"<mcdata-Params>{elements}</mcdata-Params>"
    return "vnd.3gpp.mcdata-info+xml", f'<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0">{params}</mcdatainfo>'


def wrapped(name: str, wrapper: str, value: str) -> str:
    return f'<{name} type="Normal"><{wrapper}>{value}</{wrapper}></{name}>'


def header(name: str, value: str) -> Any:
    made = pj.SipHeader()
    made.hName, made.hValue = name, value
    return made


def body_part(subtype: str, content: str | bytes) -> Any:
    part = pj.SipMultipartPart()
    part.contentType.type, part.contentType.subType = "application", subtype
    if isinstance(content, bytes):
        # The Python binding takes only text.
        part.headers.append(header("Content-Transfer-Encoding", "base64"))
        content = base64.b64encode(content).decode()
    part.body = content
    return part


class Handset(pj.Account):
    def __init__(self, endpoint: Any, user: str) -> None:
        super().__init__()
        self.endpoint, self.user, self.client = endpoint, user, uuid.uuid4().urn
        self.registration: int | None = None
        self.answer: str | None = None

    def onRegState(self, event: Any) -> None:
        self.registration = event.code

    def onSendRequest(self, event: Any) -> None:
        state = event.e.body.tsxState
        via = re.search(r"Via: SIP/2.0/(\w+)", state.src.rdata.wholeMsg)
        self.answer = f"{state.tsx.statusCode} {via[1] if via else 'none'}"

    def onInstantMessage(self, event: Any) -> None:
        message = event.rdata.wholeMsg.encode(errors="surrogateescape")
        if found := TEXT_PAYLOAD.search(message):
            say("heard " + message[found.end() :][: int.from_bytes(found[1]) - 1].decode())

    def wait_until(self, is_done: Callable[[], object]) -> None:
        while not is_done():
            self.endpoint.libHandleEvents(10)

    def register_by(self, start: Callable[[], None]) -> None:
        self.registration = None
        start()
        self.wait_until(lambda: self.registration)
        say(f"registered {self.registration}")

    def ask(self, method: str, headers: dict[str, str], parts: list[Part]) -> None:
        request = pj.SendRequestParam()
        request.method, options = method, request.txOption
        options.targetUri = PSI
        options.multipartContentType.type, options.multipartContentType.subType = "multipart", "mixed"
        for name, value in headers.items():
            options.headers.append(header(name, value))
        for part in parts:
            options.multipartParts.append(body_part(*part))
        self.answer = None
        self.sendRequest(request)
        self.wait_until(lambda: self.answer)
        say(f"answer {self.answer}")

    def publish(self, event: str, parts: list[Part]) -> None:
        self.ask("PUBLISH", {"P-Preferred-Service": ICSI, "Event": event, "Expires": FOREVER}, parts)

    def log_on(self, proxy: str, token: str) -> None:
        """PJSIP's REGISTER cannot have a body, so the token goes in a PUBLISH."""
        config = pj.AccountConfig()
        config.idUri, config.regConfig.registrarUri = self.user, f"sip:{DOMAIN}"
        config.regConfig.contactParams = ";+g.3gpp.mcdata;+g.3gpp.mcdata.sds"
        config.sipConfig.proxies.append(f"sip:{proxy};lr")
        self.register_by(lambda: self.create(config))
        credentials = wrapped("mcdata-access-token", "mcdataString", token) + self.client_element()
        settings = (
            '<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">'
            f'<entity id="{self.client}"/></poc-settings>'
        )
        self.publish("poc-settings", [info(credentials), ("poc-settings+xml", settings)])

    def client_element(self) -> str:
        return wrapped("mcdata-client-id", "mcdataString", self.client)

    def affiliate(self, group: str) -> None:
        presence = (
            '<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:mcdataPresInfo:1.0" '
            f'entity="{self.user}"><tuple id="{self.client}"><status><m:affiliation group="{group}"/>'
            "</status></tuple></presence>"
        )
        self.publish("presence", [("pidf+xml", presence)])

    def send(self, group: str, text: str) -> None:
        target = wrapped("mcdata-request-uri", "mcdataURI", group)
        signalling = b"\x01" + int(time.time()).to_bytes(5) + uuid.uuid4().bytes + uuid.uuid4().bytes
        payload = b"\x03\x01\x78" + (len(text.encode()) + 1).to_bytes(2) + b"\x01" + text.encode()
        headers = {
            "Accept-Contact": "*;+g.3gpp.mcdata.sds;require;explicit",
            "P-Preferred-Service": f"{ICSI}.sds",
        }
        parts: list[Part] = [
            info(f"<request-type>group-sds</request-type>{target}{self.client_element()}"),
            ("vnd.3gpp.mcdata-signalling", signalling),
            ("vnd.3gpp.mcdata-payload", payload),
        ]
        self.ask("MESSAGE", headers, parts)

    def obey(self, line: str) -> None:
        match line.split(" ", 2):
            case ["affiliate", group]:
                self.affiliate(group)
            case ["send", group, text]:
                self.send(group, text)
            case ["moved"]:
                change = pj.IpChangeParam()
                # Listeners that are started again would leave loopback.
                change.restartListener = False
                self.register_by(lambda: self.endpoint.handleIpChange(change))
            case ["refresh"]:
                self.register_by(lambda: self.setRegistration(True))
            case _:
                sys.exit(f"unknown command: {line}")


def start_stack() -> Any:
    endpoint, config = pj.Endpoint(), pj.EpConfig()
    # Python cannot take callbacks from PJSIP's own threads.
    config.uaConfig.threadCnt, config.uaConfig.mainThreadOnly = 0, True
    config.logConfig.consoleLevel, config.logConfig.filename = 0, "pjsip.log"
    endpoint.libCreate()
    endpoint.libInit(config)
    transport = pj.TransportConfig()
    transport.boundAddress = "127.0.0.1"
    for kind in pj.PJSIP_TRANSPORT_UDP, pj.PJSIP_TRANSPORT_TCP:
        endpoint.transportCreate(kind, transport)
    endpoint.libStart()
    return endpoint


def main() -> None:
    proxy, user, token = sys.argv[1:]
    # PJSIP logs to standard output until it is configured, so the events get a descriptor of their own.
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    handset = Handset(start_stack(), user)
    handset.log_on(proxy, token)
    with open(0, "rb", buffering=0) as commands:
        while True:
            handset.wait_until(lambda: select.select([commands], [], [], 0)[0])
            if not (line := commands.readline()):
                return
            handset.obey(line.decode().strip())


if __name__ == "__main__":
    main()
