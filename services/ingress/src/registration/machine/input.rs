//! What the machine is told.

use std::time::Duration;

use mcdata_model::Timestamp;
use mcdata_proto::{
    internal::{Capabilities, SipFlow},
    nonce,
};
use sha2::{Digest, Sha256};

/// A Call-ID with fewer characters before its `@` is no secret. Some stacks count them from 1.
const MIN_SECRET_CALL_ID_CHARS: usize = 10;

/// The time of a step, and the random values that it may need.
#[derive(Clone)]
pub(crate) struct Moment {
    pub(super) now: Timestamp,
    pub(super) log_on: u64,
    pub(super) attachment: u64,
    pub(super) route: u128,
}

impl Moment {
    pub(crate) fn now() -> Self {
        let route = u128::from(nonce()) << 64 | u128::from(nonce());
        Self { now: Timestamp::now(), log_on: nonce(), attachment: nonce(), route }
    }

    /// The same random values at the present time, for a step that is tried again.
    pub(crate) fn again(&self) -> Self {
        Self { now: Timestamp::now(), ..self.clone() }
    }

    pub(crate) fn time(&self) -> Timestamp {
        self.now
    }

    /// The attachment that the client gets if this step moves it.
    pub(crate) fn attachment(&self) -> u64 {
        self.attachment
    }

    pub(super) fn new_route(&self) -> String {
        format!("{:032x}", self.route)
    }
}

/// How a SIP request has come, and whom it says it is from.
#[derive(Clone)]
pub(crate) struct Arrival {
    pub(crate) identity: String,
    /// It has a Path only for a REGISTER.
    pub(crate) flow: SipFlow,
    /// The secret of a Service-Route that the request shows.
    pub(crate) route: Option<String>,
}

/// A verified token, and the client that it is shown for.
#[derive(Clone)]
pub(crate) struct Token {
    pub(crate) client: String,
    pub(crate) expires_at: Timestamp,
    pub(crate) max_clients: u32,
}

pub(crate) struct Input<'a> {
    pub(crate) arrival: &'a Arrival,
    pub(crate) event: &'a Event,
    pub(crate) token: Option<Token>,
}

#[derive(Debug, Clone)]
pub(crate) enum Event {
    Register(Register),
    /// A PUBLISH of settings with a token.
    LogOn {
        lifetime: Duration,
        settings_tag: String,
    },
    /// A PUBLISH that withdraws them.
    LogOff,
    /// Any other request.
    Request,
}

impl Event {
    pub(super) fn register(&self) -> Option<&Register> {
        if let Self::Register(register) = self { Some(register) } else { None }
    }

    /// Whether it could start or prolong a log-on. Anything else needs no token if its client is known without one.
    pub(crate) fn may_log_on(&self) -> bool {
        match self {
            Self::Register(register) => register.wish.adds_any(),
            Self::LogOn { .. } => true,
            Self::LogOff | Self::Request => false,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Register {
    /// The digest of its Call-ID.
    pub(super) call: String,
    pub(super) is_call_secret: bool,
    pub(super) cseq: u32,
    pub(crate) wish: Wish,
}

impl Register {
    pub(crate) fn new(call_id: &str, cseq: u32, wish: Wish) -> Self {
        let is_call_secret = call_id.find('@').unwrap_or(call_id.len()) >= MIN_SECRET_CALL_ID_CHARS;
        Self { call: digest(call_id), is_call_secret, cseq, wish }
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Wish {
    /// It has no Contact, and changes nothing.
    Query,
    /// It prolongs the log-on without naming a Contact of the client's.
    Renew(Duration),
    RemoveAll,
    Contacts(Vec<AskedContact>),
}

impl Wish {
    fn adds(&self, counts: impl Fn(&AskedContact) -> bool) -> bool {
        match self {
            Self::Query | Self::RemoveAll => false,
            Self::Renew(_) => true,
            Self::Contacts(asked) => asked.iter().any(|asked| !asked.is_removal() && counts(asked)),
        }
    }

    pub(super) fn adds_any(&self) -> bool {
        self.adds(|_| true)
    }

    pub(super) fn only_removes_data(&self) -> bool {
        match self {
            Self::Query | Self::Renew(_) => false,
            Self::RemoveAll => true,
            Self::Contacts(asked) => {
                !self.adds_for_data() && asked.iter().any(|asked| asked.purpose != Purpose::Foreign)
            }
        }
    }

    pub(super) fn declares_data(&self) -> bool {
        self.adds(|asked| matches!(asked.purpose, Purpose::Data(_)))
    }

    /// Whether a 200 would tell the client that MCData reaches it.
    pub(super) fn adds_for_data(&self) -> bool {
        self.adds(|asked| asked.purpose != Purpose::Foreign)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct AskedContact {
    pub(crate) uri: String,
    pub(crate) parameters: String,
    /// 0 if it has none.
    pub(crate) reg_id: u32,
    pub(crate) purpose: Purpose,
    /// Zero removes it.
    pub(crate) lifetime: Duration,
}

impl AskedContact {
    pub(super) fn is_removal(&self) -> bool {
        self.lifetime.is_zero()
    }
}

/// What the feature tags of a Contact say that it is for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Data(Capabilities),
    /// Only other services, such as voice.
    Foreign,
    Unstated,
}

/// Stands for a secret in a record or in the name of one, which an error may quote.
pub(super) fn digest(secret: &str) -> String {
    Sha256::digest(secret)[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}
