"""Sends one message, and waits for its delivery report: send.py HOST:PORT TO TEXT"""

import os
import queue
import sys
import uuid

import grpc

from mcdata.v1 import mcdata_pb2 as api
from mcdata.v1 import mcdata_pb2_grpc
from mcdata.v1 import message_pb2 as sds


def main(server: str, to: str, text: str) -> None:
    stub = mcdata_pb2_grpc.McdataServiceStub(grpc.insecure_channel(server))
    credentials = (("authorization", f"Bearer {os.environ['MCDATA_TOKEN']}"),)

    requests: queue.SimpleQueue[api.ReceiveRequest | None] = queue.SimpleQueue()
    requests.put(api.ReceiveRequest(start=api.Start()))
    events = stub.Receive(iter(requests.get, None), metadata=credentials, timeout=60)
    next(events)  # The client is listening.

    data = sds.ShortData(
        conversation_id=str(uuid.uuid4()),
        message_id=str(uuid.uuid4()),
        destination=sds.DESTINATION_USER,
        report_request=sds.REPORT_REQUEST_DELIVERY,
        payloads=[sds.Payload(content_type=sds.CONTENT_TYPE_TEXT, data=text.encode())],
    )
    addressing = sds.Addressing(target=sds.Target(user=to))
    stub.Send(api.SendRequest(addressing=addressing, data=data), metadata=credentials, timeout=10)

    for event in events:
        # Anything else is left unacknowledged, and so waits for a program that wants it.
        for report in event.delivery.reports.reports:
            if report.message_id == data.message_id:
                print(report.notifier, sds.Disposition.Name(report.disposition))
                done = api.Acknowledgement(number=event.delivery.number)
                requests.put(api.ReceiveRequest(acknowledgement=done))
                requests.put(None)


if __name__ == "__main__":
    main(*sys.argv[1:])
