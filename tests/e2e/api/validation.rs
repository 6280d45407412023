//! What the gRPC door refuses, and how it says so.

use futures::{StreamExt, stream};
use mcdata_client::sdk::{Api, Config, api::*};
use serde_json::json;
use tonic::{Code, Status, transport::Channel};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::lab::{parties::*, *};

fn field_of(status: Status) -> String {
    assert_eq!(status.code(), Code::InvalidArgument, "{status}");
    let field = Denial::of(&status).unwrap().field;
    assert!(status.message().contains(&field));
    field
}

fn flags(emergency: bool, imminent_peril: bool, alert: bool) -> Option<Indicators> {
    Some(Indicators { emergency, imminent_peril, alert })
}

#[tokio::test]
async fn a_violation_names_its_field() {
    let lab = Setup::embedded().start().await;
    let mut api = lab.api("alice", 1).users();
    type Spoil = fn(&mut Addressing, &mut ShortData);
    let cases: [(&str, Spoil); 20] = [
        ("addressing.target", |to, _| to.target = None),
        ("addressing.target.user", |to, _| to.target = Some(Target::user("http://x"))),
        ("addressing.target.group", |to, _| to.target.as_mut().unwrap().user = "bob".into()),
        ("addressing.target.chosen_members", |to, _| {
            to.target = Some(Target { chosen_members: vec!["bob".into()], ..Target::user("bob") })
        }),
        ("addressing.sender_alias", |to, _| to.sender_alias = "a b:".into()),
        ("addressing.indicators.imminent_peril", |to, _| to.indicators = flags(true, true, false)),
        ("addressing.indicators.alert", |to, _| to.indicators = flags(false, true, true)),
        ("addressing.indicators.imminent_peril", |to, _| {
            *to = Addressing { indicators: flags(false, true, false), ..for_user("bob") }
        }),
        ("addressing.requested_priority", |to, _| to.requested_priority = Some(256)),
        ("addressing.location", |to, _| to.location = Some(Location { latitude: f64::NAN, longitude: 0.0 })),
        ("data.conversation_id", |_, data| data.conversation_id.clear()),
        ("data.message_id", |_, data| data.message_id = "7".into()),
        ("data.in_reply_to", |_, data| data.in_reply_to = "7".into()),
        ("data.report_request", |_, data| data.report_request = 9),
        ("data.destination", |_, data| data.destination = 0),
        ("data.application_id", |_, data| data.application_id = "7".into()),
        ("data.application_id", |_, data| data.set_destination(Destination::Application)),
        ("data.payloads", |_, data| data.payloads.clear()),
        ("data.payloads", |_, data| data.payloads = vec![data.payloads[0].clone(); 256]),
        ("data.payloads[0].content_type", |_, data| data.payloads[0].content_type = 0),
    ];
    for (field, spoil) in cases {
        let (mut addressing, mut data) = (for_group("yard"), ShortData::text("x"));
        spoil(&mut addressing, &mut data);
        assert_eq!(
            field_of(
                api.send(SendRequest { addressing: Some(addressing), data: Some(data), plane: 0 })
                    .await
                    .unwrap_err()
            ),
            field
        );
    }

    let data = ShortData::text("x");
    let report = SendReportRequest {
        to: "bob".into(),
        report: Some(Report::on(&data, Disposition::Unspecified)),
        ..SendReportRequest::default()
    };
    assert_eq!(field_of(api.send_report(report).await.unwrap_err()), "report.disposition");
    let cancel = CancelPriorityRequest {
        target: Some(Target::group("yard")),
        conversation_id: data.conversation_id.clone(),
        indicators: None,
    };
    assert_eq!(field_of(api.cancel_priority(cancel).await.unwrap_err()), "indicators");

    let tunnel = Tunnel { address: "127.0.0.1:9".into(), ..Tunnel::default() };
    for (field, addressing, kind) in [
        ("open.kind", for_user("bob"), None),
        (
            "open.conversation.conversation_id",
            for_user("bob"),
            Some(open::Kind::Conversation(ShortData::default())),
        ),
        ("open.conversation.payloads", for_user("bob"), Some(open::Kind::Conversation(data))),
        ("open.tunnel.address", for_user("bob"), Some(open::Kind::Tunnel(Tunnel::default()))),
        (
            "open.tunnel.time_limit_seconds",
            for_user("bob"),
            Some(open::Kind::Tunnel(Tunnel { time_limit_seconds: 59, ..tunnel.clone() })),
        ),
        ("open.addressing.target.group", for_group("yard"), Some(open::Kind::Tunnel(tunnel))),
    ] {
        let open = SessionRequest {
            kind: Some(session_request::Kind::Open(Open { addressing: Some(addressing), kind })),
        };
        let mut responses = api.session(stream::iter([open])).await.unwrap().into_inner();
        assert_eq!(field_of(responses.message().await.unwrap_err()), field);
    }
}

