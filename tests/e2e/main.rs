//! The built binary, through real sockets. Each scenario runs `embedded`, against `mcdata dev`, and as a
//! `cluster` of separate processes on Kafka and Redis, with its clients spread over two ingress processes.
#![cfg(test)]

/// Makes two tests of each async function that is named.
macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {
        mod embedded {
            $(#[tokio::test]
            async fn $name() {
                super::$name(crate::lab::Setup::embedded()).await;
            })*
        }

        mod cluster {
            $(#[tokio::test]
            #[ignore = "needs Kafka and Redis"]
            async fn $name() {
                super::$name(crate::lab::Setup::cluster()).await;
            })*
        }
    };
}

mod affiliation;
mod aliases;
mod api;
mod balancers;
mod bench;
mod bodies;
mod capture;
mod commands;
mod compatibility;
mod data_hosts;
mod delivery;
mod dialogs;
mod emergency_state;
mod fairness;
mod group_management;
mod handset_page;
mod import;
mod kamailio;
mod lab;
mod leaks;
mod limits;
mod log_on;
mod messages;
mod moving;
mod moving_calls;
mod moving_subscriptions;
mod msrp;
mod msrp_relays;
mod operations;
mod overload;
mod peers;
mod pjsip;
mod ports;
mod priority;
mod refreshes;
mod refusals;
mod reports;
mod restarts;
mod rules;
mod session_emergencies;
mod sessions;
mod sip;
mod sip_core;
mod sipp;
mod storage;
mod tls;
mod transfers;
mod tunnels;
mod upgrades;
mod voice;
