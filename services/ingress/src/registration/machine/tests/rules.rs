//! The rules, one at a time.

use std::time::Duration;

use mcdata_model::{Binding, Bindings, Timestamp, UserId};
use mcdata_proto::internal::{ApiContact, Capabilities, SipFlow, binding::Door};

use super::server::{DATA, Request, Server, contact, tcp, udp};
use crate::registration::machine::{registration::Registration, *};

const CALL: &str = "an-unguessable-call-id";
const OTHER_CALL: &str = "another-unguessable-one";
const TOKEN: bool = true;
const NO_TOKEN: bool = false;

/// A server with one client of one user.
#[derive(Default)]
struct Case {
    server: Server,
    cseq: u32,
}

fn ann() -> UserId {
    UserId::new("sip:ann")
}

fn at(uri: &str, seconds: u64) -> Wish {
    Wish::Contacts(vec![contact(uri, DATA, seconds)])
}

/// The flow of a proxy that adds this Path.
fn through(path: &str) -> SipFlow {
    SipFlow { path: vec![path.into()], ..tcp("edge:1", 1) }
}

impl Case {
    fn logged_on(flow: &SipFlow) -> Self {
        let mut case = Self::default();
        case.register(flow, CALL, at("sip:a", 600), TOKEN).unwrap();
        case
    }

    fn send(
        &mut self,
        flow: &SipFlow,
        route: Option<String>,
        event: Event,
        has_token: bool,
    ) -> Result<Answer, Fault> {
        let token = Token {
            client: "a".into(),
            expires_at: self.server.now + Duration::from_secs(3600),
            max_clients: 1,
        };
        let arrival = Arrival { identity: "tel:+1".into(), flow: flow.clone(), route };
        self.server.handle(&Request { arrival, event, token: has_token.then(|| (ann(), token)) })
    }

    fn register(&mut self, flow: &SipFlow, call: &str, wish: Wish, has_token: bool) -> Result<Answer, Fault> {
        self.cseq += 1;
        self.send(flow, None, Event::Register(Register::new(call, self.cseq, wish)), has_token)
    }

    fn publish(&mut self, flow: &SipFlow, route: Option<String>) {
        let event = Event::LogOn { lifetime: Duration::from_secs(3600), settings_tag: "tag".into() };
        self.send(flow, route, event, TOKEN).unwrap();
    }

    fn serves(&mut self, flow: &SipFlow, route: Option<String>) -> bool {
        self.send(flow, route, Event::Request, NO_TOKEN).unwrap().standing.logged_on().is_some()
    }

    fn binding(&self) -> Option<&Binding> {
        self.server.binding(&ann(), "a")
    }

    /// The addresses of its flows, with the one on which it is reached first.
    fn flows(&self) -> Vec<String> {
        let registration = self.binding().map(Registration::of).unwrap_or_default();
        registration.flows.iter().map(|flow| flow.remote_address.clone()).collect()
    }

    fn wait(&mut self, seconds: u64) {
        self.server.wait(Duration::from_secs(seconds));
    }
}

#[test]
fn a_log_on_outlives_its_flows_and_counts_once_towards_the_cap() {
    let mut case = Case::logged_on(&tcp("h:1", 1));
    let numbers = |case: &Case| case.binding().map(|binding| (binding.log_on, binding.attachment)).unwrap();
    let first = numbers(&case);
    case.register(&tcp("h:1", 1), CALL, at("sip:a", 600), TOKEN).unwrap();
    assert_eq!(numbers(&case), first);
    case.register(&tcp("h:2", 2), OTHER_CALL, at("sip:b", 600), TOKEN).unwrap();
    assert!(numbers(&case).0 == first.0 && numbers(&case).1 != first.1);
    assert_eq!(case.flows(), ["h:2"]);

    let token = Token { client: "b".into(), expires_at: Timestamp(u64::MAX / 2), max_clients: 1 };
    let arrival = Arrival { identity: "tel:+1".into(), flow: tcp("h:3", 3), route: None };
    let event = Event::Register(Register::new("a third Call-ID", 1, at("sip:c", 60)));
    let answer = case.server.handle(&Request { arrival, event, token: Some((ann(), token)) });
    assert_eq!(answer.err(), Some(Fault::TooManyClients));
}