#[tokio::test]
async fn policy_answers_as_it_does_on_sip() {
    let lab = Setup::embedded().start().await;
    let (_bob, mut api) = (lab.user("bob").await, lab.api("carol", 1).users());
    for (addressing, bytes, code, reason) in [
        (for_user("erin"), 1, Code::NotFound, Refusal::TargetNotLoggedOn),
        (for_group("yard"), 1, Code::FailedPrecondition, Refusal::NotAffiliated),
        (for_user("bob"), 1001, Code::InvalidArgument, Refusal::OverSignallingLimit),
        (
            Addressing { indicators: flags(true, false, false), ..for_user("bob") },
            1,
            Code::PermissionDenied,
            Refusal::MayNotDeclareEmergency,
        ),
    ] {
        let request = SendRequest {
            addressing: Some(addressing),
            data: Some(ShortData::text(&"x".repeat(bytes))),
            plane: Plane::Signalling.into(),
        };
        let status = api.send(request).await.unwrap_err();
        assert_eq!((status.code(), Denial::of(&status).unwrap().reason()), (code, reason));
    }
    let addressing =
        Addressing { sender_alias: "driver".into(), requested_priority: Some(200), ..for_user("bob") };
    let sent = api
        .send(SendRequest { addressing: Some(addressing), data: Some(ShortData::text("x")), plane: 0 })
        .await
        .unwrap()
        .into_inner();
    assert_eq!((&*sent.sender_alias, sent.priority), ("", 0));
}

#[tokio::test]
async fn each_service_needs_its_own_scope_and_only_health_and_reflection_need_none() {
    let lab = Setup::embedded().start().await;
    let expired = lab
        .issuer
        .sign(&json!({"mcdata_id": id("alice"), "scope": "3gpp:mc:data_service mcdata:operator", "exp": 1}))
        .unwrap();
    let strangers =
        ["", "junk", &expired].map(|token| Api::new(&Config::grpc(lab.api_address(1), token)).unwrap());
    for api in strangers.iter().chain([&lab.operator()]) {
        assert_eq!(
            api.users().get_status(GetStatusRequest {}).await.unwrap_err().code(),
            Code::Unauthenticated
        );
    }
    for api in strangers.iter().chain([&lab.api("alice", 1)]) {
        assert_eq!(
            api.operators().list_clients(ListClientsRequest::default()).await.unwrap_err().code(),
            Code::Unauthenticated
        );
    }

    let channel = Channel::from_shared(format!("http://{}", lab.api_address(1))).unwrap().connect_lazy();
    eventually("the API to be healthy", async || {
        let request = HealthCheckRequest { service: "mcdata.v1.McdataService".into() };
        HealthClient::new(channel.clone()).check(request).await.unwrap().into_inner().status()
            == ServingStatus::Serving
    })
    .await;
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut answers = ServerReflectionClient::new(channel)
        .server_reflection_info(stream::iter([request]))
        .await
        .unwrap()
        .into_inner();
    let listed = format!("{:?}", answers.next().await.unwrap().unwrap());
    assert!(
        listed.contains("mcdata.v1.McdataService")
            && listed.contains("mcdata.v1.OperatorService")
            && !listed.contains("internal"),
        "{listed}"
    );
}
