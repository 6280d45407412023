//! Received requests and responses. A value of these types has every header that RFC 3261 requires.

use std::{borrow::Cow, fmt, ops::Deref, str::FromStr, sync::Arc};

use bytes::Bytes;
use sipx_sip::{
    CSeq, Limits, TypedHeader, Via,
    error::{LimitKind, ParseError},
    headers,
};

use crate::{Hop, MAX_BODY_BYTES, MAX_HEAD_BYTES, Status, coding, rejection::Rejection};

const LIMITS: Limits = Limits {
    max_message_bytes: MAX_HEAD_BYTES + MAX_BODY_BYTES,
    max_body_bytes: MAX_BODY_BYTES,
    max_headers: 128,
    max_header_bytes: 8 * 1024,
    max_folding_lines: 16,
};

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Hash, strum::EnumString, strum::IntoStaticStr, strum::Display,
)]
#[strum(serialize_all = "UPPERCASE")]
pub enum Method {
    Ack,
    Bye,
    Cancel,
    Info,
    Invite,
    Message,
    Notify,
    Options,
    Prack,
    Publish,
    Refer,
    Register,
    Subscribe,
    Update,
    Unknown,
}

impl Method {
    fn of(method: &sipx_sip::Method) -> Self {
        text(method.as_bytes()).parse().unwrap_or(Self::Unknown)
    }
}

/// The value of a From, To, Contact or similar header.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub uri: String,
    pub tag: Option<String>,
    /// The `expires` parameter of a Contact.
    pub expires: Option<u32>,
}

impl Address {
    pub(crate) fn of(address: &sipx_sip::Address) -> Self {
        Self {
            uri: text(&address.uri.to_bytes()).into(),
            tag: address.tag().map(|tag| text(tag).into()),
            expires: address.param("expires").and_then(|value| seconds(&text(value))),
        }
    }
}

/// The headers and body of a request or response.
#[derive(Clone)]
pub struct Fields {
    headers: sipx_sip::Headers,
    pub cseq: u32,
    pub cseq_method: Method,
    /// Without any content coding that it came in.
    pub body: Bytes,
    pub(crate) branch: String,
}

impl Fields {
    fn check(
        headers: sipx_sip::Headers,
        body: Bytes,
        method: Option<&sipx_sip::Method>,
    ) -> Result<Self, Rejection> {
        let via: Via = required(&headers, "Via")?;
        let cseq: CSeq = single(&headers, "CSeq")?;
        if method.is_some_and(|method| *method != cseq.method) {
            return Err(Rejection::malformed("the CSeq method differs from the request method"));
        }
        let mut fields = Self {
            cseq: cseq.sequence,
            cseq_method: Method::of(&cseq.method),
            branch: text(via.branch().unwrap_or_default()).into(),
            headers,
            body,
        };
        let can_be_refused = method.is_some() && fields.cseq_method != Method::Ack;
        fields.decode_body(can_be_refused)?;
        Ok(fields)
    }

    /// A body that cannot be decoded is left out if it is optional (RFC 3261 8.2.3), or if there is no way to refuse
    /// it. A response or an ACK then still ends its transaction.
    fn decode_body(&mut self, can_be_refused: bool) -> Result<(), Rejection> {
        if self.body.is_empty() {
            return Ok(());
        }
        let is_optional = |fields: &Self| {
            let handling = fields.parameter::<String>("Content-Disposition", "handling");
            handling.is_some_and(|handling| handling.eq_ignore_ascii_case("optional"))
        };
        match coding::decode(&self.list("Content-Encoding"), std::mem::take(&mut self.body)) {
            Ok(body) => self.body = body,
            Err(rejection) if can_be_refused && !is_optional(self) => return Err(rejection),
            Err(_) => {}
        }
        Ok(())
    }

