use mcdata_model::{Binding, Bindings, ClientId, GroupId, Location, Scope, Service, Timestamp};
use serde_json::{Value, json};

use super::*;

const ALICE: &str = "sip:alice@x";
const BOB: &str = "sip:bob@x";
const GROUP: &str = "sip:g@x";

fn to_bob() -> Target {
    Target::user(UserId::new(BOB))
}

fn to_group(id: &str) -> Target {
    Target::whole_group(GroupId::new(id))
}

/// Alice and Bob are logged on, and affiliated to the group.
struct World {
    service: Value,
    alice: Value,
    bob: Value,
    group: Value,
    rules: Value,
    caller: Caller,
    request: Request,
    state: State,
}

impl World {
    fn new(target: Target) -> Self {
        let mut state = State { now: Timestamp(1_000_000), ..State::default() };
        for user in [ALICE, BOB] {
            let binding = Binding { client: "c".into(), expires_at: u64::MAX, ..Binding::default() };
            state.bindings.insert(UserId::new(user), Bindings { clients: vec![binding] });
            state
                .affiliated
                .entry(GroupId::new(GROUP))
                .or_default()
                .insert(UserId::new(user), vec![ClientId::new("c")]);
        }
        let mut request = Request::new(Service::Sds, Procedure::Message, target);
        request.content.payload_bytes = 100;
        Self {
            service: json!({"domain": "x", "psi": "sip:psi@x"}),
            alice: json!({"users": [ALICE], "rights": ["Transmit"]}),
            bob: json!({"users": [BOB]}),
            group: json!({"id": GROUP, "members": [{"id": ALICE}, {"id": BOB}]}),
            rules: json!([]),
            caller: Caller { user: UserId::new(ALICE), client: ClientId::new("c"), attachment: 0 },
            request,
            state,
        }
    }

