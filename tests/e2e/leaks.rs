//! Nothing is left of a session, however it ends.

use futures::future::join_all;
use mcdata_client::{Handset, Target, TunnelAnswer};
use mcdata_sip::Status;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::lab::*;

scenarios![a_thousand_sessions_leave_nothing_behind];

const PAIRS: usize = 10;
const WAYS: usize = 10;
const ROUNDS: usize = 10;
/// Services connect to each other on first use, and stay connected. One way that leaked would leave 100.
const LAZY_CONNECTIONS: f64 = 80.0;

/// Sessions, legs, MSRP connections, tasks and open files, over all processes.
async fn census(lab: &Lab) -> [f64; 5] {
    [
        lab.metric("mcdata_sessions{").await,
        lab.metric("mcdata_session_legs ").await,
        lab.metric("mcdata_msrp_connections ").await,
        lab.metric("mcdata_tasks ").await,
        lab.processes.iter().map(Process::open_files).sum::<usize>() as f64,
    ]
}

async fn open_and_drop(lab: &Lab, way: usize, [mut caller, mut callee]: [Handset; 2]) -> [Handset; 2] {
    let name = callee.config().user.short_name().to_owned();
    let (request, answer) = (call(&name), TunnelAnswer::default());
    match way {
        0 | 1 => {
            let (one, [other]) = session(&caller, &request, [&callee]).await;
            let [leaving, left] = if way == 0 { [one, other] } else { [other, one] };
            leaving.say("bye").await;
            drop(leaving);
            left.event().await;
            left.ended().await;
        }
        2 => {
            let (_lost, [left]) = session(&caller, &request, [&callee]).await;
            caller = lab.log_on(caller.disconnect().await).await;
            left.ended().await;
        }
        3 => {
            let ringing = tokio::select! {
                _ = caller.open_session(&request) => panic!("no one has answered"),
                ringing = invited(&callee) => ringing,
            };
            soon("the CANCEL", ringing.withdrawn()).await;
        }
        4 => {
            let refuse = async { invited(&callee).await.refuse(Status::DECLINE, "", None) };
            assert_eq!(outcome(tokio::join!(caller.open_tunnel(&request), refuse).0), "603");
        }
        5 => assert_eq!(outcome(caller.open_session(&call_alias("signaller")).await), "480"),
        6 => {
            transfer(&caller, &to(&name, "whole")).await.unwrap();
            callee.hears("whole").await;
        }
        7 => assert_eq!(outcome(transfer(&caller, &bulk(Target::User(id(&name)), 20_000)).await), "403"),
        8 => {
            let (leaving, left) = tunnel(&caller, &request, &callee, &answer).await;
            leaving.hang_up().await;
            soon("the end", left.ended()).await;
        }
        _ => {
            let (left, _lost) = tunnel(&caller, &request, &callee, &answer).await;
            callee = lab.log_on(callee.disconnect().await).await;
            soon("the end", left.ended()).await;
        }
    }
    [caller, callee]
}

async fn a_thousand_sessions_leave_nothing_behind(setup: Setup) {
    let lab = setup.service(json!({"maxSdsBytes": 100, "huntTimeout": "100ms"})).start().await;
    let silent = lab.user("silent").await;
    silent.activate(&[id("signaller")], false).await.unwrap();
    let mut pairs = Vec::new();
    for number in 0..PAIRS {
        pairs.push(lab.users([&format!("caller{number}"), &format!("callee{number}")]).await);
    }
    let before = census(&lab).await;
    assert!(before[3] > 0.0, "tasks are not counted");

    let work = join_all((0..).zip(pairs).map(async |(first, mut pair)| {
        for way in first..first + WAYS * ROUNDS {
            pair = open_and_drop(&lab, way % WAYS, pair).await;
        }
        pair
    }));
    let let_it_ring = async {
        let mut ringing = Vec::new();
        while let Some(invitation) = silent.invitation().await {
            ringing.push(invitation);
        }
    };
    let _still_logged_on = tokio::select! {
        pairs = work => pairs,
        () = let_it_ring => panic!("a connection closed"),
    };
    assert_eq!(lab.metric("mcdata_sessions_started_total").await, 1000.0);

    let (most, deadline) = (
        [0.0, 0.0, 0.0, before[3] + LAZY_CONNECTIONS, before[4] + LAZY_CONNECTIONS],
        Instant::now() + PATIENCE,
    );
    loop {
        // The gauges are set once a second.
        sleep(std::time::Duration::from_secs(1)).await;
        let after = census(&lab).await;
        println!("{before:?} before, {after:?} after");
        if after.iter().zip(most).all(|(count, most)| *count <= most) {
            return;
        }
        assert!(Instant::now() < deadline, "something is left");
    }
}
