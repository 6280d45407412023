<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="sip:yard@rail.example">
    <display-name>Marshalling yard</display-name>
    <list>
      <entry uri="sip:alice@rail.example"><gi:mcdata-mcdata-id uri="sip:alice@rail.example"/></entry>
      <entry uri="sip:bob@rail.example">
        <gi:mcdata-mcdata-id uri="sip:bob@rail.example"/>
        <gi:mcdata-max-data-in-single-request>500</gi:mcdata-max-data-in-single-request>
      </entry>
      <entry uri="sip:dave@rail.example"><gi:mcdata-mcdata-id uri="sip:dave@rail.example"/></entry>
    </list>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions><gi:mcdata-allow-emergency-alert>true</gi:mcdata-allow-emergency-alert></cp:actions>
      </cp:rule>
      <cp:rule id="speakers">
        <cp:conditions>
          <cp:identity><cp:one id="sip:alice@rail.example"/><cp:one id="sip:bob@rail.example"/></cp:identity>
        </cp:conditions>
        <cp:actions>
          <gi:mcdata-allow-transmit-data-in-this-group>true</gi:mcdata-allow-transmit-data-in-this-group>
        </cp:actions>
      </cp:rule>
    </cp:ruleset>
    <oxe:supported-services>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcdata.sds"/>
    </oxe:supported-services>
    <gi:mcdata-allow-short-data-service>true</gi:mcdata-allow-short-data-service>
    <gi:mcdata-on-network-max-data-size-for-SDS>4000</gi:mcdata-on-network-max-data-size-for-SDS>
  </list-service>
</group>
