use std::{collections::HashMap, sync::LazyLock};

use crate::api::{Denial, Refusal};

impl Refusal {
    /// The name in metrics and logs, such as `not_affiliated`.
    pub fn label(self) -> &'static str {
        static LABELS: LazyLock<HashMap<Refusal, String>> = LazyLock::new(|| {
            let label =
                |reason: Refusal| reason.as_str_name().trim_start_matches("REFUSAL_").to_ascii_lowercase();
            Refusal::all().map(|reason| (reason, label(reason))).collect()
        });
        LABELS.get(&self).map_or("", String::as_str)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..1000).filter_map(|number| Self::try_from(number).ok())
    }

    /// The warning number of TS 24.282, for the reasons that have one.
    pub fn warning(self) -> Option<i32> {
        Some(self.into()).filter(|number| *number >= 100)
    }

    pub fn because(self, detail: impl ToString) -> Denial {
        Denial { reason: self.into(), detail: detail.to_string(), field: String::new() }
    }

    /// Refuses for this reason unless `allowed`.
    pub fn unless(self, allowed: bool) -> Result<(), Denial> {
        if allowed { Ok(()) } else { Err(self.into()) }
    }
}

impl Denial {
    /// Reads back what a peer of our own kind has displayed. Any other text becomes the detail.
    pub fn from_text(text: &str) -> Self {
        let (name, detail) = text.split_once(": ").unwrap_or((text, ""));
        let reason = Refusal::all().find(|reason| Self::from(*reason).to_string() == name);
        reason.map_or_else(|| Refusal::RefusedByPeer.because(text), |reason| reason.because(detail))
    }

    pub fn invalid(field: &str, why: impl std::fmt::Display) -> Self {
        Self { field: field.into(), ..Refusal::Malformed.because(format!("{field}: {why}")) }
    }
}

impl From<Refusal> for Denial {
    fn from(reason: Refusal) -> Self {
        reason.because("")
    }
}

/// Such as `not affiliated (warning 120)`, and then the detail.
impl std::fmt::Display for Denial {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.reason().label().replace('_', " "))?;
        if let Some(number) = self.reason().warning() {
            write!(f, " (warning {number})")?;
        }
        if self.detail.is_empty() { Ok(()) } else { write!(f, ": {}", self.detail) }
    }
}