    /// Every line of the header `name`, unfolded, whether it was sent in its long or its compact form.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = Cow<'a, str>> {
        self.raw(name).map(|value| match value {
            Cow::Borrowed(bytes) => text(bytes),
            Cow::Owned(bytes) => text(&bytes).into_owned().into(),
        })
    }

    pub fn header<'a>(&'a self, name: &'a str) -> Option<Cow<'a, str>> {
        self.all(name).next()
    }

    /// The value of a header such as Event, without its parameters.
    pub fn token(&self, name: &str) -> Option<String> {
        self.header(name).map(|value| value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase())
    }

    /// The value of one parameter of a header such as Event.
    pub fn parameter<T: FromStr>(&self, name: &str, parameter: &str) -> Option<T> {
        self.header(name)?.split(';').skip(1).find_map(|pair| {
            let (key, value) = pair.split_once('=')?;
            key.trim().eq_ignore_ascii_case(parameter).then(|| value.trim().trim_matches('"').parse().ok())?
        })
    }

    /// The words of a comma-separated header such as Require, in lower case.
    pub fn list(&self, name: &str) -> Vec<String> {
        let words =
            |line: Cow<str>| line.split(',').map(|word| word.trim().to_ascii_lowercase()).collect::<Vec<_>>();
        self.all(name).flat_map(words).filter(|word| !word.is_empty()).collect()
    }

    /// The addresses in a header such as Contact. Those that cannot be read are left out.
    pub fn addresses(&self, name: &'static str) -> Vec<Address> {
        let lists = self.raw(name).filter_map(|line| sipx_sip::Address::parse_list(&line, name).ok());
        lists.flatten().map(|address| Address::of(&address)).collect()
    }

    /// The text of each warning.
    pub fn warnings(&self) -> Vec<String> {
        let mut texts = Vec::new();
        for line in self.all("Warning") {
            let mut characters = line.chars();
            while characters.any(|c| c == '"') {
                let unescaped = std::iter::from_fn(|| match characters.next()? {
                    '"' => None,
                    '\\' => characters.next(),
                    other => Some(other),
                });
                texts.push(unescaped.collect());
            }
        }
        texts
    }

    pub fn expires(&self) -> Option<u32> {
        seconds(&self.header("Expires")?)
    }

    pub(crate) fn raw<'a>(&'a self, name: &'a str) -> impl Iterator<Item = Cow<'a, [u8]>> {
        let wanted =
            move |header: &&sipx_sip::Header| header.name().canonical().eq_ignore_ascii_case(name.as_bytes());
        self.headers.iter().filter(wanted).map(sipx_sip::Header::value)
    }
}

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub uri: String,
    pub from: Address,
    pub to: Address,
    pub call_id: String,
    fields: Fields,
}

#[derive(Clone)]
pub struct Response {
    pub status: Status,
    /// Shared, since a response is cloned on its way out of its transaction.
    fields: Arc<Fields>,
}

impl Request {
    /// Reads a request that is the body of another message. `None` for a response, or what is malformed.
    pub fn enclosed(bytes: Bytes) -> Option<Self> {
        if let Ok(Message::Request(request)) = Message::parse(bytes) { Some(*request) } else { None }
    }

    /// Where the last server that passed it on says that it listens.
    pub fn last_hop(&self) -> Option<Hop> {
        let via = self.header("Via")?;
        let (transport, address) =
            via.split([';', ',']).next()?.rsplit('/').next()?.trim().split_once([' ', '\t'])?;
        Hop::at(address.trim(), transport.parse().ok()?).ok()
    }
}

impl Response {
    /// The tag of the From or the To header. It is read on demand, since the answer to a MESSAGE needs neither.
    pub fn tag_of(&self, name: &'static str) -> Option<String> {
        self.addresses(name).into_iter().next()?.tag
    }
}

impl Deref for Request {
    type Target = Fields;

    fn deref(&self) -> &Fields {
        &self.fields
    }
}

impl Deref for Response {
    type Target = Fields;

    fn deref(&self) -> &Fields {
        &self.fields
    }
}

// These show no headers and no body, so that a token or payload cannot reach a log.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} request", self.method)
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {}", self.status.0, self.cseq_method)
    }
}

#[derive(Debug)]
pub(crate) enum Message {
    /// Boxed, so that an idle connection's task has no room reserved for one.
    Request(Box<Request>),
    Response(Response),
}

impl Message {
    pub(crate) fn parse(frame: Bytes) -> Result<Self, Rejection> {
        match sipx_sip::parse_datagram(frame, &LIMITS).map_err(rejection)? {
            sipx_sip::Message::Request(request) => {
                if !request.version.is_supported() {
                    return Err(Rejection::new(Status::VERSION_NOT_SUPPORTED, "only SIP/2.0 is spoken here"));
                }
                let body = request.body().clone();
                let fields = Fields::check(request.headers, body, Some(&request.method))?;
                if fields.header("Expires").is_some() && fields.expires().is_none() {
                    return Err(Rejection::malformed("the Expires header is not a number"));
                }
                Ok(Self::Request(Box::new(Request {
                    method: fields.cseq_method,
                    uri: text(&request.uri.to_bytes()).into(),
                    from: Address::of(&single::<headers::From>(&fields.headers, "From")?.0),
                    to: Address::of(&single::<headers::To>(&fields.headers, "To")?.0),
                    call_id: text(&single::<sipx_sip::CallId>(&fields.headers, "Call-ID")?.0).into(),
                    fields,
                })))
            }
            sipx_sip::Message::Response(response) => {
                for name in [headers::From::NAME, headers::To::NAME, sipx_sip::CallId::NAME] {
                    if response.headers.count(&name) != 1 {
                        return Err(Rejection::malformed("a response needs one From, To and Call-ID"));
                    }
                }
                let (status, body) = (Status(response.status.code()), response.body().clone());
                Ok(Self::Response(Response {
                    status,
                    fields: Fields::check(response.headers, body, None)?.into(),
                }))
            }
        }
    }
}