#[test]
fn the_longest_expires_ends_with_the_token() {
    let mut case = Case::default();
    let answer = case.register(&udp("h:1"), CALL, at("sip:a", u32::MAX.into()), TOKEN).unwrap();
    let token_expires_at = case.server.now.0 + 3_600_000;
    assert_eq!([case.binding().unwrap().expires_at, answer.contacts[0].expires_at], [token_expires_at; 2]);
}

#[test]
fn a_udp_address_is_given_up_when_the_client_leaves_it_or_its_host() {
    let mut case = Case::logged_on(&udp("h:1"));
    for (flow, expected) in [
        (tcp("h:2", 2), &["h:2", "h:1"][..]),
        (udp("h:3"), &["h:3", "h:2"]),
        (tcp("i:4", 4), &["i:4", "h:2"]),
    ] {
        case.register(&flow, CALL, at("sip:a", 600), NO_TOKEN).unwrap();
        assert_eq!(case.flows(), expected);
    }
    assert!(!case.serves(&udp("h:1"), None) && !case.serves(&udp("h:3"), None));
}

#[test]
fn a_request_that_was_delayed_does_not_take_the_client_back() {
    let mut case = Case::logged_on(&udp("h:1"));
    let route = case.register(&udp("h:2"), CALL, at("sip:a", 600), NO_TOKEN).unwrap().route;
    assert!(case.serves(&udp("h:1"), route.clone()));
    assert_eq!(case.flows(), ["h:2"]);
    case.wait(5);
    assert!(case.serves(&udp("h:1"), route));
    assert_eq!(case.flows(), ["h:1"]);
}

#[test]
fn flows_with_different_reg_ids_stay_side_by_side() {
    let outbound = |uri, reg_id| Wish::Contacts(vec![AskedContact { reg_id, ..contact(uri, DATA, 600) }]);
    let mut case = Case::default();
    case.register(&udp("h:1"), CALL, outbound("sip:a", 1), TOKEN).unwrap();
    case.register(&udp("i:2"), OTHER_CALL, outbound("sip:b", 2), TOKEN).unwrap();
    let answer = case.register(&udp("h:3"), CALL, outbound("sip:c", 1), NO_TOKEN).unwrap();
    assert_eq!(answer.contacts.iter().map(|known| &known.uri).collect::<Vec<_>>(), ["sip:c", "sip:b"]);
    assert_eq!(case.flows(), ["h:3", "i:2"]);
}

#[test]
fn a_silent_flow_gives_way_once_and_a_failed_one_always() {
    let mut case = Case::logged_on(&udp("h:1"));
    case.register(&tcp("h:2", 2), CALL, at("sip:a", 600), NO_TOKEN).unwrap();
    for (flow, failure, expected) in [
        (tcp("h:2", 2), Failure::Silent, &["h:1", "h:2"][..]),
        (udp("h:1"), Failure::Silent, &["h:1", "h:2"]),
        (udp("h:1"), Failure::TimedOut, &["h:2", "h:1"]),
        (udp("h:1"), Failure::TimedOut, &["h:2", "h:1"]),
        (tcp("h:2", 2), Failure::Closed, &["h:1"]),
    ] {
        case.server.fail(&ann(), &flow, failure);
        assert_eq!(case.flows(), expected, "{failure:?}");
    }
}

#[test]
fn each_contact_expires_by_itself_and_takes_its_flow_with_it() {
    let mut case = Case::logged_on(&tcp("h:1", 1));
    case.register(&tcp("h:2", 2), CALL, at("sip:b", 10), NO_TOKEN).unwrap();
    assert_eq!(next_expiry(&case.server.users[&ann()]), Some(case.server.now + Duration::from_secs(10)));
    case.wait(10);
    assert_eq!(case.flows(), ["h:1"]);
    case.register(&tcp("h:1", 1), CALL, at("sip:unknown", 0), NO_TOKEN).unwrap();
    assert_eq!(case.flows(), ["h:1"]);
    case.wait(590);
    assert_eq!(case.binding(), None);
}

