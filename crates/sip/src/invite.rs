//! Sending an INVITE: its transaction, its CANCEL and its ACKs (RFC 3261 9.1, 13.2.2, 17.1.1).

use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    Dialog, Draft, Flow, Method, Reason, RequestError, Response,
    flow::{ClientTransaction, new_branch},
    sent_invites::Acknowledgement,
    transaction::LIFETIME,
};

/// Keeps an INVITE in its flow's table. Once it is dropped, responses are expected for one more lifetime.
struct Sent<'a>(&'a Flow, &'a str);

impl Drop for Sent<'_> {
    fn drop(&mut self) {
        self.0.routes().0.lock().sent_invites.finish(self.1, Instant::now());
    }
}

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
        self.routes().0.lock().sent_invites.start(&branch, dialog.clone());
        let _sent = Sent(self, &branch);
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
        if response.status.is_success() {
            dialog.confirm(&response);
        }
        let ack = self.routes().0.lock().sent_invites.acknowledge(&response);
        // Or it would swallow a response that is repeated just after the ACK.
        drop(transaction);
        ack.iter().for_each(|ack| self.send_ack(ack));
        Ok(response)
    }

    /// Passes a response to its transaction. A final response to an INVITE that no one waits for is acknowledged,
    /// and a call that it sets up is ended (RFC 3261 13.2.2.4).
    pub(crate) fn on_response(&self, response: Response) {
        let Some(ack) = self.routes().on_response(response) else { return };
        self.send_ack(&ack);
        if let Some(mut unwanted) = ack.new_dialog {
            let reason = Reason::new(200, "the call is no longer on offer").header_value();
            tokio::spawn(self.request(&unwanted.request(Method::Bye).header("Reason", reason)));
        }
    }

    fn send_ack(&self, Acknowledgement { draft, branch, .. }: &Acknowledgement) {
        self.send(draft.encode(self.id.transport, self.local_address(), branch), true);
    }
}
