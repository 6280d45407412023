# What `mcdata traffic` needs beside the example. Its users are its own, so it disturbs nobody who tries things by hand.
apiVersion: mcdata.dev/v1
kind: UserProfile
metadata:
  name: traffic
spec:
  users: ["sip:traffic-*@rail.example"]
  rights: [Transmit, IpConnectivity, Emergency, CancelEmergency]
  # A round that fails leaves its clients logged on for two minutes.
  maxClients: 64
---
apiVersion: mcdata.dev/v1
kind: Group
metadata:
  name: traffic-line
spec:
  id: sip:traffic-line@rail.example
  members:
    - id: sip:traffic-control@rail.example
    - id: sip:traffic-driver@rail.example
---
apiVersion: mcdata.dev/v1
kind: FunctionalAlias
metadata:
  name: traffic-train
spec:
  id: sip:traffic-train@rail.example
  users: ["sip:traffic-*@rail.example"]
  resolution: Hunt