#[test]
fn a_contact_whose_connection_has_closed_does_not_keep_the_client_logged_on() {
    let mut case = Case::logged_on(&tcp("h:1", 1));
    case.server.fail(&ann(), &tcp("h:1", 1), Failure::Closed);
    assert_eq!(case.flows(), ["h:1"]);
    case.register(&tcp("h:2", 2), CALL, at("sip:b", 600), NO_TOKEN).unwrap();
    case.register(&tcp("h:2", 2), CALL, at("sip:b", 0), NO_TOKEN).unwrap();
    assert_eq!(case.binding(), None);
}

#[test]
fn only_its_own_contact_registered_again_without_the_tags_ends_a_log_on() {
    let voice = |uri, seconds| Wish::Contacts(vec![contact(uri, Purpose::Foreign, seconds)]);
    for (call, wish, stays) in [
        (CALL, voice("sip:voice", 9000), true),
        (CALL, voice("sip:a", 0), true),
        (OTHER_CALL, voice("sip:a", 9000), true),
        (CALL, voice("sip:a", 9000), false),
    ] {
        let mut case = Case::logged_on(&tcp("h:1", 1));
        let before = case.binding().map(Binding::route_hint);
        case.register(&tcp("h:1", 1), call, wish.clone(), NO_TOKEN).unwrap();
        assert_eq!(case.binding().map(Binding::route_hint), before.filter(|_| stays), "{call} {wish:?}");
    }
}

#[test]
fn a_late_register_does_not_undo_a_log_off_but_a_restart_with_the_same_call_id_is_served() {
    let mut case = Case::logged_on(&udp("h:1"));
    case.register(&udp("h:1"), CALL, Wish::RemoveAll, NO_TOKEN).unwrap();
    let first = || Event::Register(Register::new(CALL, 1, at("sip:a", 600)));
    assert_eq!(case.send(&udp("h:1"), None, first(), TOKEN).err(), Some(Fault::Overtaken));
    case.wait(64);
    assert!(case.send(&udp("h:1"), None, first(), TOKEN).is_ok() && case.binding().is_some());
}

#[test]
fn a_client_whose_connection_has_closed_may_restart_with_the_same_call_id_at_once() {
    let mut case = Case::logged_on(&tcp("h:1", 1));
    case.register(&tcp("h:1", 1), CALL, at("sip:a", 600), NO_TOKEN).unwrap();
    let first = || Event::Register(Register::new(CALL, 1, at("sip:a", 600)));
    assert_eq!(case.send(&tcp("h:2", 2), None, first(), TOKEN).err(), Some(Fault::Overtaken));
    case.server.fail(&ann(), &tcp("h:1", 1), Failure::Closed);
    assert_eq!(case.send(&tcp("h:2", 2), None, first(), NO_TOKEN).err(), Some(Fault::Overtaken));
    case.send(&tcp("h:2", 2), None, first(), TOKEN).unwrap();
    assert_eq!(case.flows(), ["h:2"]);
}

#[test]
fn a_removal_from_before_a_restart_changes_nothing() {
    let mut case = Case::logged_on(&udp("h:1"));
    case.register(&udp("h:1"), OTHER_CALL, at("sip:a", 600), TOKEN).unwrap();
    for (wish, has_token) in [(at("sip:a", 0), NO_TOKEN), (Wish::RemoveAll, TOKEN)] {
        assert_eq!(case.register(&udp("h:1"), CALL, wish, has_token).err(), Some(Fault::Overtaken));
    }
}

#[test]
fn a_client_that_has_moved_can_log_off_under_its_new_address() {
    for (call, has_token) in [(CALL, NO_TOKEN), (OTHER_CALL, TOKEN)] {
        let mut case = Case::logged_on(&udp("h:1"));
        case.register(&udp("h:2"), call, at("sip:new", 0), has_token).unwrap();
        assert_eq!(case.binding(), None);
    }
}

