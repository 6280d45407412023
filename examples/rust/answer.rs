use mcdata_client::sdk::{Client, Config, Error, Event, api::*};

/// Reads each message back to its sender.
pub(crate) async fn answer(url: String, token: String) -> Result<(), Error> {
    let client = Client::connect(Config::grpc(url, token)).await?;
    let mut inbox = client.listen().await?;
    loop {
        let Event::Message(message) = inbox.next().await? else { continue };
        client.mark_read(&message).await?;
        let reply = ShortData {
            conversation_id: message.data.conversation_id.clone(),
            in_reply_to: message.data.message_id.clone(),
            ..ShortData::text(&format!("Understood: {}", message.text()))
        };
        client.send(&Addressing::to(Target::user(message.origin.sender)), &reply).await?;
    }
}