fn rejection(error: ParseError) -> Rejection {
    let status = match error {
        ParseError::Limit { limit: LimitKind::BodyBytes, .. } => Status::BODY_TOO_LARGE,
        ParseError::Limit { .. } => Status::MESSAGE_TOO_LARGE,
        _ => Status::BAD_REQUEST,
    };
    Rejection::new(status, error.to_string())
}

fn required<H: TypedHeader>(headers: &sipx_sip::Headers, name: &str) -> Result<H, Rejection> {
    let found =
        headers.typed::<H>().ok_or_else(|| Rejection::malformed(format!("the {name} header is missing")))?;
    found.map_err(|_| Rejection::malformed(format!("the {name} header is malformed")))
}

fn single<H: TypedHeader>(headers: &sipx_sip::Headers, name: &str) -> Result<H, Rejection> {
    if headers.count(&H::NAME) > 1 {
        return Err(Rejection::malformed(format!("the {name} header occurs twice")));
    }
    required(headers, name)
}

/// A number too large for 32 bits counts as the largest (RFC 3261 10.2.1).
fn seconds(text: &str) -> Option<u32> {
    let digits = text.trim();
    (!digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit()))
        .then(|| digits.parse().unwrap_or(u32::MAX))
}

fn text(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) const OPTIONS: &str = "OPTIONS sip:x SIP/2.0\r\nv: SIP/2.0/UDP h;rport;branch=z9hG4bK1\r\n\
        f: \"A\" <tel:+1>;tag=7\r\nt: sip:b@x\r\ni: call\r\nCSeq: 5\r\n OPTIONS\r\nl: 0\r\n\r\n";

    pub(crate) fn request(text: &str) -> Result<Request, Rejection> {
        match Message::parse(Bytes::copy_from_slice(text.as_bytes()))? {
            Message::Request(request) => Ok(*request),
            Message::Response(response) => panic!("{response:?}"),
        }
    }

    pub(crate) fn response(status: u16, tag: &str, headers: &str) -> Response {
        let text = with(headers)
            .replace("OPTIONS sip:x SIP/2.0", &format!("SIP/2.0 {status} Phrase"))
            .replace("t: sip:b@x", &format!("t: <sip:b@x>;tag={tag}"));
        let Ok(Message::Response(response)) = Message::parse(text.into()) else { panic!("malformed") };
        response
    }

    pub(crate) fn with(headers: &str) -> String {
        OPTIONS.replace("l: 0", &format!("{headers}\r\nl: 0"))
    }

    #[test]
    fn compact_and_folded_headers_are_read() {
        let request =
            request(&with("o: Presence ;\r\n\tid=4\r\na: one, Two\r\nACCEPT-CONTACT: three")).unwrap();
        assert_eq!((request.method, request.cseq, request.call_id.as_str()), (Method::Options, 5, "call"));
        assert_eq!((request.from.uri.as_str(), request.from.tag.as_deref()), ("tel:+1", Some("7")));
        assert_eq!(request.token("Event").as_deref(), Some("presence"));
        assert_eq!(request.parameter("Event", "id"), Some(4));
        assert_eq!(request.list("Accept-Contact"), ["one", "two", "three"]);
    }

    #[test]
    fn expires_takes_all_32_bits_and_saturates() {
        for value in ["4294967295", "99999999999999999999999"] {
            assert_eq!(request(&with(&format!("Expires: {value}"))).unwrap().expires(), Some(u32::MAX));
        }
    }

    #[test]
    fn a_response_needs_the_headers_of_its_request() {
        let whole = OPTIONS.replace("OPTIONS sip:x SIP/2.0", "SIP/2.0 200 OK");
        assert!(Message::parse(whole.clone().into()).is_ok());
        for name in ["\nv:", "\nf:", "\nt:", "\ni:", "\nCSeq:"] {
            assert!(Message::parse(whole.replace(name, "\nOther:").into()).is_err(), "{name}");
        }
    }

    #[test]
    fn a_fault_gets_its_status_and_cause() {
        for (text, status, cause) in [
            (OPTIONS.replace("i: call\r\n", ""), 400, "the Call-ID header is missing"),
            (with("From: <sip:c@x>"), 400, "the From header occurs twice"),
            (with("Expires: -1"), 400, "the Expires header is not a number"),
            (OPTIONS.replace(" OPTIONS", " BYE"), 400, "the CSeq method differs from the request method"),
            (OPTIONS.replace("x SIP/2.0", "x SIP/3.0"), 505, "only SIP/2.0 is spoken here"),
            (OPTIONS.replace("l: 0", "l: 99999"), 413, "body size limit exceeded (99999)"),
            (with(&format!("X: {}", "y".repeat(9000))), 513, "header size limit exceeded (9003)"),
        ] {
            assert_eq!(request(&text).unwrap_err(), Rejection::new(Status(status), cause));
        }
    }
}