#[test]
fn the_core_can_end_a_registration_with_a_sequence_that_is_not_new() {
    let core = SipFlow { core: "sip:core".into(), ..tcp("core:1", 1) };
    for (call, cseq) in [(OTHER_CALL, 2), (CALL, 9)] {
        let mut case = Case::logged_on(&core);
        case.register(&core, OTHER_CALL, at("sip:a", 600), TOKEN).unwrap();
        case.send(&core, None, Event::Register(Register::new(call, cseq, Wish::RemoveAll)), NO_TOKEN)
            .unwrap();
        assert_eq!(case.binding(), None);
    }
}

#[test]
fn a_refresh_after_the_token_has_expired_is_refused_but_only_once_if_a_publish_must_follow() {
    for (by_publish, second) in [(false, Some(Fault::MustLogOn)), (true, None)] {
        let mut case = Case::default();
        case.register(&tcp("h:1", 1), CALL, at("sip:a", 600), !by_publish).unwrap();
        if by_publish {
            case.publish(&tcp("h:1", 1), None);
        }
        case.wait(80_000);
        let mut refresh = || case.register(&tcp("h:2", 2), CALL, at("sip:a", 600), NO_TOKEN).err();
        assert_eq!([refresh(), refresh()], [Some(Fault::MustLogOn), second]);
    }
}

#[test]
fn a_call_id_is_no_proof_if_it_is_short_or_has_only_come_from_the_clients_udp_address() {
    let mut case = Case::default();
    case.register(&udp("h:1"), "7@h", at("sip:a", 600), TOKEN).unwrap();
    case.register(&udp("h:1"), OTHER_CALL, at("sip:a", 600), NO_TOKEN).unwrap();
    for call in ["7@h", OTHER_CALL] {
        assert_eq!(
            case.register(&udp("x:9"), call, at("sip:a", 600), NO_TOKEN).err(),
            Some(Fault::MustLogOn)
        );
    }
    assert_eq!(case.flows(), ["h:1"]);
}

#[test]
fn a_publish_takes_over_the_secrets_of_a_udp_register_only_if_it_shows_the_service_route() {
    for shows_route in [true, false] {
        let mut case = Case::default();
        let route = case.register(&udp("h:1"), CALL, at("sip:a", 600), NO_TOKEN).unwrap().route;
        case.publish(&udp("h:1"), route.clone().filter(|_| shows_route));
        assert_eq!(case.serves(&tcp("x:8", 8), route), shows_route);
        assert_eq!(case.register(&udp("x:9"), CALL, at("sip:a", 600), NO_TOKEN).is_ok(), shows_route);
    }
}

#[test]
fn the_flow_of_a_proxy_is_no_proof_for_a_register() {
    let mut case = Case::logged_on(&through("sip:flow-1@edge"));
    let before = case.binding().cloned();
    for flow in [through("sip:flow-2@edge"), through("sip:flow-1@edge"), tcp("edge:1", 1)] {
        let answer = case.register(&flow, OTHER_CALL, at("sip:thief", 600), NO_TOKEN).unwrap();
        assert!(answer.standing.logged_on().is_none());
    }
    assert_eq!(case.binding().cloned(), before);
}

#[test]
fn a_binding_of_the_first_release_is_served_refreshed_and_ended_on_its_flow() {
    let mut case = Case::logged_on(&udp("h:1"));
    let attachment = case.binding().unwrap().attachment;
    case.server.leads.clear();
    case.server.rewrite_as_released(&ann());
    assert!(case.serves(&udp("h:1"), None));
    case.register(&udp("h:1"), CALL, at("sip:a", 900), NO_TOKEN).unwrap();
    case.wait(899);
    assert_eq!(case.binding().map(|binding| binding.attachment), Some(attachment));
    case.server.rewrite_as_released(&ann());
    case.register(&udp("h:1"), CALL, at("sip:a", 0), NO_TOKEN).unwrap();
    assert_eq!(case.binding(), None);
}

