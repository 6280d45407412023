//! `mcdata-info` (TS 24.282 annex D.1): who a request is from and for, and its flags.

use std::fmt::{self, Display, Write};

use roxmltree::Node;

use super::{DECLARATION, EXTENSION_NAMESPACE, Flag, XmlError, escape, parse, value, value_unless_empty};
use crate::{ClientId, Identity};

#[derive(Debug, Clone, PartialEq, Eq, strum::EnumString, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum RequestType {
    OneToOneSds,
    GroupSds,
    OneToOneSdsSession,
    GroupSdsSession,
    OneToOneIpconn,
    FunctionalAliasStatusDetermination,
    #[strum(default)]
    Other(String),
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Info {
    pub access_token: Option<String>,
    pub request_type: Option<RequestType>,
    pub request_uri: Option<Identity>,
    pub calling_user: Option<Identity>,
    pub called_party: Option<Identity>,
    pub calling_group: Option<Identity>,
    pub alert: Option<bool>,
    pub originated_by: Option<Identity>,
    pub client_id: Option<ClientId>,
    pub emergency: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub alert_received: Option<bool>,
    pub emergency_received: Option<bool>,
    pub organisation: Option<String>,
    /// The sender's own functional alias.
    pub alias: Option<Identity>,
    /// The resource-lists entry is an alias.
    pub call_to_alias: Option<bool>,
    pub called_alias: Option<Identity>,
    pub requested_priority: Option<u64>,
    pub used_priority: Option<u64>,
    pub multiple_devices: Option<bool>,
    pub application_data: Option<String>,
    /// The INVITE is for a pre-established session.
    pub pre_established: Option<bool>,
    /// Extension: how long a tunnel may last, in seconds.
    pub time_limit: Option<u32>,
    /// Extension: why a tunnel is wanted.
    pub establishment_reason: Option<String>,
    /// Extension: only these members of the group are to get the message.
    pub chosen_members: Vec<Identity>,
}

impl Info {
    /// Accepts each element wrapped or bare, inside `anyExt` or outside it. An empty one counts as absent.
    pub fn parse(bytes: &[u8]) -> Result<Self, XmlError> {
        let document = parse(bytes, "mcdatainfo")?;
        let mut info = Self::default();
        for element in document.descendants().filter(|node| node.is_element()) {
            macro_rules! read {
                ($($name:literal => $field:ident $(by $reader:ident)?,)*) => {
                    match element.tag_name().name() {
                        $($name => info.$field = read!(@one $name $($reader)?).or(info.$field),)*
                        "chosen-member" => info.chosen_members.push(value(element, "chosen-member")?),
                        _ => {}
                    }
                };
                (@one $name:literal) => { value_unless_empty(element, $name)? };
                (@one $name:literal $reader:ident) => { $reader(element, $name)? };
            }
            read! {
                "mcdata-access-token" => access_token,
                "request-type" => request_type,
                "mcdata-request-uri" => request_uri,
                "mcdata-calling-user-id" => calling_user,
                "mcdata-called-party-id" => called_party,
                "mcdata-calling-group-id" => calling_group,
                "alert-ind" => alert by flag,
                "originated-by" => originated_by,
                "mcdata-client-id" => client_id,
                "emergency-ind" => emergency by flag,
                "imminentperil-ind" => imminent_peril by flag,
                "alert-ind-rcvd" => alert_received by flag,
                "emergency-ind-rcvd" => emergency_received by flag,
                "mc-org" => organisation,
                "functional-alias-URI" => alias,
                "call-to-functional-alias-ind" => call_to_alias by flag,
                "called-functional-alias-URI" => called_alias,
                "user-requested-priority" => requested_priority,
                "used-priority" => used_priority,
                "application-data" => application_data,
                "pre-established-session-ind" => pre_established by flag,
                "time-limit" => time_limit,
                "establishment-reason" => establishment_reason,
                "multiple-devices-ind" => multiple_devices by flag,
            }
        }
        Ok(info)
    }

    pub fn encode(&self) -> String {
        let mut out = self.opening();
        out.wrapped("mcdata-request-uri", URI, &self.request_uri);
        self.finish(out)
    }

