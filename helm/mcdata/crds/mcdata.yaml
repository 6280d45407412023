# Made by `mcdata crds` from the types in crates/resources. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: serviceconfigs.mcdata.dev
spec:
  group: mcdata.dev
  names:
    categories:
    - mcdata
    kind: ServiceConfig
    plural: serviceconfigs
    singular: serviceconfig
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.domain
      name: Domain
      type: string
    - jsonPath: .spec.psi
      name: PSI
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: Resolved
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].message
      name: Problem
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: The settings of the whole server (TS 24.484 10.4).
        properties:
          spec:
            description: The settings of the whole server (TS 24.484 10.4).
            properties:
              aggregationDelay:
                description: TDC1.
                pattern: ^ *[0-9]
                type: string
              domain:
                type: string
              duplicateWindow:
                description: How long a message that is sent again is recognised.
                pattern: ^ *[0-9]
                type: string
              groupManagement:
                description: >-
                  A group management server (TS 24.481), which has the documents of groups that
                  are no resource here.
                properties:
                  groups:
                    description: The groups to ask it for.
                    items:
                      description: An identity in which each `*` stands for any text.
                      type: string
                    minItems: 1
                    type: array
                  maxAge:
                    description: An older copy is revalidated when it is next used.
                    pattern: ^ *[0-9]
                    type: string
                  root:
                    description: The XCAP root URI.
                    type: string
                required:
                - root
                - groups
                type: object
              historyRetention:
                pattern: ^ *[0-9]
                type: string
              huntTimeout:
                description: How long a hunt waits for a silent holder.
                pattern: ^ *[0-9]
                type: string
              inviteTimeout:
                description: How long an invitation to a session waits for its answer.
                pattern: ^ *[0-9]
                type: string
              locationMaxAge:
                description: An older location counts as unknown.
                pattern: ^ *[0-9]
                type: string
              mailboxBytes:
                description: How many bytes of ordinary messages may wait for one client.
                maximum: 17179869184
                minimum: 4096
                type: integer
              mailboxCapacity:
                maximum: 1000000
                minimum: 1
                type: integer
              maxClientsPerUser:
                maximum: 64
                minimum: 1
                type: integer
              maxSdsBytes:
                maximum: 4194304
                minimum: 1
                type: integer
              maxSignallingPayloadBytes:
                maximum: 56000
                minimum: 1
                type: integer
              messageLifetime:
                description: How long a message waits for a client that is out of reach.
                pattern: ^ *[0-9]
                type: string
              psi:
                description: "The public service identity: the server's own address in SIP."
                minLength: 1
                type: string
              redeliveryAttempts:
                maximum: 100
                minimum: 0
                type: integer
              redeliveryDelay:
                description: TDP1.
                pattern: ^ *[0-9]
                type: string
              resourcePriority:
                description: The values of the Resource-Priority header (RFC 4412, RFC 8101).
                properties:
                  emergency:
                    maximum: 255
                    minimum: 0
                    type: integer
                  imminentPeril:
                    maximum: 255
                    minimum: 0
                    type: integer
                  namespace:
                    type: string
                  normal:
                    maximum: 255
                    minimum: 0
                    type: integer
                type: object
              senderBytes:
                description: How many bytes of one sender's messages may wait, over all mailboxes.
                maximum: 17179869184
                minimum: 4096
                type: integer
              storeBytes:
                description: How many bytes of messages may wait in all.
                maximum: 17179869184
                minimum: 4096
                type: integer
            required:
            - domain
            - psi
            type: object
          status:
            description: Written by the policy service.
            properties:
              conditions:
                description: "Accepted: this generation is in force. ResolvedRefs: the groups and aliases that it names exist."
                items:
                  properties:
                    lastTransitionTime:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                    reason:
                      type: string
                    status:
                      enum:
                      - "True"
                      - "False"
                      type: string
                    type:
                      type: string
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - observedGeneration
                  - lastTransitionTime
                  type: object
                type: array
              lastGood:
                description: While the spec is not accepted, the earlier one that stays in force.
                properties:
                  generation:
                    type: integer
                  spec:
                    description: As JSON.
                    type: string
                required:
                - generation
                - spec
                type: object
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: userprofiles.mcdata.dev
spec:
  group: mcdata.dev
  names:
    categories:
    - mcdata
    kind: UserProfile
    plural: userprofiles
    singular: userprofile
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.users
      name: Users
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: Resolved
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].message
      name: Problem
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: What a set of users may do (TS 24.484 10.3).
        properties:
          spec:
            description: What a set of users may do (TS 24.484 10.3).
            properties:
              holdMessages:
                description: Accept one-to-one messages while no client is logged on.
                type: boolean
              implicitAffiliations:
                items:
                  minLength: 1
                  type: string
                type: array
              ipConnectivity:
                description: >-
                  Transmission and reception control for IP connectivity. What is left out has no
                  limit.
                properties:
                  dailyBytes:
                    description: Sent and received.
                    minimum: 1
                    type: integer
                  dailyTime:
                    description: A day is by UTC.
                    pattern: ^ *[0-9]
                    type: string
                  maxTime:
                    description: Of one tunnel.
                    pattern: ^ *[0-9]
                    type: string
                  receiveBytesPerSecond:
                    minimum: 1
                    type: integer
                  sendBytesPerSecond:
                    description: Shared by all the user's tunnels.
                    minimum: 1
                    type: integer
                type: object
              maxAffiliations:
                description: "N2: distinct groups over all the user's clients."
                maximum: 512
                minimum: 0
                type: integer
              maxClients:
                maximum: 64
                minimum: 1
                type: integer
              maxOneToOneBytes:
                minimum: 0
                type: integer
              maxPriority:
                description: The highest priority that a request is granted. It is `priority` when left out.
                maximum: 255
                minimum: 0
                type: integer
              mayReceiveFrom:
                description: When not empty, the only one-to-one senders.
                items:
                  description: An identity in which each `*` stands for any text.
                  type: string
                type: array
              maySendTo:
                description: When not empty, the only one-to-one targets.
                items:
                  description: An identity in which each `*` stands for any text.
                  type: string
                type: array
              organisation:
                description: Shown with the user's alerts.
                type: string
              priority:
                description: The predefined priority.
                maximum: 255
                minimum: 0
                type: integer
              rights:
                items:
                  enum:
                  - Transmit
                  - IpConnectivity
                  - Emergency
                  - ImminentPeril
                  - EmergencyAlert
                  - ReadHistory
                  - TakeOverAlias
                  - CancelEmergency
                  type: string
                type: array
              users:
                items:
                  description: An identity in which each `*` stands for any text.
                  type: string
                minItems: 1
                type: array
            required:
            - users
            type: object
          status:
            description: Written by the policy service.
            properties:
              conditions:
                description: "Accepted: this generation is in force. ResolvedRefs: the groups and aliases that it names exist."
                items:
                  properties:
                    lastTransitionTime:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                    reason:
                      type: string
                    status:
                      enum:
                      - "True"
                      - "False"
                      type: string
                    type:
                      type: string
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - observedGeneration
                  - lastTransitionTime
                  type: object
                type: array
              lastGood:
                description: While the spec is not accepted, the earlier one that stays in force.
                properties:
                  generation:
                    type: integer
                  spec:
                    description: As JSON.
                    type: string
                required:
                - generation
                - spec
                type: object
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: groups.mcdata.dev
spec:
  group: mcdata.dev
  names:
    categories:
    - mcdata
    kind: Group
    plural: groups
    singular: group
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.id
      name: ID
      type: string
    - jsonPath: .spec.disabled
      name: Disabled
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: Resolved
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].message
      name: Problem
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: A group document (TS 24.481 7.2.4).
        properties:
          spec:
            description: A group document (TS 24.481 7.2.4).
            properties:
              aggregateDispositions:
                type: boolean
              allowAlerts:
                type: boolean
              allowSds:
                type: boolean
              disabled:
                type: boolean
              id:
                minLength: 1
                type: string
              maxSdsBytes:
                maximum: 4194304
                minimum: 1
                type: integer
              members:
                items:
                  properties:
                    id:
                      minLength: 1
                      type: string
                    maxBytes:
                      minimum: 0
                      type: integer
                    receiveOnly:
                      type: boolean
                  required:
                  - id
                  type: object
                maxItems: 20000
                type: array
              preconfiguredOnly:
                description: The group is only a template for regrouping.
                type: boolean
              regrouped:
                type: boolean
              services:
                items:
                  enum:
                  - Sds
                  type: string
                type: array
            required:
            - id
            type: object
          status:
            description: Written by the policy service.
            properties:
              conditions:
                description: "Accepted: this generation is in force. ResolvedRefs: the groups and aliases that it names exist."
                items:
                  properties:
                    lastTransitionTime:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                    reason:
                      type: string
                    status:
                      enum:
                      - "True"
                      - "False"
                      type: string
                    type:
                      type: string
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - observedGeneration
                  - lastTransitionTime
                  type: object
                type: array
              lastGood:
                description: While the spec is not accepted, the earlier one that stays in force.
                properties:
                  generation:
                    type: integer
                  spec:
                    description: As JSON.
                    type: string
                required:
                - generation
                - spec
                type: object
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: functionalaliases.mcdata.dev
spec:
  group: mcdata.dev
  names:
    categories:
    - mcdata
    kind: FunctionalAlias
    plural: functionalaliases
    singular: functionalalias
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.id
      name: ID
      type: string
    - jsonPath: .spec.resolution
      name: Resolution
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: Resolved
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].message
      name: Problem
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: A role that users take on, such as the driver of one train.
        properties:
          spec:
            description: A role that users take on, such as the driver of one train.
            properties:
              allowTakeOver:
                type: boolean
              id:
                minLength: 1
                type: string
              maxActivations:
                description: How many users may hold it at once.
                maximum: 100
                minimum: 1
                type: integer
              resolution:
                description: What happens to a request that is addressed to an alias.
                enum:
                - Redirect
                - Hunt
                type: string
              users:
                description: Who may hold it.
                items:
                  description: An identity in which each `*` stands for any text.
                  type: string
                minItems: 1
                type: array
            required:
            - id
            - users
            type: object
          status:
            description: Written by the policy service.
            properties:
              conditions:
                description: "Accepted: this generation is in force. ResolvedRefs: the groups and aliases that it names exist."
                items:
                  properties:
                    lastTransitionTime:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                    reason:
                      type: string
                    status:
                      enum:
                      - "True"
                      - "False"
                      type: string
                    type:
                      type: string
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - observedGeneration
                  - lastTransitionTime
                  type: object
                type: array
              lastGood:
                description: While the spec is not accepted, the earlier one that stays in force.
                properties:
                  generation:
                    type: integer
                  spec:
                    description: As JSON.
                    type: string
                required:
                - generation
                - spec
                type: object
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: policies.mcdata.dev
spec:
  group: mcdata.dev
  names:
    categories:
    - mcdata
    kind: Policy
    plural: policies
    singular: policy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.rules[0].name
      name: First rule
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: Resolved
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].message
      name: Problem
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: >-
          Rules that limit who may send what to whom (step 3 of the procedures in TS
          23.282 7.4.2).
        properties:
          spec:
            description: >-
              Rules that limit who may send what to whom (step 3 of the procedures in TS
              23.282 7.4.2).
            properties:
              rules:
                items:
                  description: |-
                    Denies when all its conditions hold, so the order of rules makes no difference. A condition that is left
                    out holds, and a list holds when any of its items does.
                  properties:
                    deny:
                      properties:
                        applications:
                          description: Application IDs in decimal, or extended application IDs.
                          items:
                            x-kubernetes-int-or-string: true
                          type: array
                        contentTypes:
                          items:
                            enum:
                            - Unknown
                            - Text
                            - Binary
                            - Hyperlinks
                            - FileUrl
                            - Location
                            - EnhancedStatus
                            - Interworking
                            - LocationAltitude
                            - LocationTimestamp
                            - CodedText
                            type: string
                          type: array
                        groups:
                          items:
                            description: An identity in which each `*` stands for any text.
                            type: string
                          type: array
                        kinds:
                          items:
                            enum:
                            - IpConnectivity
                            - OneToOne
                            - Group
                            - Session
                            type: string
                          type: array
                        overBytes:
                          minimum: 0
                          type: integer
                        urgencies:
                          description: Only `Ordinary` when left out, so that no rule stops an emergency by oversight.
                          items:
                            enum:
                            - Ordinary
                            - ImminentPeril
                            - Emergency
                            type: string
                          minItems: 1
                          type: array
                      type: object
                    from:
                      properties:
                        affiliatedTo:
                          items:
                            minLength: 1
                            type: string
                          type: array
                        exceptUsers:
                          items:
                            description: An identity in which each `*` stands for any text.
                            type: string
                          type: array
                        holding:
                          items:
                            minLength: 1
                            type: string
                          type: array
                        inside:
                          items:
                            maxProperties: 1
                            minProperties: 1
                            properties:
                              circle:
                                properties:
                                  centre:
                                    properties:
                                      latitude:
                                        maximum: 90
                                        minimum: -90
                                        type: number
                                      longitude:
                                        maximum: 180
                                        minimum: -180
                                        type: number
                                    required:
                                    - latitude
                                    - longitude
                                    type: object
                                  radiusMetres:
                                    type: number
                                required:
                                - centre
                                - radiusMetres
                                type: object
                              polygon:
                                items:
                                  properties:
                                    latitude:
                                      maximum: 90
                                      minimum: -90
                                      type: number
                                    longitude:
                                      maximum: 180
                                      minimum: -180
                                      type: number
                                  required:
                                  - latitude
                                  - longitude
                                  type: object
                                maxItems: 10000
                                minItems: 3
                                type: array
                            type: object
                          type: array
                        notAffiliatedTo:
                          items:
                            minLength: 1
                            type: string
                          type: array
                        notHolding:
                          items:
                            minLength: 1
                            type: string
                          type: array
                        outside:
                          items:
                            maxProperties: 1
                            minProperties: 1
                            properties:
                              circle:
                                properties:
                                  centre:
                                    properties:
                                      latitude:
                                        maximum: 90
                                        minimum: -90
                                        type: number
                                      longitude:
                                        maximum: 180
                                        minimum: -180
                                        type: number
                                    required:
                                    - latitude
                                    - longitude
                                    type: object
                                  radiusMetres:
                                    type: number
                                required:
                                - centre
                                - radiusMetres
                                type: object
                              polygon:
                                items:
                                  properties:
                                    latitude:
                                      maximum: 90
                                      minimum: -90
                                      type: number
                                    longitude:
                                      maximum: 180
                                      minimum: -180
                                      type: number
                                  required:
                                  - latitude
                                  - longitude
                                  type: object
                                maxItems: 10000
                                minItems: 3
                                type: array
                            type: object
                          type: array
                        unknownLocation:
                          description: >-
                            Whether a condition on location holds for a user whose location is unknown or
                            too old.
                          enum:
                          - Deny
                          - Allow
                          type: string
                        users:
                          items:
                            description: An identity in which each `*` stands for any text.
                            type: string
                          type: array
                        withRights:
                          items:
                            enum:
                            - Transmit
                            - IpConnectivity
                            - Emergency
                            - ImminentPeril
                            - EmergencyAlert
                            - ReadHistory
                            - TakeOverAlias
                            - CancelEmergency
                            type: string
                          type: array
                        withoutRights:
                          items:
                            enum:
                            - Transmit
                            - IpConnectivity
                            - Emergency
                            - ImminentPeril
                            - EmergencyAlert
                            - ReadHistory
                            - TakeOverAlias
                            - CancelEmergency
                            type: string
                          type: array
                      type: object
                    name:
                      minLength: 1
                      type: string
                    to:
                      description: >-
                        With this, the rule removes the recipients that it matches. Without it, the
                        request is refused.
                      properties:
                        affiliatedTo:
                          items:
                            minLength: 1
                            type: string
                          type: array
                        exceptUsers:
                          items:
                            description: An identity in which each `*` stands for any text.
                            type: string
                          type: array
                        holding:
                          items:
                            minLength: 1
                            type: string
                          type: array
                        inside:
                          items:
                            maxProperties: 1
                            minProperties: 1
                            properties:
                              circle:
                                properties:
                                  centre:
                                    properties:
                                      latitude:
                                        maximum: 90
                                        minimum: -90
                                        type: number
                                      longitude:
                                        maximum: 180
                                        minimum: -180
                                        type: number
                                    required:
                                    - latitude
                                    - longitude
                                    type: object
                                  radiusMetres:
                                    type: number
                                required:
                                - centre
                                - radiusMetres
                                type: object
                              polygon:
                                items:
                                  properties:
                                    latitude:
                                      maximum: 90
                                      minimum: -90
                                      type: number
                                    longitude:
                                      maximum: 180
                                      minimum: -180
                                      type: number
                                  required:
                                  - latitude
                                  - longitude
                                  type: object
                                maxItems: 10000
                                minItems: 3
                                type: array
                            type: object
                          type: array
                        notAffiliatedTo:
                          items:
                            minLength: 1
                            type: string
                          type: array
                        notHolding:
                          items:
                            minLength: 1
                            type: string
                          type: array
                        outside:
                          items:
                            maxProperties: 1
                            minProperties: 1
                            properties:
                              circle:
                                properties:
                                  centre:
                                    properties:
                                      latitude:
                                        maximum: 90
                                        minimum: -90
                                        type: number
                                      longitude:
                                        maximum: 180
                                        minimum: -180
                                        type: number
                                    required:
                                    - latitude
                                    - longitude
                                    type: object
                                  radiusMetres:
                                    type: number
                                required:
                                - centre
                                - radiusMetres
                                type: object
                              polygon:
                                items:
                                  properties:
                                    latitude:
                                      maximum: 90
                                      minimum: -90
                                      type: number
                                    longitude:
                                      maximum: 180
                                      minimum: -180
                                      type: number
                                  required:
                                  - latitude
                                  - longitude
                                  type: object
                                maxItems: 10000
                                minItems: 3
                                type: array
                            type: object
                          type: array
                        unknownLocation:
                          description: >-
                            Whether a condition on location holds for a user whose location is unknown or
                            too old.
                          enum:
                          - Deny
                          - Allow
                          type: string
                        users:
                          items:
                            description: An identity in which each `*` stands for any text.
                            type: string
                          type: array
                        withRights:
                          items:
                            enum:
                            - Transmit
                            - IpConnectivity
                            - Emergency
                            - ImminentPeril
                            - EmergencyAlert
                            - ReadHistory
                            - TakeOverAlias
                            - CancelEmergency
                            type: string
                          type: array
                        withoutRights:
                          items:
                            enum:
                            - Transmit
                            - IpConnectivity
                            - Emergency
                            - ImminentPeril
                            - EmergencyAlert
                            - ReadHistory
                            - TakeOverAlias
                            - CancelEmergency
                            type: string
                          type: array
                      type: object
                  required:
                  - name
                  type: object
                type: array
            required:
            - rules
            type: object
          status:
            description: Written by the policy service.
            properties:
              conditions:
                description: "Accepted: this generation is in force. ResolvedRefs: the groups and aliases that it names exist."
                items:
                  properties:
                    lastTransitionTime:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                    reason:
                      type: string
                    status:
                      enum:
                      - "True"
                      - "False"
                      type: string
                    type:
                      type: string
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - observedGeneration
                  - lastTransitionTime
                  type: object
                type: array
              lastGood:
                description: While the spec is not accepted, the earlier one that stays in force.
                properties:
                  generation:
                    type: integer
                  spec:
                    description: As JSON.
                    type: string
                required:
                - generation
                - spec
                type: object
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: peers.mcdata.dev
spec:
  group: mcdata.dev
  names:
    categories:
    - mcdata
    kind: Peer
    plural: peers
    singular: peer
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.psi
      name: PSI
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].status
      name: Accepted
      type: string
    - jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
      name: Resolved
      type: string
    - jsonPath: .status.conditions[?(@.type=="Accepted")].message
      name: Problem
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: Another MCData server, and what it owns.
        properties:
          spec:
            description: Another MCData server, and what it owns.
            properties:
              addresses:
                description: SIP URIs, in order of preference.
                items:
                  type: string
                maxItems: 8
                minItems: 1
                type: array
              aliasResolution:
                description: What happens to a request that is addressed to an alias.
                enum:
                - Redirect
                - Hunt
                type: string
              aliases:
                items:
                  minLength: 1
                  type: string
                maxItems: 4096
                type: array
              certificateName:
                description: >-
                  When given, its requests must come over TLS, with a certificate for this DNS
                  name.
                type: string
              groups:
                items:
                  description: An identity in which each `*` stands for any text.
                  type: string
                type: array
              networks:
                description: When not empty, its requests must come from one of these.
                items:
                  description: A network in CIDR form, or one address.
                  type: string
                type: array
              psi:
                description: Its public service identity, which its requests assert.
                minLength: 1
                type: string
              rights:
                description: The most that its users may do here, whatever it has allowed them.
                items:
                  enum:
                  - Transmit
                  - IpConnectivity
                  - Emergency
                  - ImminentPeril
                  - EmergencyAlert
                  - ReadHistory
                  - TakeOverAlias
                  - CancelEmergency
                  type: string
                type: array
              users:
                items:
                  description: An identity in which each `*` stands for any text.
                  type: string
                type: array
            required:
            - psi
            - addresses
            type: object
          status:
            description: Written by the policy service.
            properties:
              conditions:
                description: "Accepted: this generation is in force. ResolvedRefs: the groups and aliases that it names exist."
                items:
                  properties:
                    lastTransitionTime:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                    reason:
                      type: string
                    status:
                      enum:
                      - "True"
                      - "False"
                      type: string
                    type:
                      type: string
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - observedGeneration
                  - lastTransitionTime
                  type: object
                type: array
              lastGood:
                description: While the spec is not accepted, the earlier one that stays in force.
                properties:
                  generation:
                    type: integer
                  spec:
                    description: As JSON.
                    type: string
                required:
                - generation
                - spec
                type: object
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
