//! Sending an INVITE: its transaction, its CANCEL and its ACK (RFC 3261 9.1, 13.2.2, 17.1.1).

use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    Dialog, Draft, Flow, Method, RequestError, Response,
    flow::{ClientTransaction, new_branch},
    transaction::LIFETIME,
};

impl Flow {
    /// Resolves to the final response, which it has acknowledged; a success also confirms `dialog`. Once the
    /// peer is ringing, only `cancel` bounds the wait. A success may cross the CANCEL, and is still returned.
    pub(crate) async fn invite(
        &self,
        dialog: &mut Dialog,
        draft: &Draft,
        cancel: &CancellationToken,
    ) -> Result<Response, RequestError> {
        let branch = new_branch();
        let mut transaction = ClientTransaction::start(self, draft, branch.clone());
        // A CANCEL must wait for this first response, or it could overtake the INVITE.
        let mut response = transaction.next_response().await?;
        if !response.status.is_final() {
            response = match cancel.run_until_cancelled(transaction.final_response()).await {
                Some(outcome) => outcome?,
                None => {
                    let mut cancellation =
                        ClientTransaction::start(self, &dialog.draft(Method::Cancel), branch.clone());
                    let finish = async {
                        tokio::select! {
                            outcome = transaction.final_response() => outcome,
                            _ = cancellation.final_response() => transaction.final_response().await,
                        }
                    };
                    timeout(LIFETIME, finish).await.map_err(|_| RequestError::Timeout)??
                }
            };
        }
        let (ack, ack_branch) = if response.status.is_success() {
            dialog.confirm(&response);
            (dialog.draft(Method::Ack), new_branch())
        } else {
            (
                Dialog { remote_tag: response.tag_of("To"), ..dialog.clone() }.draft(Method::Ack),
                branch.clone(),
            )
        };
        let ack = ack.encode(self.id.transport, self.local_address(), &ack_branch);
        self.routes().remember_ack(&branch, ack.clone(), Instant::now());
        // Or it would swallow a response that is repeated just after the ACK.
        drop(transaction);
        self.send(ack, true);
        Ok(response)
    }
}