#[test]
fn removing_the_contact_that_it_has_moved_from_leaves_a_client_logged_on() {
    for flow in [udp("h:1"), udp("h:2"), tcp("h:3", 3)] {
        let mut case = Case::logged_on(&udp("h:1"));
        case.register(&udp("h:2"), CALL, at("sip:b", 600), NO_TOKEN).unwrap();
        case.register(&flow, CALL, at("sip:a", 0), NO_TOKEN).unwrap();
        assert_eq!(case.flows(), ["h:2"]);
    }
}

#[test]
fn a_client_has_the_services_of_all_its_contacts() {
    let tunnels = Purpose::Data(Capabilities { sds: false, ip_connectivity: true });
    for (uri, takes_sds) in [("sip:b", true), ("sip:a", false)] {
        let mut case = Case::logged_on(&tcp("h:1", 1));
        case.register(&tcp("h:1", 1), CALL, Wish::Contacts(vec![contact(uri, tunnels, 600)]), NO_TOKEN)
            .unwrap();
        let binding = case.binding().unwrap();
        assert_eq!((binding.takes_sds(), binding.takes_tunnels()), (takes_sds, true), "{uri}");
    }
}

#[test]
fn a_new_path_or_contact_behind_a_proxy_is_a_move() {
    for (path, uri, has_moved) in
        [("sip:1", "sip:a", false), ("sip:2", "sip:a", true), ("sip:1", "sip:b", true)]
    {
        let mut case = Case::logged_on(&through("sip:1"));
        let before = case.binding().unwrap().attachment;
        case.register(&through(path), CALL, at(uri, 600), NO_TOKEN).unwrap();
        assert_eq!(case.binding().unwrap().attachment != before, has_moved, "{path} {uri}");
    }
}

#[test]
fn a_short_call_id_is_no_proof_on_the_flow_of_a_proxy() {
    let mut case = Case::default();
    case.register(&through("sip:1"), "7@h", at("sip:a", 600), TOKEN).unwrap();
    let before = case.binding().cloned();
    for flow in [through("sip:2"), tcp("edge:1", 1)] {
        assert_eq!(case.register(&flow, "7@h", at("sip:thief", 600), NO_TOKEN).err(), Some(Fault::MustLogOn));
    }
    assert_eq!(case.binding().cloned(), before);
}

#[test]
fn no_one_else_behind_a_proxy_learns_the_service_route_of_a_client_that_has_yet_to_log_on() {
    for (own_call, flow, call) in [(CALL, tcp("edge:1", 1), OTHER_CALL), ("7@h", through("sip:2"), "7@h")] {
        for wish in [Wish::Query, at("sip:thief", 600)] {
            let mut case = Case::default();
            let route = case.register(&through("sip:1"), own_call, at("sip:a", 600), NO_TOKEN).unwrap().route;
            assert!(route.is_some());
            assert_ne!(case.register(&flow, call, wish, NO_TOKEN).unwrap().route, route);
        }
    }
}

#[test]
fn a_log_on_without_a_contact_for_mcdata_is_reached_along_its_last_path() {
    let mut case = Case::default();
    let voice = Wish::Contacts(vec![contact("sip:voice", Purpose::Foreign, 600)]);
    for (path, wish) in [("sip:1", voice), ("sip:2", Wish::Renew(Duration::from_secs(600)))] {
        case.register(&through(path), CALL, wish, TOKEN).unwrap();
        let shown = case.binding().and_then(Binding::sip).unwrap();
        assert_eq!(shown.path, [path]);
        assert_eq!(shown.target, "sip:voice");
    }
}

#[test]
fn a_path_does_not_lead_to_a_contact_that_has_been_removed() {
    let mut case = Case::logged_on(&through("sip:1"));
    for (seconds, target) in [(600, "sip:b"), (0, "sip:a")] {
        case.register(&through("sip:1"), CALL, at("sip:b", seconds), NO_TOKEN).unwrap();
        assert_eq!(case.binding().and_then(Binding::sip).unwrap().target, target);
    }
}

