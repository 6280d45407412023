//! `location-info` (TS 24.282 annex D.4): where a client says it is.

use super::{DECLARATION, XmlError, named, optional, parse};
use crate::Point;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LocationReport {
    pub emergency: bool,
    /// `None` when the report has only a cell, or encrypted coordinates.
    pub point: Option<Point>,
}

impl LocationReport {
    pub fn parse(bytes: &[u8]) -> Result<Self, XmlError> {
        let document = parse(bytes, "location-info")?;
        let root = document.root();
        let emergency =
            named(root, "Report").any(|report| report.attribute("ReportType") == Some("Emergency"));
        let Some(coordinate) = named(root, "CurrentCoordinate").next() else {
            return Ok(Self { emergency, point: None });
        };
        let read = |name| match optional::<u32>(coordinate, name) {
            Err(XmlError::Encrypted(_)) => Ok(None),
            other => other,
        };
        let point = read("latitude")?.zip(read("longitude")?).map(|(latitude, longitude)| {
            Point::from_coded(latitude, longitude).ok_or(XmlError::Value("CurrentCoordinate"))
        });
        Ok(Self { emergency, point: point.transpose()? })
    }

    pub fn encode(&self) -> String {
        let report_type = if self.emergency { "Emergency" } else { "NonEmergency" };
        let coordinate = self.point.map(Point::coded).map_or_else(String::new, |(latitude, longitude)| {
            format!(
                "<CurrentCoordinate><longitude type=\"Normal\"><threebytes>{longitude}</threebytes></longitude>\
                 <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude></CurrentCoordinate>"
            )
        });
        format!(
            "{DECLARATION}<location-info xmlns=\"urn:3gpp:ns:mcdataLocationInfo:1.0\">\
             <Report ReportType=\"{report_type}\"><CurrentLocation>{coordinate}</CurrentLocation></Report>\
             </location-info>"
        )
    }
}
