//! The operator's service.

use mcdata_client::sdk::{SessionEvent, api::*};
use tonic::Code;

use crate::lab::{parties::*, *};

scenarios!(an_operator_sees_what_the_system_holds_and_can_end_it);

async fn an_operator_sees_what_the_system_holds_and_can_end_it(setup: Setup) {
    let lab = setup.start().await;
    let mut api = lab.operator().operators();
    let (alice, mut bob) = (
        lab.party("alice", Door::Sip).await.in_yard().await,
        lab.party("bob", Door::Grpc).await.in_yard().await,
    );
    bob.client.activate(&["driver".into()], false).await.unwrap();
    let [carol] = lab.yard(["carol"]).await;
    carol.disconnect().await;
    alice
        .client
        .send(
            &Addressing { indicators: Some(Indicators::EMERGENCY), ..for_group("yard") },
            &ShortData::text("Stop"),
        )
        .await
        .unwrap();
    bob.message().await;

    let first = api
        .list_clients(ListClientsRequest { page_size: 2, ..ListClientsRequest::default() })
        .await
        .unwrap()
        .into_inner();
    let rest = api
        .list_clients(ListClientsRequest {
            page_token: first.next_page_token,
            ..ListClientsRequest::default()
        })
        .await
        .unwrap()
        .into_inner();
    let clients: Vec<_> = first
        .clients
        .iter()
        .chain(&rest.clients)
        .map(|client| (id(&client.user), client.door(), client.groups.len(), client.aliases.len()))
        .collect();
    assert_eq!(
        (clients, &*rest.next_page_token),
        (
            vec![
                (id("alice"), Door::Sip, 1, 0),
                (id("bob"), Door::Grpc, 1, 1),
                (id("carol"), Door::Sip, 1, 0)
            ],
            ""
        )
    );
    assert_eq!(
        api.list_affiliations(ListAffiliationsRequest { group: "yard".into() })
            .await
            .unwrap()
            .into_inner()
            .clients
            .len(),
        3
    );
    let aliases =
        api.list_alias_holders(ListAliasHoldersRequest::default()).await.unwrap().into_inner().aliases;
    assert_eq!((id(&aliases[0].alias), id(&aliases[0].holders[0].user)), (id("driver"), id("bob")));
    eventually("the mailbox and the emergency to be listed", async || {
        let mailboxes =
            api.list_mailboxes(ListMailboxesRequest::default()).await.unwrap().into_inner().mailboxes;
        let groups = api.list_emergencies(ListEmergenciesRequest {}).await.unwrap().into_inner().groups;
        mailboxes.iter().any(|mailbox| (id(&mailbox.user), mailbox.waiting) == (id("carol"), 1))
            && groups
                == [GroupEmergency {
                    group: id("yard").into(),
                    emergency_by: id("alice").into(),
                    ..GroupEmergency::default()
                }]
    })
    .await;

    let addressing = for_user("bob");
    let (caller, callee) = tokio::join!(alice.client.open_session(&addressing), bob.join());
    let sessions = api.list_sessions(ListSessionsRequest::default()).await.unwrap().into_inner().sessions;
    assert_eq!(
        (sessions.len(), &*sessions[0].kind, &sessions[0].session_id),
        (1, "conversation", &callee.established.session_id)
    );
    api.release_session(ReleaseSessionRequest { session_id: sessions[0].session_id.clone() }).await.unwrap();
    for session in [caller.unwrap(), callee] {
        assert!(
            matches!(next_in(&session).await, SessionEvent::Ended(hangup) if hangup.text.contains("operator"))
        );
    }
    assert_eq!(
        api.release_session(ReleaseSessionRequest { session_id: "gone".into() }).await.unwrap_err().code(),
        Code::NotFound
    );

    assert_eq!(
        api.force_log_off(ForceLogOffRequest { user: "bob".into(), client_id: String::new() })
            .await
            .unwrap()
            .into_inner()
            .clients,
        1
    );
    let end = loop {
        if let Err(error) = soon("the end of the stream", bob.inbox.next()).await {
            break error;
        }
    };
    assert_eq!(end.refusal(), Some(Refusal::NotLoggedOn));
    eventually("the alias to be free", async || {
        api.list_alias_holders(ListAliasHoldersRequest::default())
            .await
            .unwrap()
            .into_inner()
            .aliases
            .is_empty()
    })
    .await;
}