#[test]
fn the_tags_of_voice_do_not_log_off_a_client_that_has_given_none_of_mcdata() {
    let mut case = Case::default();
    for (purpose, has_token) in [(Purpose::Unstated, TOKEN), (Purpose::Foreign, NO_TOKEN)] {
        let wish = Wish::Contacts(vec![contact("sip:a", purpose, 600)]);
        case.register(&tcp("h:1", 1), CALL, wish, has_token).unwrap();
    }
    assert_eq!(case.flows(), ["h:1"]);
}

#[test]
fn the_call_id_says_whose_contact_is_meant_if_voice_and_data_have_the_same() {
    for (call, stays) in [(OTHER_CALL, true), (CALL, false)] {
        let mut case = Case::logged_on(&tcp("h:1", 1));
        let voice = Wish::Contacts(vec![contact("sip:a", Purpose::Foreign, 600)]);
        case.register(&tcp("h:1", 1), OTHER_CALL, voice, NO_TOKEN).unwrap();
        let removal = Wish::Contacts(vec![contact("sip:a", Purpose::Unstated, 0)]);
        case.register(&tcp("h:1", 1), call, removal, NO_TOKEN).unwrap();
        assert_eq!(case.binding().is_some(), stays, "{call}");
    }
}

#[test]
fn a_client_that_has_logged_on_with_a_voice_contact_alone_moves_with_it() {
    let voice = || Wish::Contacts(vec![contact("sip:voice", Purpose::Foreign, 600)]);
    let mut case = Case::default();
    case.register(&udp("h:1"), CALL, voice(), TOKEN).unwrap();
    for (call, expected) in [(OTHER_CALL, "h:1"), (CALL, "h:2")] {
        case.register(&udp("h:2"), call, voice(), NO_TOKEN).unwrap();
        assert_eq!(case.flows(), [expected]);
    }
}

#[test]
fn the_core_is_told_once_that_a_log_on_has_run_out() {
    let core = SipFlow { core: "sip:core".into(), ..tcp("core:1", 1) };
    let mut case = Case::logged_on(&core);
    case.wait(600);
    let mut refresh = || case.register(&core, CALL, at("sip:a", 600), NO_TOKEN).err();
    assert_eq!([refresh(), refresh()], [Some(Fault::MustLogOn), None]);
}

fn by_api(client: &str, stream: u64) -> Binding {
    let door = Some(Door::Api(ApiContact { stream }));
    Binding { client: client.into(), expires_at: u64::MAX, door, ..Binding::default() }
}

fn moment(now: u64) -> Moment {
    Moment { now: Timestamp(now), log_on: now, attachment: now, route: 0 }
}

#[test]
fn a_call_without_a_stream_does_not_displace_one() {
    let mut bindings = Bindings::default();
    for (offered, kept) in [(0, 0), (7, 7), (0, 7), (8, 8)] {
        let bound = bind_api(&mut bindings, &by_api("a", offered), 1, &moment(1)).unwrap();
        assert_eq!(bound.door, by_api("a", kept).door);
    }
}

#[test]
fn the_client_seen_longest_ago_gives_way_first_unless_it_is_seen_meanwhile() {
    let mut bindings = Bindings::default();
    for (now, client, stream) in [(1, "a", 1), (2, "no stream", 0), (3, "b", 1), (4, "a", 2)] {
        bind_api(&mut bindings, &by_api(client, stream), 8, &moment(now)).unwrap();
    }
    let before = bindings.clone();
    let order =
        |now| displaceable(&before, Timestamp(now)).iter().map(|one| &*one.client).collect::<Vec<_>>();
    assert_eq!(order(5), ["b", "a"]);
    assert_eq!(order(60_002), ["no stream", "b", "a"]);
    bind_api(&mut bindings, &by_api("b", 2), 8, &moment(6)).unwrap();
    let displaced = displace(&mut bindings, &displaceable(&before, Timestamp(5)));
    assert_eq!(displaced.iter().map(|one| &one.client).collect::<Vec<_>>(), ["a"]);
}
