//! The history, through the API.

use mcdata_client::sdk::api::*;
use mcdata_sip::Status;
use serde_json::json;
use tonic::Code;

use crate::lab::{parties::*, *};

scenarios!(the_history_is_paged_filtered_and_shown_only_to_those_who_may_see_it);

async fn the_history_is_paged_filtered_and_shown_only_to_those_who_may_see_it(setup: Setup) {
    let lab = setup.service(json!({"messageLifetime": "4s"})).start().await;
    let (bob, mut carol) = (
        lab.party("bob", Door::Grpc).await.in_yard().await,
        lab.party("carol", Door::Grpc).await.in_yard().await,
    );
    let [refuser, absent] = lab.yard(["alice", "dave"]).await;
    refuser.answer_by_itself(false);
    absent.disconnect().await;
    let to_group = with_reports(ShortData::text("to all"));
    bob.client.send(&for_group("yard"), &to_group).await.unwrap();
    refuser.next().await.answer(Status(403));
    let message = carol.message().await;
    carol.client.mark_read(&message).await.unwrap();
    let conversation = uuid::Uuid::new_v4().to_string();
    let mut all = vec![to_group.message_id.clone()];
    for _ in 0..5 {
        let data =
            ShortData { conversation_id: conversation.clone(), ..with_reports(ShortData::text("to one")) };
        bob.client.send(&for_user("carol"), &data).await.unwrap();
        carol.message().await;
        all.insert(0, data.message_id);
    }

    let list = async |name: &str, mut request: ListHistoryRequest| {
        let mut entries = Vec::new();
        loop {
            let page = lab
                .api(name, 1)
                .users()
                .list_history(ListHistoryRequest { page_size: 2, ..request.clone() })
                .await
                .map_err(|status| status.code())?
                .into_inner();
            assert!(page.entries.len() <= 2);
            entries.extend(page.entries);
            if page.next_page_token.is_empty() {
                return Ok::<_, Code>(entries);
            }
            request.page_token = page.next_page_token;
        }
    };
    let ids = async |name, request| {
        list(name, request)
            .await
            .map(|entries| entries.into_iter().map(|entry| entry.message_id).collect::<Vec<_>>())
    };
    let any = ListHistoryRequest::default;
    let of_group = || ListHistoryRequest { group: "yard".into(), ..any() };
    eventually("each member's state", async || {
        let states: Vec<_> = list("bob", of_group()).await.unwrap()[0]
            .recipients
            .iter()
            .map(RecipientHistory::state)
            .collect();
        states == [RecipientState::Refused, RecipientState::Read, RecipientState::Expired]
    })
    .await;

    let entries = list("bob", any()).await.unwrap();
    assert_eq!(ids("bob", any()).await.unwrap(), all);
    assert_eq!(ids("alice", any()).await.unwrap(), all);
    assert_eq!(ids("alice", of_group()).await.unwrap(), all[5..]);
    assert_eq!(
        ids("bob", ListHistoryRequest { conversation_id: conversation.to_uppercase(), ..any() })
            .await
            .unwrap(),
        all[..5]
    );
    assert_eq!(
        ids("alice", ListHistoryRequest { message_id: all[2].clone(), ..any() }).await.unwrap(),
        all[2..3]
    );
    assert_eq!(
        ids(
            "bob",
            ListHistoryRequest { since: entries[3].accepted_at, until: entries[1].accepted_at, ..any() }
        )
        .await
        .unwrap(),
        all[1..4]
    );
    assert_eq!(ids("carol", of_group()).await, Ok(Vec::new()));
    assert_eq!(
        ids("carol", ListHistoryRequest { sender: "bob".into(), ..any() }).await,
        Err(Code::PermissionDenied)
    );
    assert_eq!(
        ids("bob", ListHistoryRequest { page_token: "x".into(), ..any() }).await,
        Err(Code::InvalidArgument)
    );
}
