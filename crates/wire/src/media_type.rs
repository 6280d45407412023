//! The media types of MCData bodies.

pub const INFO: &str = "application/vnd.3gpp.mcdata-info+xml";
pub const SIGNALLING: &str = "application/vnd.3gpp.mcdata-signalling";
pub const PAYLOAD: &str = "application/vnd.3gpp.mcdata-payload";
pub const LOCATION: &str = "application/vnd.3gpp.mcdata-location-info+xml";
pub const REGROUP: &str = "application/vnd.3gpp.mcdata-regroup+xml";
pub const AFFILIATION_COMMAND: &str = "application/vnd.3gpp.mcdata-affiliation-command+xml";
pub const RESOURCE_LISTS: &str = "application/resource-lists+xml";
pub const PIDF: &str = "application/pidf+xml";
pub const POC_SETTINGS: &str = "application/poc-settings+xml";
pub const FILTER: &str = "application/simple-filter+xml";
pub const MIKEY: &str = "application/mikey";
pub const SIP: &str = "message/sip";
pub const SDP: &str = "application/sdp";
