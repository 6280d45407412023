apiVersion: v2
name: mcdata
description: A 3GPP MCData server, as six services on Kafka and Redis
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [3gpp, mcdata, sip, mission-critical]
