//! The XML parts.

use mcdata_wire::xml::{Info, LocationReport, PocSettings, Presence, ResourceLists, XmlError};

use super::Fields;

/// These only wrap a value, which is shown under the name of their parent.
const WRAPPERS: [&str; 4] = ["mcdataURI", "mcdataString", "mcdataBoolean", "threebytes"];

fn meaning(element: &str) -> &'static str {
    match element {
        "mcdata-access-token" => "logs the user on",
        "request-type" => "the procedure",
        "mcdata-request-uri" => "the group or user that it is for",
        "mcdata-calling-user-id" => "the sender",
        "mcdata-calling-group-id" => "the group that it was sent to",
        "mcdata-called-party-id" => "the user who answered",
        "mcdata-client-id" => "one client of the user",
        "emergency-ind" | "imminentperil-ind" | "alert-ind" => "true declares it; false may cancel it",
        "originated-by" => "whose alert is cancelled",
        "functional-alias-URI" => "the sender's alias",
        "called-functional-alias-URI" => "the alias that was called",
        "call-to-functional-alias-ind" => "the target is an alias",
        "entry" => "the target",
        "latitude" | "longitude" => "in the 24 bits of TS 23.032",
        _ => "",
    }
}

pub(super) fn explain(bytes: &[u8], fields: &mut Fields) -> anyhow::Result<()> {
    let document = roxmltree::Document::parse(std::str::from_utf8(bytes)?.trim())?;
    type Check = fn(&[u8]) -> Result<(), XmlError>;
    let (part, check): (_, Check) = match document.root_element().tag_name().name() {
        "mcdatainfo" => ("info", |bytes| Info::parse(bytes).map(drop)),
        "resource-lists" => ("resource-lists", |bytes| ResourceLists::parse(bytes).map(drop)),
        "location-info" => ("location", |bytes| LocationReport::parse(bytes).map(drop)),
        "presence" => ("presence", |bytes| Presence::parse(bytes).map(drop)),
        "poc-settings" => ("poc-settings", |bytes| PocSettings::parse(bytes).map(drop)),
        _ => ("XML", |_| Ok(())),
    };
    fields.part = part;
    for element in document.descendants().filter(roxmltree::Node::is_element) {
        let names = || element.ancestors().map(|node| node.tag_name().name());
        let name = names().find(|name| !WRAPPERS.contains(name)).unwrap_or_default();
        for attribute in element.attributes().filter(|attribute| attribute.name() != "type") {
            fields.add(&format!("{name} {}", attribute.name()), attribute.value(), meaning(name));
        }
        if let Some(text) = element.text().map(str::trim).filter(|text| !text.is_empty()) {
            fields.add(
                name,
                if names().any(|name| name == "mcdata-access-token") { "(hidden)" } else { text },
                meaning(name),
            );
        }
    }
    if let Ok(LocationReport { point: Some(point), .. }) = LocationReport::parse(bytes) {
        fields.add(
            "position",
            format!("{:.5},{:.5}", point.latitude, point.longitude),
            "degrees north and east",
        );
    }
    Ok(check(bytes)?)
}
