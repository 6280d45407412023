//! Groups whose documents are on a group management server (TS 24.481 6.2.2.2), fetched by XCAP GET.
//!
//! A document is fetched when it is first needed, and revalidated by its ETag once it is older than `maxAge`. The last
//! good copy is also in the store, so that it outlives this process during an outage of the server.

use std::{
    collections::{BTreeSet, HashMap},
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use mcdata_contracts::keys;
use mcdata_platform::{
    Platform,
    store::{Change, Store},
    telemetry::{Counters, may_log_outage},
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::GroupDocument,
};
use mcdata_resources::{GroupManagement, IndexedGroup, Resources, import::read_group_document};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use reqwest::{
    Certificate, Client, StatusCode, Url,
    header::{ACCEPT, ETAG, IF_NONE_MATCH},
    redirect,
};
use tokio::{
    sync::{OnceCell, Semaphore},
    time::{Instant, timeout},
};

const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a request waits for a copy to be revalidated, before the copy is used as it is.
const REVALIDATION_WAIT: Duration = Duration::from_millis(250);
const MAX_DOCUMENT_BYTES: usize = 16 << 20;
const MAX_COPIES: usize = 20_000;
const MAX_FETCHES: usize = 32;
/// Of one request to affiliate. It is above any user's cap.
const MAX_GROUPS_AT_ONCE: usize = 1024;
const STORED_COPY_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
const MEDIA_TYPE: &str = "application/vnd.oma.poc.groups+xml";

#[derive(Debug, thiserror::Error)]
pub enum XcapError {
    #[error("cannot read a file: {0}")]
    File(#[from] io::Error),
    #[error("{0}")]
    Http(#[from] reqwest::Error),
    #[error("the file has no certificate")]
    NoAuthority,
    #[error("the XCAP root is not a URL")]
    Root,
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("the document is larger than {MAX_DOCUMENT_BYTES} bytes")]
    TooLarge,
    #[error("the document cannot be used: {0}")]
    Document(String),
    #[error("no answer came in time")]
    Timeout,
}

/// How this server and the group management server know each other.
pub struct XcapAccess {
    token: Option<PathBuf>,
    authorities: Option<Vec<Certificate>>,
}

impl XcapAccess {
    pub fn new(token: Option<PathBuf>, authorities: Option<&Path>) -> Result<Self, XcapError> {
        let read = |file| match Certificate::from_pem_bundle(&fs::read(file)?)? {
            none if none.is_empty() => Err(XcapError::NoAuthority),
            some => Ok(some),
        };
        Ok(Self { token, authorities: authorities.map(read).transpose()? })
    }

    /// It follows no redirect, which would take the request where the operator has not sent it.
    async fn client(&self) -> Result<Client, XcapError> {
        let builder = Client::builder().redirect(redirect::Policy::none());
        Ok(self
            .authorities
            .clone()
            .into_iter()
            .fold(builder, |builder, own| builder.tls_certs_only(own))
            .build()?)
    }
}

/// `None` for a group that does not exist.
type Found = Result<Option<Arc<IndexedGroup>>, Denial>;
/// By group.
pub(crate) type Documents = HashMap<String, Found>;

struct Copy {
    group: Arc<IndexedGroup>,
    etag: String,
    /// When the server was last asked. `None` for a copy from the store.
    asked_at: Mutex<Option<Instant>>,
}

pub(crate) struct ManagedGroups {
    access: XcapAccess,
    client: OnceCell<Client>,
    store: Store,
    copies: Cache<String, Arc<Copy>>,
    room: Semaphore,
    fetches: Counters<1>,
}

impl ManagedGroups {
    pub(crate) fn new(access: XcapAccess, platform: &Platform) -> Self {
        Self {
            access,
            client: OnceCell::new(),
            store: platform.store.clone(),
            copies: Cache::new(MAX_COPIES),
            room: Semaphore::new(MAX_FETCHES),
            fetches: platform.metrics.counters("group_fetches", "Requests for a group document, by outcome"),
        }
    }

    /// The groups of which this process has a copy.
    pub(crate) fn known(&self) -> impl Iterator<Item = String> {
        self.copies.iter().map(|(id, _)| id)
    }

    /// Leaves out the groups that are not the server's.
    pub(crate) async fn find_each(
        self: &Arc<Self>,
        ids: BTreeSet<String>,
        resources: &Resources,
    ) -> Documents {
        let mut searches = Vec::new();
        for id in ids.into_iter().filter(|id| resources.is_managed(id)).take(MAX_GROUPS_AT_ONCE) {
            searches.push(async move { (id.clone(), self.find(&id, resources).await) });
        }
        join_all(searches).await.into_iter().collect()
    }

    pub(crate) async fn find(self: &Arc<Self>, id: &str, resources: &Resources) -> Found {
        match resources.service.group_management.as_ref().filter(|_| resources.is_managed(id)) {
            Some(server) => Box::pin(self.find_at(server, id)).await,
            None => Ok(None),
        }
    }

    async fn find_at(self: &Arc<Self>, server: &GroupManagement, id: &str) -> Found {
        // Those who ask meanwhile wait for the one fetch. That a group is missing is never remembered.
        let first_copy =
            timeout(FETCH_TIMEOUT, self.copies.get_or_insert_async(id, self.first_copy(server, id)));
        let copy = match first_copy.await.unwrap_or(Err(Some(XcapError::Timeout))) {
            Ok(copy) => copy,
            Err(None) => return Ok(None),
            Err(Some(XcapError::Status(status))) => return Err(Refusal::GroupUnavailable.because(status)),
            Err(Some(_)) => return Err(Refusal::GroupUnavailable.into()),
        };
        let is_stale = {
            let mut asked_at = copy.asked_at.lock();
            let is_stale = asked_at.is_none_or(|at| at.elapsed() >= server.max_age);
            *asked_at = if is_stale { Some(Instant::now()) } else { *asked_at };
            is_stale
        };
        if is_stale {
            let revalidation = tokio::spawn(self.clone().revalidate(server.clone(), id.into(), copy.clone()));
            if let Ok(Ok(latest)) = timeout(REVALIDATION_WAIT, revalidation).await {
                return Ok(latest);
            }
        }
        Ok(Some(copy.group.clone()))
    }

    /// The error is `None` for a group that does not exist.
    async fn first_copy(&self, server: &GroupManagement, id: &str) -> Result<Arc<Copy>, Option<XcapError>> {
        if let Ok(Some(stored)) = self.store.get(&keys::policy::group_document(id)).await
            && let Ok(copy) = read(id, &stored, None)
        {
            return Ok(copy);
        }
        self.fetch(server, id, None).await?.ok_or(None)
    }

    async fn revalidate(
        self: Arc<Self>,
        server: GroupManagement,
        id: String,
        copy: Arc<Copy>,
    ) -> Option<Arc<IndexedGroup>> {
        let latest = self.fetch(&server, &id, Some(&copy)).await.unwrap_or(Some(copy));
        match &latest {
            Some(latest) => self.copies.insert(id, latest.clone()),
            None => {
                // If this fails, the stored copy is revalidated in its turn.
                let _ = self.store.update(&keys::policy::group_document(&id), |_| (Change::Delete, ())).await;
                self.copies.remove(&id);
            }
        }
        latest.map(|latest| latest.group.clone())
    }

    async fn fetch(
        &self,
        server: &GroupManagement,
        id: &str,
        known: Option<&Arc<Copy>>,
    ) -> Result<Option<Arc<Copy>>, XcapError> {
        let outcome =
            timeout(FETCH_TIMEOUT, self.get(server, id, known)).await.unwrap_or(Err(XcapError::Timeout));
        let label = match (&outcome, known) {
            (Ok(Some(copy)), Some(known)) if Arc::ptr_eq(copy, known) => "unchanged",
            (Ok(Some(_)), _) => "fetched",
            (Ok(None), _) => "missing",
            (Err(error), _) => {
                if may_log_outage() {
                    tracing::warn!(group = id, %error, has_copy = known.is_some(), "could not get a group document");
                }
                "failed"
            }
        };
        self.fetches.get_or_create(&[("outcome", label)]).inc();
        outcome
    }

    async fn get(
        &self,
        server: &GroupManagement,
        id: &str,
        known: Option<&Arc<Copy>>,
    ) -> Result<Option<Arc<Copy>>, XcapError> {
        let _place = self.room.acquire().await;
        let mut url: Url = server.root.parse().map_err(|_| XcapError::Root)?;
        let path = ["org.openmobilealliance.groups", "global", "byGroupID", id];
        url.path_segments_mut().map_err(|()| XcapError::Root)?.pop_if_empty().extend(path);
        let mut request =
            self.client.get_or_try_init(|| self.access.client()).await?.get(url).header(ACCEPT, MEDIA_TYPE);
        if let Some(file) = &self.access.token {
            request = request
                .bearer_auth(tokio::fs::read_to_string(file).await?.trim_start_matches('\u{feff}').trim());
        }
        if let Some(known) = known.filter(|known| !known.etag.is_empty()) {
            request = request.header(IF_NONE_MATCH, &known.etag);
        }
        let mut response = request.send().await?;
        match (response.status(), known) {
            (StatusCode::OK, _) => {}
            (StatusCode::NOT_MODIFIED, Some(known)) => return Ok(Some(known.clone())),
            (StatusCode::NOT_FOUND, _) => return Ok(None),
            (status, _) => return Err(XcapError::Status(status)),
        }
        let etag =
            response.headers().get(ETAG).and_then(|etag| etag.to_str().ok()).unwrap_or_default().into();
        let mut xml = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            xml.extend_from_slice(&chunk);
            if xml.len() > MAX_DOCUMENT_BYTES {
                return Err(XcapError::TooLarge);
            }
        }
        let document = GroupDocument { xml: xml.into(), etag };
        let copy = read(id, &document, Some(Instant::now()))?;
        // A failure shows in the store's readiness check.
        let _ = self.store.put(&keys::policy::group_document(id), &document, STORED_COPY_LIFETIME).await;
        Ok(Some(copy))
    }
}

fn read(id: &str, document: &GroupDocument, asked_at: Option<Instant>) -> Result<Arc<Copy>, XcapError> {
    let group =
        read_group_document(id, &document.xml).map_err(|problem| XcapError::Document(problem.to_string()))?;
    Ok(Arc::new(Copy {
        group: Arc::new(group.into()),
        etag: document.etag.clone(),
        asked_at: asked_at.into(),
    }))
}
