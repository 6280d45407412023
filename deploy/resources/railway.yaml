# A small railway, which `mcdata dev` and `mcdata demo` use unless told otherwise.
# docs/resources.md describes every field.
apiVersion: mcdata.dev/v1
kind: ServiceConfig
metadata:
  name: default
spec:
  domain: rail.example
  psi: sip:mcdata@rail.example
  aggregationDelay: 1s
  redeliveryDelay: 5s
---
# A profile covers many users. An exact ID wins over a pattern, and a user with no profile cannot log on.
apiVersion: mcdata.dev/v1
kind: UserProfile
metadata:
  name: staff
spec:
  users: ["sip:*@rail.example"]
  rights: [Transmit, IpConnectivity, EmergencyAlert]
  organisation: Example Rail
  maxPriority: 5
---
apiVersion: mcdata.dev/v1
kind: UserProfile
metadata:
  name: dispatchers
spec:
  users: ["sip:alice@rail.example"]
  rights:
    [Transmit, IpConnectivity, Emergency, ImminentPeril, EmergencyAlert, CancelEmergency, ReadHistory, TakeOverAlias]
  organisation: Example Rail
  priority: 3
  maxPriority: 10
---
apiVersion: mcdata.dev/v1
kind: Group
metadata:
  name: yard
spec:
  id: sip:yard@rail.example
  aggregateDispositions: true
  members:
    - id: sip:alice@rail.example
    - id: sip:bob@rail.example
    - id: sip:carol@rail.example
    - id: sip:dave@rail.example
      receiveOnly: true
---
apiVersion: mcdata.dev/v1
kind: FunctionalAlias
metadata:
  name: driver-7
spec:
  id: sip:driver-7@rail.example
  users: ["sip:*@rail.example"]
  allowTakeOver: true
---
apiVersion: mcdata.dev/v1
kind: FunctionalAlias
metadata:
  name: signaller
spec:
  id: sip:signaller@rail.example
  users: ["sip:*@rail.example"]
  maxActivations: 5
  resolution: Hunt
---
apiVersion: mcdata.dev/v1
kind: Policy
metadata:
  name: safety
spec:
  rules:
    - name: no-links-while-driving
      deny:
        contentTypes: [Hyperlinks, FileUrl]
      to:
        holding: [sip:driver-7@rail.example]
