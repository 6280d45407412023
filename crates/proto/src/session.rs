use crate::{
    api::Denial,
    internal::{
        Acceptance, Answer, Hangup, MediaEnd, MsrpEnd, Rejection, SessionKind, TunnelEnd, TunnelLimits,
        TunnelUsage, answer::Outcome, media_end, signal::Kind,
    },
};

impl SessionKind {
    pub fn label(self) -> &'static str {
        match self {
            Self::Unspecified => "unknown",
            Self::Standalone => "standalone",
            Self::Conversation => "conversation",
            Self::Tunnel => "tunnel",
        }
    }
}

impl TunnelLimits {
    pub fn is_spent_by(&self, usage: &TunnelUsage) -> bool {
        (1..=usage.time_ms).contains(&self.daily_time_ms) || (1..=usage.bytes).contains(&self.daily_bytes)
    }
}

impl MediaEnd {
    pub fn msrp(&self) -> Option<&MsrpEnd> {
        if let Some(media_end::Kind::Msrp(end)) = &self.kind { Some(end) } else { None }
    }

    pub fn tunnel(&self) -> Option<&TunnelEnd> {
        if let Some(media_end::Kind::Tunnel(end)) = &self.kind { Some(end) } else { None }
    }
}

impl Hangup {
    pub fn new(cause: u32, text: &str) -> Self {
        Self { cause, text: text.into() }
    }
}

impl Rejection {
    pub fn new(status: u32, reason: &str) -> Self {
        Self {
            status,
            reasons: Some(reason.to_owned()).filter(|reason| !reason.is_empty()).into_iter().collect(),
            ..Self::default()
        }
    }
}

impl From<Box<Self>> for Outcome {
    fn from(outcome: Box<Self>) -> Self {
        *outcome
    }
}

impl From<Denial> for Outcome {
    fn from(denial: Denial) -> Self {
        Self::Denial(denial)
    }
}

impl From<Rejection> for Outcome {
    fn from(rejection: Rejection) -> Self {
        Self::Rejection(rejection)
    }
}

impl From<Acceptance> for Outcome {
    fn from(acceptance: Acceptance) -> Self {
        Self::Acceptance(acceptance)
    }
}

impl Kind {
    pub fn answer(outcome: impl Into<Outcome>) -> Self {
        Self::Answer(Answer { outcome: Some(outcome.into()) })
    }
}