    /// The text before and after the value of `mcdata-request-uri`, the only thing that differs between
    /// the recipients of a message. What goes between them must be escaped.
    pub fn encode_around_recipient(&self) -> (String, String) {
        let before = self.opening().0 + "<mcdata-request-uri type=\"Normal\"><mcdataURI>";
        (before, self.finish(Elements("</mcdataURI></mcdata-request-uri>".into())))
    }

    fn opening(&self) -> Elements {
        let mut out = Elements(format!("{DECLARATION}<mcdatainfo xmlns=\"{NAMESPACE}\"><mcdata-Params>"));
        out.wrapped("mcdata-access-token", STRING, &self.access_token);
        out.bare("request-type", &self.request_type);
        out
    }

    fn finish(&self, mut out: Elements) -> String {
        out.wrapped("mcdata-calling-user-id", URI, &self.calling_user);
        out.wrapped("mcdata-called-party-id", URI, &self.called_party);
        out.wrapped("mcdata-calling-group-id", URI, &self.calling_group);
        out.wrapped("alert-ind", BOOLEAN, &self.alert);
        out.wrapped("originated-by", URI, &self.originated_by);
        out.wrapped("mcdata-client-id", STRING, &self.client_id);
        let extensions = self.extensions();
        if !extensions.is_empty() {
            let _ = write!(out.0, "<anyExt>{extensions}</anyExt>");
        }
        out.0 + "</mcdata-Params></mcdatainfo>"
    }

    fn extensions(&self) -> String {
        let mut out = Elements(String::new());
        out.bare("emergency-ind", &self.emergency);
        out.bare("imminentperil-ind", &self.imminent_peril);
        out.bare("alert-ind-rcvd", &self.alert_received);
        out.bare("emergency-ind-rcvd", &self.emergency_received);
        out.bare("mc-org", &self.organisation);
        out.wrapped("functional-alias-URI", URI, &self.alias);
        out.bare("call-to-functional-alias-ind", &self.call_to_alias);
        out.wrapped("called-functional-alias-URI", URI, &self.called_alias);
        out.bare("user-requested-priority", &self.requested_priority);
        out.bare("used-priority", &self.used_priority);
        out.wrapped("multiple-devices-ind", BOOLEAN, &self.multiple_devices);
        out.bare("application-data", &self.application_data);
        out.bare("pre-established-session-ind", &self.pre_established);
        out.extension("time-limit", &self.time_limit);
        out.extension("establishment-reason", &self.establishment_reason);
        if !self.chosen_members.is_empty() {
            let _ = write!(out.0, "<chosen-members xmlns=\"{EXTENSION_NAMESPACE}\">");
            self.chosen_members.iter().for_each(|member| out.bare("chosen-member", &Some(member)));
            out.0.push_str("</chosen-members>");
        }
        out.0
    }
}

/// A bare flag may not be empty, since its writer may mean that it is set.
fn flag(element: Node, name: &'static str) -> Result<Option<bool>, XmlError> {
    let is_wrapped = element.first_element_child().is_some();
    let flag = if is_wrapped { value_unless_empty(element, name)? } else { Some(value(element, name)?) };
    Ok(flag.map(|Flag(set)| set))
}

/// Leaves out the token and the application data, so that they cannot reach a log.
impl fmt::Debug for Info {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Self { access_token: None, application_data: None, ..self.clone() }.encode())
    }
}

const NAMESPACE: &str = "urn:3gpp:ns:mcdataInfo:1.0";
const URI: &str = "mcdataURI";
const STRING: &str = "mcdataString";
const BOOLEAN: &str = "mcdataBoolean";

struct Elements(String);

impl Elements {
    fn bare(&mut self, name: &str, value: &Option<impl Display>) {
        if let Some(value) = value {
            let _ = write!(self.0, "<{name}>{}</{name}>", escape(&value.to_string()));
        }
    }

    fn extension(&mut self, name: &str, value: &Option<impl Display>) {
        if let Some(value) = value {
            let _ = write!(
                self.0,
                "<{name} xmlns=\"{EXTENSION_NAMESPACE}\">{}</{name}>",
                escape(&value.to_string())
            );
        }
    }

    fn wrapped(&mut self, name: &str, wrapper: &str, value: &Option<impl Display>) {
        if value.is_some() {
            let _ = write!(self.0, "<{name} type=\"Normal\">");
            self.bare(wrapper, value);
            let _ = write!(self.0, "</{name}>");
        }
    }
}
