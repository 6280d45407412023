<?xml version="1.0" encoding="UTF-8"?>
<!-- Runs on the port from which bob logged on. -->
<scenario name="bob receives short data and reports its delivery">
  <recv request="MESSAGE">
    <action>
      <ereg search_in="hdr" header="P-Asserted-Service:" regexp="icsi\.mcdata\.sds$" check_it="true" assign_to="seen"/>
      <ereg search_in="msg" regexp="mcdata-calling-user-id type=.Normal...mcdataURI.sip:alice@rail\.example"
            check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>

  <send retrans="500">
    <![CDATA[
      MESSAGE sip:mcdata@rail.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:bob-phone@ims.rail.example>;tag=[pid]-[call_number]
      To: <sip:mcdata@rail.example>
      Call-ID: [call_id]
      CSeq: 3 MESSAGE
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
      Content-Type: application/vnd.3gpp.mcdata-signalling

      \x05\x02\x01\x02\x03\x04\x05our-conversationthe-reply-to-bob
      --part--
    ]]>
  </send>
  <recv response="202"/>
</scenario>
