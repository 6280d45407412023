//! What was said to a member that has since lost its call. The speakers have had their 200, so it goes to fanout.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::Post;
use mcdata_model::{Caller, Client, Envelope, Grant, Indicators, Letter, Proposal, Timestamp};
use mcdata_platform::retry;
use mcdata_proto::internal::MediaPlane;
use tokio::time::timeout;

use super::SdsSession;
use crate::content::OutboundMessage;

/// How long one message waits for the bus. It and the rest are then given up.
const BUS_TIMEOUT: Duration = Duration::from_secs(60);

impl SdsSession {
    /// A message of this session, as one on the media plane that needs no session.
    pub(super) fn as_standalone(&self, sender: &Caller, proposal: Proposal, grant: &Grant) -> Letter {
        let key_management = self.session.particulars.key_management.clone();
        let plane = MediaPlane { plain: self.plain, key_management, ..MediaPlane::default() };
        let letter = proposal.on_media_plane(plane).into_letter(sender, grant, Timestamp::now());
        // It keeps its rank. Its indicators would declare the group's emergency anew, which may have ended by then.
        let indicators = if letter.group.is_some() { Indicators::default() } else { letter.indicators };
        Letter { indicators, for_peer: false, ..letter }
    }

    pub(super) async fn post_backlog(&self, client: &Client, backlog: Vec<Arc<OutboundMessage>>) {
        for letter in backlog.iter().filter_map(|message| message.standalone.clone()) {
            let envelope = Envelope::new(letter.dated(Timestamp::now()), vec![client.clone().into()]);
            let post = || self.media.bus.post(&envelope, self.session.span.traceparent());
            if timeout(BUS_TIMEOUT, retry("keep a session's message", post)).await.is_err() {
                let user = client.user.as_str();
                return tracing::error!(user, "gave up the messages of a member that has lost its call");
            }
        }
    }
}
