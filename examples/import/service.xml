<?xml version="1.0" encoding="UTF-8"?>
<service-configuration-info xmlns="urn:3gpp:ns:mcdataServiceConfig:1.0">
  <service-configuration-params domain="rail.example">
    <on-network>
      <tx-and-rx-control>
        <max-data-size-sds-bytes>100000</max-data-size-sds-bytes>
        <max-payload-size-sds-cplane-bytes>900</max-payload-size-sds-cplane-bytes>
      </tx-and-rx-control>
      <file-availability><default-file-availability>3600</default-file-availability></file-availability>
      <anyExt>
        <emergency-resource-priority>
          <resource-priority-namespace>mcpttq</resource-priority-namespace>
          <resource-priority-priority>15</resource-priority-priority>
        </emergency-resource-priority>
        <functional-alias-list>
          <functional-alias-entry>
            <functional-alias>sip:driver-7@rail.example</functional-alias>
            <max-simultaneous-activations>2</max-simultaneous-activations>
            <allow-takeover>true</allow-takeover>
            <mcdata-user-list><entry><uri-entry>sip:bob@rail.example</uri-entry></entry></mcdata-user-list>
          </functional-alias-entry>
        </functional-alias-list>
      </anyExt>
    </on-network>
  </service-configuration-params>
</service-configuration-info>
