<?xml version="1.0" encoding="UTF-8"?>
<!-- SIPp cannot send a NUL, so the date is far off and the text is 299 octets long. -->
<scenario name="bob logs on and sends short data">
  <send retrans="500">
    <![CDATA[
      REGISTER sip:mcdata@rail.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:bob-phone@ims.rail.example>;tag=[pid]-[call_number]
      To: <sip:bob-phone@ims.rail.example>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Contact: <sip:bob@[local_ip]:[local_port]>;+g.3gpp.mcdata;+g.3gpp.mcdata.sds
      Expires: 600
      Content-Type: application/vnd.3gpp.mcdata-info+xml
      Content-Length: [len]

      <mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>
        <mcdata-access-token type="Normal"><mcdataString>[token]</mcdataString></mcdata-access-token>
        <mcdata-client-id type="Normal">
          <mcdataString>urn:uuid:6f1d2c1e-3b7a-4c55-9d10-5a0b7e9c4411</mcdataString>
        </mcdata-client-id>
      </mcdata-Params></mcdatainfo>
    ]]>
  </send>
  <recv response="200"/>

  <send retrans="500">
    <![CDATA[
      MESSAGE sip:mcdata@rail.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:bob-phone@ims.rail.example>;tag=[pid]-[call_number]
      To: <sip:mcdata@rail.example>
      Call-ID: [call_id]
      CSeq: 2 MESSAGE
      Accept-Contact: *;+g.3gpp.mcdata.sds;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata.sds";require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcdata.sds
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/resource-lists+xml

      <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists">
        <list><entry uri="sip:alice@rail.example"/></list>
      </resource-lists>
      --part
      Content-Type: application/vnd.3gpp.mcdata-info+xml

      <mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>
        <request-type>one-to-one-sds</request-type>
      </mcdata-Params></mcdatainfo>
      --part
      Content-Type: application/vnd.3gpp.mcdata-signalling

      \x01\x01\x02\x03\x04\x05our-conversationmessage-from-bob
      --part
      Content-Type: application/vnd.3gpp.mcdata-payload

      \x03\x01\x78\x01\x2C\x01from SIPp[padding]
      --part--
    ]]>
  </send>
  <recv response="202"/>
</scenario>
