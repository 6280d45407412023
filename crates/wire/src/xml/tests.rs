use proptest::prelude::*;

use super::*;
use crate::{Identity, Point};

fn id(text: &str) -> Identity {
    text.parse().unwrap()
}

fn info(params: &str) -> Result<Info, XmlError> {
    let text = format!(
        "<m:mcdatainfo xmlns:m='urn:3gpp:ns:mcdataInfo:1.0'><m:mcdata-Params>{params}</m:mcdata-Params></m:mcdatainfo>"
    );
    Info::parse(text.as_bytes())
}

#[test]
fn info_is_written_in_schema_order_with_alert_wrapped_and_emergency_bare() {
    let info = Info {
        request_type: Some(RequestType::GroupSds),
        request_uri: Some(id("sip:b&c@x")),
        calling_user: Some(id("sip:a@x")),
        alert: Some(false),
        emergency: Some(true),
        ..Info::default()
    };
    let expected = "<mcdatainfo xmlns=\"urn:3gpp:ns:mcdataInfo:1.0\"><mcdata-Params>\
        <request-type>group-sds</request-type>\
        <mcdata-request-uri type=\"Normal\"><mcdataURI>sip:b&amp;c@x</mcdataURI></mcdata-request-uri>\
        <mcdata-calling-user-id type=\"Normal\"><mcdataURI>sip:a@x</mcdataURI></mcdata-calling-user-id>\
        <alert-ind type=\"Normal\"><mcdataBoolean>false</mcdataBoolean></alert-ind>\
        <anyExt><emergency-ind>true</emergency-ind></anyExt></mcdata-Params></mcdatainfo>";
    assert_eq!(info.encode(), format!("{DECLARATION}{expected}"));
    let (before, after) = info.encode_around_recipient();
    assert_eq!(format!("{before}sip:b&amp;c@x{after}"), info.encode());
}

#[test]
fn an_empty_element_is_absent_unless_that_could_change_the_meaning() {
    let empty = "<m:originated-by><m:mcdataURI/></m:originated-by><m:user-requested-priority/>\
        <m:alert-ind><m:mcdataBoolean/></m:alert-ind>";
    assert_eq!(info(empty), Ok(Info::default()));
    assert_eq!(info("<m:emergency-ind/>"), Err(XmlError::Value("emergency-ind")));
    assert_eq!(info("<m:chosen-member/>"), Err(XmlError::Value("chosen-member")));
}

#[test]
fn flags_are_read_wrapped_or_bare_in_either_place() {
    let read = info(
        "<m:emergency-ind><m:mcdataBoolean> 1 </m:mcdataBoolean></m:emergency-ind>\
         <m:anyExt><m:alert-ind>false</m:alert-ind><m:unheard-of/></m:anyExt>",
    );
    assert_eq!(read, Ok(Info { emergency: Some(true), alert: Some(false), ..Info::default() }));
}

#[test]
fn broken_info_names_its_fault() {
    assert_eq!(info("<m:emergency-ind>yes</m:emergency-ind>"), Err(XmlError::Value("emergency-ind")));
    assert_eq!(
        info("<m:mcdata-request-uri type='Encrypted'/>"),
        Err(XmlError::Encrypted("mcdata-request-uri"))
    );
    assert_eq!(info("\n<open>"), Err(XmlError::Syntax { document: "mcdatainfo", line: 2 }));
    assert_eq!(Info::parse(b"<other/>"), Err(XmlError::Root("mcdatainfo")));
    assert_eq!(Info::parse(b"\xff"), Err(XmlError::Encoding("mcdatainfo")));
}

#[test]
fn a_byte_order_mark_is_skipped() {
    assert_eq!(Info::parse("\u{FEFF}<?xml version='1.0'?><mcdatainfo/>".as_bytes()), Ok(Info::default()));
}

