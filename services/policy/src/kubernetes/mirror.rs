//! A copy of a namespace's resources, kept up to date by one watch for each kind.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use futures::{Stream, StreamExt, stream};
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject},
    runtime::{
        WatchStreamExt,
        watcher::{self, Event},
    },
};
use mcdata_resources::{API_GROUP, API_VERSION, Object, ResourceKind, VERSION};
use strum::VariantArray;

/// A watch that has silently died is noticed after this long.
const WATCH_SECONDS: u32 = 60;

pub(super) fn api(client: &Client, namespace: &str, kind: ResourceKind) -> Api<DynamicObject> {
    let resource = ApiResource {
        group: API_GROUP.into(),
        version: VERSION.into(),
        api_version: API_VERSION.into(),
        kind: kind.name().into(),
        plural: kind.plural().into(),
    };
    Api::namespaced_with(client.clone(), namespace, &resource)
}

/// Never ends: after an error, a watch waits and goes on.
pub(super) fn watch_all(
    client: &Client,
    namespace: &str,
) -> impl Stream<Item = (ResourceKind, watcher::Result<Event<DynamicObject>>)> + use<> {
    stream::select_all(ResourceKind::VARIANTS.iter().map(|&kind| {
        let config = watcher::Config::default().timeout(WATCH_SECONDS);
        let events = watcher::watcher(api(client, namespace, kind), config).default_backoff();
        events.map(move |event| (kind, event)).boxed()
    }))
}

pub(super) struct Stored {
    pub(super) object: Object,
    pub(super) resource_version: Option<String>,
}

type ByName = BTreeMap<String, Arc<Stored>>;

#[derive(Default)]
pub(super) struct Mirror {
    listed: HashMap<ResourceKind, ByName>,
    /// Kept aside until it is whole, so that listing again never makes a resource seem deleted.
    listing: HashMap<ResourceKind, ByName>,
}

impl Mirror {
    /// Returns whether [`Mirror::snapshot`] may have changed.
    pub(super) fn apply(&mut self, kind: ResourceKind, event: Event<DynamicObject>) -> bool {
        let is_visible = !matches!(event, Event::Init | Event::InitApply(_));
        match event {
            Event::Init => drop(self.listing.remove(&kind)),
            Event::InitApply(object) => insert(self.listing.entry(kind).or_default(), kind, object),
            Event::InitDone => drop(self.listed.insert(kind, self.listing.remove(&kind).unwrap_or_default())),
            Event::Apply(object) => insert(self.listed.entry(kind).or_default(), kind, object),
            Event::Delete(object) => {
                self.listed.entry(kind).or_default().remove(&object.metadata.name.unwrap_or_default());
            }
        }
        is_visible
    }

    /// Returns whether that is news.
    pub(super) fn do_without(&mut self, kind: ResourceKind) -> bool {
        self.listed.insert(kind, ByName::new()).is_none_or(|before| !before.is_empty())
    }

    /// `None` until every kind has been listed: groups without their policies would allow too much.
    pub(super) fn snapshot(&self) -> Option<Vec<Arc<Stored>>> {
        (self.listed.len() == ResourceKind::VARIANTS.len())
            .then(|| self.listed.values().flat_map(ByName::values).cloned().collect())
    }
}

fn insert(objects: &mut ByName, kind: ResourceKind, DynamicObject { metadata, mut data, .. }: DynamicObject) {
    let mut take = |field| data.get_mut(field).map(serde_json::Value::take).unwrap_or_default();
    let object = Object {
        kind,
        name: metadata.name.unwrap_or_default(),
        uid: metadata.uid.unwrap_or_default(),
        created: metadata.creation_timestamp.map_or(0, |time| time.0.as_second()),
        generation: metadata.generation.unwrap_or_default(),
        spec: take("spec"),
        status: serde_json::from_value(take("status")).unwrap_or_default(),
    };
    objects.insert(
        object.name.clone(),
        Arc::new(Stored { object, resource_version: metadata.resource_version }),
    );
}
