//! Nothing is left of a session, however it ends.

use std::time::Duration;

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
/// For the tasks and sockets of a request in flight, such as a heartbeat. One way that leaked would leave 90.
const SLACK: f64 = 20.0;
/// The gauges are set once a second.
const CENSUS_INTERVAL: Duration = Duration::from_millis(1100);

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

/// Each pair goes through every way, `rounds` times.
async fn churn(lab: &Lab, pairs: Vec<[Handset; 2]>, rounds: usize) -> Vec<[Handset; 2]> {
    join_all((0..).zip(pairs).map(async |(first, mut pair)| {
        for way in first..first + WAYS * rounds {
            pair = open_and_drop(lab, way % WAYS, pair).await;
        }
        pair
    }))
    .await
}

/// The first census in which no count is above `most`.
async fn settles_within(lab: &Lab, most: [f64; 5]) -> [f64; 5] {
    let deadline = Instant::now() + PATIENCE;
    loop {
        sleep(CENSUS_INTERVAL).await;
        let counts = census(lab).await;
        if counts.iter().zip(most).all(|(count, most)| *count <= most) {
            return counts;
        }
        assert!(Instant::now() < deadline, "{counts:?} is above {most:?}");
    }
}

async fn a_thousand_sessions_leave_nothing_behind(setup: Setup) {
    let lab = setup.service(json!({"maxSdsBytes": 100, "huntTimeout": "100ms"})).start().await;
    let silent = lab.user("silent").await;
    silent.activate(&[id("signaller")], false).await.unwrap();
    let mut pairs = Vec::new();
    for number in 0..PAIRS {
        pairs.push(lab.users([&format!("caller{number}"), &format!("callee{number}")]).await);
    }
    let work = async {
        // Services connect to each other on first use, and stay connected.
        let pairs = churn(&lab, pairs, 1).await;
        let [.., tasks, files] = settles_within(&lab, [0.0, 0.0, 0.0, f64::MAX, f64::MAX]).await;
        assert!(tasks > 0.0, "tasks are not counted");
        let _still_logged_on = churn(&lab, pairs, ROUNDS - 1).await;
        settles_within(&lab, [0.0, 0.0, 0.0, tasks + SLACK, files + SLACK]).await;
    };
    let let_it_ring = async {
        let mut ringing = Vec::new();
        while let Some(invitation) = silent.invitation().await {
            ringing.push(invitation);
        }
    };
    tokio::select! {
        () = work => assert_eq!(lab.metric("mcdata_sessions_started_total").await, 1000.0),
        () = let_it_ring => panic!("a connection closed"),
    }
}
