//! Someone who knows a client's address, From, Contact and client ID gets nothing by any way in.

use mcdata_client::Handset;

use super::terminal::*;
use crate::lab::*;

scenarios![
    an_impostor_cannot_refresh_query_remove_or_send,
    an_address_that_a_client_has_left_proves_nothing,
    a_forged_source_makes_no_secret_of_the_forgers_a_proof,
    a_service_route_is_good_for_its_own_client_and_log_on_alone,
];

/// Tries all that needs proof, and checks that the victim is still reached where it was.
async fn gets_nothing(impostor: &mut Terminal, line: &mut Line, alice: &Handset, victims: &mut Line) {
    assert_eq!(impostor.tell(line, alice, "forged").await, 404);
    for (contact, headers) in [("", ""), ("*", "Expires: 0\r\n"), (&data_contact("phone"), "Expires: 0\r\n")]
    {
        assert_eq!(listed(&impostor.register(line, None, contact, headers).await), []);
    }
    impostor.refresh(line).await;
    // It now shows any Service-Route that it has been given.
    assert_eq!(impostor.tell(line, alice, "forged").await, 404);
    reaches(alice, &impostor.name, victims).await;
    assert!(victims.has_had_no_request().await && line.has_had_no_request().await);
}

async fn an_impostor_cannot_refresh_query_remove_or_send(setup: Setup) {
    let lab = setup.start().await;
    let alice = lab.user("alice").await;
    for (name, mut own) in [("bob", Line::udp(lab.sip(1)).await), ("carol", Line::tcp(lab.sip(1)).await)] {
        let victim = Terminal::logged_on(&lab, name, &mut own).await;
        for mut line in [Line::udp(lab.sip(1)).await, Line::tcp(lab.sip(2)).await] {
            // Its Via gives the victim's address.
            line.address = own.address;
            let guess = Some(format!("<sip:mcdata-{}@rail.example;lr>", "0".repeat(32)));
            gets_nothing(&mut Terminal { route: guess, ..victim.impostor() }, &mut line, &alice, &mut own)
                .await;
        }

        // A token of its own makes it no one but itself.
        let (mut impostor, mut line) = (victim.impostor(), Line::tcp(lab.sip(2)).await);
        assert_eq!(impostor.publish(&mut line, &lab.token("dave")).await, 200);
        assert_eq!(impostor.tell(&mut line, &alice, "own").await, 202);
        assert_eq!(alice.hears("own").await.info.calling_user, Some(id("dave")));
        reaches(&alice, name, &mut own).await;
    }

    // A Call-ID that is only a counter can be guessed.
    let (mut erin, mut own) =
        (Terminal { call_id: "1-77@phone".into(), ..Terminal::new("erin") }, Line::udp(lab.sip(1)).await);
    erin.register(&mut own, Some(&lab.token("erin")), &data_contact("phone"), "").await;
    let mut impostor = Terminal { call_id: erin.call_id.clone(), ..erin.impostor() };
    gets_nothing(&mut impostor, &mut Line::udp(lab.sip(1)).await, &alice, &mut own).await;
}

async fn an_address_that_a_client_has_left_proves_nothing(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut old, mut new) =
        (lab.user("alice").await, Line::udp(lab.sip(1)).await, Line::udp(lab.sip(2)).await);
    let mut bob = Terminal::logged_on(&lab, "bob", &mut old).await;
    assert_eq!(bob.refresh(&mut new).await, 200);
    gets_nothing(&mut bob.impostor(), &mut old, &alice, &mut new).await;
}

/// The forger's requests are sent from the victim's own socket, and their answers are not looked at.
async fn a_forged_source_makes_no_secret_of_the_forgers_a_proof(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut own, mut bob) =
        (lab.user("alice").await, Line::udp(lab.sip(1)).await, Terminal::new("bob"));
    let mut forgers = [bob.impostor(), bob.impostor(), bob.impostor()];
    forgers[0].clone().refresh(&mut own).await;
    bob.refresh(&mut own).await;
    forgers[1].clone().refresh(&mut own).await;
    assert_eq!(bob.publish(&mut own, &lab.token("bob")).await, 200);
    forgers[2].clone().refresh(&mut own).await;
    for forger in &mut forgers {
        forger.cseq += 1;
        gets_nothing(forger, &mut Line::udp(lab.sip(2)).await, &alice, &mut own).await;
    }
}

async fn a_service_route_is_good_for_its_own_client_and_log_on_alone(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut own, mut other) =
        (lab.user("alice").await, Line::tcp(lab.sip(1)).await, Line::tcp(lab.sip(2)).await);
    let mut bob = Terminal::logged_on(&lab, "bob", &mut own).await;
    let carol = Terminal::logged_on(&lab, "carol", &mut other).await;
    gets_nothing(&mut Terminal { route: carol.route, ..bob.impostor() }, &mut other, &alice, &mut own).await;

    let mut earlier = bob.clone();
    bob.call_id = mcdata_sip::random_token();
    bob.register(&mut own, Some(&lab.token("bob")), &data_contact("phone"), "").await;
    let mut line = Line::udp(lab.sip(1)).await;
    assert_eq!([earlier.tell(&mut line, &alice, "x").await, earlier.refresh(&mut line).await], [404; 2]);
    bob.register(&mut own, None, "*", "Expires: 0\r\n").await;
    assert_eq!(bob.tell(&mut line, &alice, "x").await, 404);
    assert!(!lab.logs().contains(&bob.route.unwrap()[12..44]));
}
