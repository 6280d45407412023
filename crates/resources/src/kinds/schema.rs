//! Stand-ins that give a schema to the types of `mcdata_wire`.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::json;

macro_rules! stand_in {
    ($name:ident, $schema:tt) => {
        pub(crate) enum $name {}

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

stand_in!(Identity, {"type": "string", "minLength": 1});

stand_in!(Duration, {"type": "string", "pattern": "^ *[0-9]"});

stand_in!(ContentType, {
    "type": "string",
    "enum": (0..=u8::MAX).filter_map(mcdata_wire::binary::ContentType::from_repr).collect::<Vec<_>>(),
});

stand_in!(Point, {
    "type": "object",
    "required": ["latitude", "longitude"],
    "properties": {"latitude": degrees(90), "longitude": degrees(180)},
});

fn degrees(limit: i32) -> serde_json::Value {
    json!({"type": "number", "minimum": -limit, "maximum": limit})
}
