//! The server's domain, PSI and size limit, as policy last described them.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::DescribeResponse,
};

/// The latest description of the server. There is none until policy has first answered.
#[derive(Default)]
pub(crate) struct Settings(ArcSwapOption<DescribeResponse>);

impl Settings {
    pub(crate) fn get(&self) -> Option<Arc<DescribeResponse>> {
        self.0.load_full()
    }

    /// Refuses a request that comes before the first description.
    pub(crate) fn require(&self) -> Result<Arc<DescribeResponse>, Denial> {
        self.get().ok_or_else(|| Refusal::Unavailable.because("this server is starting"))
    }

    pub(crate) fn set(&self, description: DescribeResponse) {
        self.0.store(Some(Arc::new(description)));
    }
}
