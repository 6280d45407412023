//! A place on the earth, and its 24-bit coding in 3GPP TS 23.032 6.1.

use std::fmt;

use serde::{Deserialize, Serialize};

const HALF_RANGE: f64 = (1 << 23) as f64;
const SIGN_BIT: u32 = 1 << 23;

/// Degrees north and east, on WGS 84.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Point {
    pub latitude: f64,
    pub longitude: f64,
}

impl Point {
    /// `None` when a value needs more than 24 bits.
    pub fn from_coded(latitude: u32, longitude: u32) -> Option<Self> {
        if (latitude | longitude) >> 24 != 0 {
            return None;
        }
        let magnitude = f64::from(latitude & !SIGN_BIT) * 90.0 / HALF_RANGE;
        let signed_longitude = (longitude << 8).cast_signed() >> 8;
        Some(Self {
            latitude: if latitude & SIGN_BIT == 0 { magnitude } else { -magnitude },
            longitude: f64::from(signed_longitude) * 180.0 / HALF_RANGE,
        })
    }

    /// Latitude, then longitude.
    pub fn coded(self) -> (u32, u32) {
        let magnitude = ((self.latitude.abs() * HALF_RANGE / 90.0) as u32).min(SIGN_BIT - 1);
        let longitude = (self.longitude * HALF_RANGE / 180.0).floor() as i32;
        (magnitude | if self.latitude < 0.0 { SIGN_BIT } else { 0 }, longitude.cast_unsigned() & 0xFF_FFFF)
    }

    pub fn is_valid(self) -> bool {
        self.latitude.abs() <= 90.0 && self.longitude.abs() <= 180.0
    }
}

/// Shows no coordinates, so that a location cannot reach a log.
impl fmt::Debug for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Point(..)")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn south_is_a_sign_bit_and_west_is_twos_complement() {
        let point = Point::from_coded(0xC0_0000, 0xC0_0000).unwrap();
        assert_eq!((point.latitude, point.longitude), (-45.0, -90.0));
        assert!(Point::from_coded(1 << 24, 0).is_none());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn coding_loses_at_most_one_step(latitude in -90.0..=90.0, longitude in -180.0..180.0) {
            let (coded_latitude, coded_longitude) = Point { latitude, longitude }.coded();
            let point = Point::from_coded(coded_latitude, coded_longitude).unwrap();
            prop_assert!((point.latitude - latitude).abs() < 1.1e-5);
            prop_assert!((point.longitude - longitude).abs() < 2.2e-5);
        }
    }
}