#[test]
fn entities_and_deep_nesting_are_refused() {
    let with_entity = b"<!DOCTYPE m [<!ENTITY a 'aaaa'>]><mcdatainfo>&a;</mcdatainfo>";
    assert!(matches!(Info::parse(with_entity), Err(XmlError::Syntax { .. })));
    for level in
        ["<a>", "<a b='/>'>", "<a><!-- </a> -->", "<a><!--></a>-->", "<a><![CDATA[</a>]]>", "<a><?p </a>?>"]
    {
        assert_eq!(info(&level.repeat(10_000)), Err(XmlError::TooDeep("mcdatainfo")), "{level}");
    }
    assert!(info(&"<a/><b></b>".repeat(100)).is_ok());
}

#[test]
fn entries_are_counted_across_lists() {
    let text = b"<resource-lists><list><entry uri='sip:a@X'/></list><list><entry uri='tel:+1-2'/></list></resource-lists>";
    let lists = ResourceLists::parse(text).unwrap();
    assert_eq!(lists.0, [id("sip:a@x"), id("tel:+12")]);
    assert_eq!(ResourceLists::parse(lists.encode().as_bytes()), Ok(lists));
}

#[test]
fn an_empty_alias_list_is_known_by_its_namespace_declaration() {
    let kind = |declarations: &str, content: &str| {
        let text = format!("<presence entity='sip:a@x' {declarations}><tuple id='c'/>{content}</presence>");
        Presence::parse(text.as_bytes()).unwrap().kind
    };
    let (alias, group) =
        ("xmlns:f='urn:3gpp:ns:mcdataPresInfoFA:1.0'", "xmlns:g='urn:3gpp:ns:mcdataPresInfo:1.0'");
    assert_eq!(kind(alias, ""), PresenceKind::Alias);
    assert_eq!(kind(group, ""), PresenceKind::Affiliation);
    assert_eq!(kind(&format!("{alias} {group}"), "<g:p-id>1</g:p-id>"), PresenceKind::Affiliation);
}

#[test]
fn a_filter_names_a_client() {
    let text = b"<filter-set><filter><what><include>//p:tuple[@id=\"urn:uuid:AB\"]</include></what></filter></filter-set>";
    assert_eq!(filtered_client(text).unwrap().unwrap().as_str(), "urn:uuid:ab");
}

#[test]
fn a_location_report_gives_longitude_first() {
    let report = LocationReport { emergency: true, point: Some(Point { latitude: 45.0, longitude: -90.0 }) };
    let text = report.encode();
    assert!(text.contains("12582912</threebytes></longitude><latitude type=\"Normal\"><threebytes>4194304"));
    assert_eq!(LocationReport::parse(text.as_bytes()), Ok(report));
}

fn identity() -> impl Strategy<Value = Identity> {
    "sip:[a-z&';=]{1,6}@x".prop_map(|text| id(&text))
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn info_survives(
        text in "[!-~é]{1,12}",
        alias in proptest::option::of(identity()),
        chosen_members in proptest::collection::vec(identity(), 0..3),
        (emergency, multiple_devices, used_priority) in any::<(Option<bool>, Option<bool>, Option<u64>)>(),
    ) {
        let (access_token, organisation) = (Some(text.clone()), Some(text));
        let info = Info {
            access_token, organisation, alias, chosen_members, emergency, multiple_devices, used_priority,
            ..Info::default()
        };
        prop_assert_eq!(Info::parse(info.encode().as_bytes()), Ok(info));
    }

    #[test]
    fn any_text_stays_text(text in any::<String>(), control in "[\\x00-\\x1f]") {
        let info = Info { organisation: Some(format!("</mc-org><alert-ind>1{text}{control}")), ..Info::default() };
        prop_assert_eq!(Info::parse(info.encode().as_bytes()).unwrap().alert, None);
    }

    #[test]
    fn presence_survives(
        entries in proptest::collection::vec(identity(), 0..3),
        take_over_possible in proptest::collection::vec(identity(), 0..2),
        publication in proptest::option::of("[!-~]{1,8}"),
        (alias, take_over) in any::<(bool, bool)>(),
    ) {
        let presence = Presence {
            kind: if alias { PresenceKind::Alias } else { PresenceKind::Affiliation },
            user: id("sip:a@x"),
            tuples: vec![Tuple { client: "c".parse().unwrap(), entries, take_over_possible }],
            publication,
            take_over,
        };
        prop_assert_eq!(Presence::parse(presence.encode_state().as_bytes()), Ok(presence));
    }
}
