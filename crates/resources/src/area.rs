use mcdata_wire::Point;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kinds::{Faults, schema};

const EARTH_RADIUS_METRES: f64 = 6_371_008.8;
const MAX_CORNERS: usize = 10_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase", deny_unknown_fields)]
pub enum Area {
    Circle {
        #[schemars(with = "schema::Point")]
        centre: Point,
        radius_metres: f64,
    },
    /// The corners, in order. Edges are straight in latitude and longitude, and it may cross the antimeridian.
    Polygon(#[schemars(with = "Vec<schema::Point>", length(min = 3, max = MAX_CORNERS))] Vec<Point>),
}

impl Area {
    pub fn contains(&self, point: Point) -> bool {
        match self {
            Self::Circle { centre, radius_metres } => distance_metres(*centre, point) <= *radius_metres,
            Self::Polygon(corners) => polygon_contains(corners, point),
        }
    }

    pub(crate) fn validate(&self, field: &str, faults: &mut Faults) {
        let on_earth = "latitude is from -90 to 90, and longitude from -180 to 180";
        match self {
            Self::Circle { centre, radius_metres } => {
                faults.require(centre.is_valid(), format!("{field}.circle.centre"), on_earth);
                faults.require(
                    *radius_metres > 0.0,
                    format!("{field}.circle.radiusMetres"),
                    "must be above 0",
                );
            }
            Self::Polygon(corners) => {
                faults.within(
                    corners.len(),
                    3..=MAX_CORNERS,
                    format!("{field}.polygon"),
                    "the number of corners ",
                );
                for (index, corner) in corners.iter().enumerate() {
                    faults.require(corner.is_valid(), format!("{field}.polygon[{index}]"), on_earth);
                }
            }
        }
    }
}

fn distance_metres(from: Point, to: Point) -> f64 {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let narrowing = from.latitude.to_radians().cos() * to.latitude.to_radians().cos();
    let chord = haversine(to.latitude - from.latitude) + narrowing * haversine(to.longitude - from.longitude);
    2.0 * EARTH_RADIUS_METRES * chord.sqrt().min(1.0).asin()
}

/// Counts the edges that a ray to the east crosses.
fn polygon_contains(corners: &[Point], point: Point) -> bool {
    let Some(origin) = corners.first() else { return false };
    let east = |place: &Point| (place.longitude - origin.longitude + 540.0).rem_euclid(360.0) - 180.0;
    let crosses = |(from, to): &(&Point, &Point)| {
        let along = (point.latitude - from.latitude) / (to.latitude - from.latitude);
        (from.latitude > point.latitude) != (to.latitude > point.latitude)
            && east(&point) < east(from) + along * (east(to) - east(from))
    };
    corners.iter().zip(corners.iter().cycle().skip(1)).filter(crosses).count() % 2 == 1
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at((latitude, longitude): (f64, f64)) -> Point {
        Point { latitude, longitude }
    }

    #[test]
    fn a_circle_is_measured_on_the_sphere() {
        // At 60 degrees north, a degree of longitude is 55.6 km and one of latitude 111.2 km.
        let circle = Area::Circle { centre: at((60.0, 179.5)), radius_metres: 56_000.0 };
        assert!(circle.contains(at((60.0, -179.5))));
        assert!(!circle.contains(at((60.0, -179.48))));
        assert!(!circle.contains(at((60.51, 179.5))));
    }

    #[test]
    fn a_polygon_may_be_concave_and_cross_the_antimeridian() {
        let notched = Area::Polygon(
            [(0.0, 178.0), (0.0, -178.0), (4.0, -178.0), (1.0, 180.0), (4.0, 178.0)].map(at).into(),
        );
        for (point, inside) in
            [((0.5, 180.0), true), ((2.0, -178.5), true), ((3.0, 180.0), false), ((0.5, 0.0), false)]
        {
            assert_eq!(notched.contains(at(point)), inside, "{point:?}");
        }
    }
}
