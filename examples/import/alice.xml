<?xml version="1.0" encoding="UTF-8"?>
<mcdata-user-profile xmlns="urn:3gpp:ns:mcdata:user-profile:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
                     XUI-URI="sip:alice@rail.example" user-profile-index="1">
  <Common index="1">
    <MCDataUserID><uri-entry>sip:alice@rail.example</uri-entry></MCDataUserID>
    <MissionCriticalOrganization>Région Nord</MissionCriticalOrganization>
    <TxRxControl><MaxData1To1>2000</MaxData1To1><MaxTime1To1>PT60S</MaxTime1To1></TxRxControl>
    <One-to-One-Communication>
      <One-to-One-CommunicationListEntry>
        <MCData-ID><uri-entry>sip:bob@rail.example</uri-entry></MCData-ID>
      </One-to-One-CommunicationListEntry>
    </One-to-One-Communication>
  </Common>
  <OnNetwork index="1">
    <MaxAffiliationsN2>10</MaxAffiliationsN2>
    <ImplicitAffiliations><entry><uri-entry>sip:yard@rail.example</uri-entry></entry></ImplicitAffiliations>
  </OnNetwork>
  <cp:ruleset>
    <cp:rule id="rights">
      <cp:actions>
        <allow-transmit-data>true</allow-transmit-data>
        <allow-emergency-group-call>true</allow-emergency-group-call>
        <allow-cancel-imminent-peril>true</allow-cancel-imminent-peril>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcdata-user-profile>