    fn verdict(&self) -> Result<Verdict, Denial> {
        let resources = [
            ("ServiceConfig", "s", &self.service),
            ("UserProfile", "a", &self.alice),
            ("UserProfile", "b", &self.bob),
            ("Group", "g", &self.group),
            ("Policy", "p", &json!({"rules": self.rules})),
        ];
        let document = |(kind, name, spec)| json!({"apiVersion": "mcdata.dev/v1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        let text = resources.map(|resource| document(resource).to_string()).join("\n---\n");
        decide(&self.caller, &self.request, &mcdata_resources::from_yaml("test", &text).unwrap(), &self.state)
            .verdict
    }

    fn refusal(&self) -> Option<Refusal> {
        self.verdict().err().map(|denial| denial.reason())
    }

    fn granted(&self) -> Grant {
        match self.verdict().unwrap() {
            Verdict::Grant(grant) => grant,
            Verdict::Redirect(holder) => panic!("redirected to {holder}"),
        }
    }

    fn unaffiliate(&mut self, user: &str) {
        self.state.affiliated.get_mut(GROUP).unwrap().remove(user);
    }
}

type Fault = (Refusal, fn(&mut World));

/// Adds the faults from last to first. Each must then be the answer, though all later ones are there too.
fn assert_order(target: Target, faults: &[Fault]) {
    let mut world = World::new(target);
    assert_eq!(world.refusal(), None);
    for (refusal, add) in faults.iter().rev() {
        add(&mut world);
        assert_eq!(world.refusal(), Some(*refusal));
    }
}

#[test]
fn one_to_one_checks_run_in_the_order_of_the_standard() {
    assert_order(
        to_bob(),
        &[
            (Refusal::NotLoggedOn, |w| {
                w.state.bindings.get_mut(ALICE).unwrap().clients[0].expires_at = 1_000_000
            }),
            (Refusal::MayNotTransmit, |w| w.alice["rights"] = json!([])),
            (Refusal::OverUserLimit, |w| w.alice["maxOneToOneBytes"] = json!(99)),
            (Refusal::TargetNotAllowed, |w| w.alice["maySendTo"] = json!(["sip:carol@x"])),
            (Refusal::OverSignallingLimit, |w| w.service["maxSignallingPayloadBytes"] = json!(99)),
            (Refusal::BodiesMissing, |w| w.request.content.parts_missing = true),
            (Refusal::OverSdsLimit, |w| w.service["maxSdsBytes"] = json!(99)),
            (Refusal::TargetUnclear, |w| {
                w.request.target = Target::Unclear([BOB, ALICE].map(UserId::new).into())
            }),
            (Refusal::TargetNotLoggedOn, |w| drop(w.state.bindings.remove(BOB))),
            (Refusal::SenderNotAllowed, |w| w.bob["mayReceiveFrom"] = json!(["sip:carol@x"])),
        ],
    );
}

#[test]
fn group_checks_run_in_the_order_of_the_standard() {
    assert_order(
        to_group(GROUP),
        &[
            (Refusal::NotLoggedOn, |w| w.caller.attachment = 1),
            (Refusal::NoControllingFunction, |w| w.request.target = to_group("sip:g@elsewhere")),
            (Refusal::OverSignallingLimit, |w| w.service["maxSignallingPayloadBytes"] = json!(99)),
            (Refusal::BodiesMissing, |w| w.request.content.parts_missing = true),
            (Refusal::GroupUnknown, |w| w.request.target = to_group("sip:none@x")),
            (Refusal::GroupPreconfigured, |w| w.group["preconfiguredOnly"] = json!(true)),
            (Refusal::GroupDisabled, |w| w.group["disabled"] = json!(true)),
            (Refusal::NotAMember, |w| w.group["members"] = json!([])),
            (Refusal::GroupSdsNotAllowed, |w| w.group["allowSds"] = json!(false)),
            (Refusal::GroupSdsNotSupported, |w| w.group["services"] = json!([])),
            (Refusal::GroupRegrouped, |w| w.group["regrouped"] = json!(true)),
            (Refusal::MayNotTransmitInGroup, |w| w.group["members"][0]["receiveOnly"] = json!(true)),
            (Refusal::OverMemberLimit, |w| w.group["members"][0]["maxBytes"] = json!(99)),
            (Refusal::OverGroupLimit, |w| w.group["maxSdsBytes"] = json!(99)),
            (Refusal::NotAffiliated, |w| w.unaffiliate(ALICE)),
            (Refusal::NoOneAffiliated, |w| w.unaffiliate(BOB)),
        ],
    );
}

#[test]
fn a_payload_of_exactly_the_limit_passes() {
    let mut world = World::new(to_bob());
    world.alice["maxOneToOneBytes"] = json!(100);
    world.service["maxSignallingPayloadBytes"] = json!(100);
    assert_eq!(world.refusal(), None);
}

#[test]
fn only_the_listed_combinations_of_indicators_are_valid() {
    let (unset, no, yes) = (None, Some(false), Some(true));
    let mut valid = vec![(unset, unset, unset), (unset, unset, no)];
    valid.extend(
        [yes, no].into_iter().flat_map(|set| [(set, unset, unset), (set, unset, no), (set, unset, yes)]),
    );
    valid.extend([yes, no].into_iter().flat_map(|set| [(unset, set, unset), (unset, set, no)]));
    let mut world = World::new(to_group(GROUP));
    world.alice["rights"] = json!(["Transmit", "Emergency", "ImminentPeril"]);
    for case in 0..27 {
        let [emergency, imminent_peril, alert] = [1, 3, 9].map(|place| [unset, no, yes][case / place % 3]);
        world.request.indicators = Indicators { emergency, imminent_peril, alert };
        let expected =
            (!valid.contains(&(emergency, imminent_peril, alert))).then_some(Refusal::InvalidIndicators);
        assert_eq!(world.refusal(), expected, "{:?}", world.request.indicators);
    }
}

#[test]
fn a_priority_above_the_ceiling_gives_the_predefined_one() {
    let mut world = World::new(to_bob());
    (world.alice["priority"], world.alice["maxPriority"]) = (json!(2), json!(40));
    for (requested, level, header) in
        [(None, 2, 2), (Some(0), 0, 0), (Some(40), 40, 13), (Some(41), 2, 2), (Some(256 + 9), 2, 2)]
    {
        world.request.requested_priority = requested;
        let priority = world.granted().priority;
        assert_eq!((priority.level, priority.resource_priority), (level, format!("mcpttp.{header}")));
    }
}

#[test]
fn a_location_past_its_maximum_age_is_unknown() {
    let mut world = World::new(to_bob());
    let circle = json!({"circle": {"centre": {"latitude": 50, "longitude": 8}, "radiusMetres": 100}});
    world.rules = json!([{"name": "r", "to": {"outside": [circle], "unknownLocation": "Deny"}}]);
    for (age, expected) in [(300_000, None), (300_001, Some(Refusal::PolicyRule))] {
        world
            .state
            .locations
            .insert(UserId::new(BOB), Location { latitude: 50.0, longitude: 8.0, at: 1_000_000 - age });
        assert_eq!(world.refusal(), expected);
    }
    world.rules[0]["to"]["unknownLocation"] = json!("Allow");
    assert_eq!(world.refusal(), None);
}

#[test]
fn a_rule_spares_an_emergency_unless_it_names_it() {
    let mut world = World::new(to_group(GROUP));
    world.alice["rights"] = json!(["Transmit", "Emergency"]);
    world.rules = json!([{"name": "everything"}]);
    assert_eq!(world.verdict(), Err(Refusal::PolicyRule.because("p/everything")));
    world.request.indicators = Indicators { emergency: Some(true), ..Indicators::default() };
    assert_eq!(world.refusal(), None);
    world.rules[0]["deny"] = json!({"urgencies": ["Emergency"]});
    assert_eq!(world.refusal(), Some(Refusal::PolicyRule));
}

#[test]
fn a_rule_covers_every_mode_of_every_service() {
    for service in Service::ALL {
        for mode in service.row().modes {
            let mut world = World::new(if mode.scope == Scope::Group { to_group(GROUP) } else { to_bob() });
            let rights = json!(["Transmit", service.row().right]);
            (world.alice["rights"], world.bob["rights"]) = (rights.clone(), rights);
            (world.request.service, world.request.procedure) = Service::of_invite(Some(&mode.request_type));
            assert_eq!(world.refusal(), None, "{}", mode.request_type);
            world.rules = json!([{"name": "everything"}]);
            assert_eq!(world.refusal(), Some(Refusal::PolicyRule), "{}", mode.request_type);
        }
    }
}

#[test]
fn a_service_is_refused_in_a_mode_that_it_does_not_have() {
    let mut world = World::new(to_group(GROUP));
    (world.request.service, world.request.procedure) = (Service::IpConnectivity, Procedure::OpenSession);
    assert_eq!(world.refusal(), Some(Refusal::TunnelTargetUnclear));
}

#[test]
fn a_letter_for_one_user_takes_its_bindings_as_route_hints() {
    let mut world = World::new(to_bob());
    assert_eq!(world.granted().recipients[0].routes, world.state.bindings[BOB].clients);
    world.request.procedure = Procedure::OpenTransfer;
    assert_eq!(world.granted().recipients[0].routes, []);
}
