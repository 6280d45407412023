//! Shows the progress of a load, and prints the figures of each round.

use std::cell::RefCell;

use indicatif::{ProgressBar, ProgressStyle};
use mcdata_bench::{Observer, Phase, Round};

pub(super) struct Output {
    is_json: bool,
    /// The bar of the current phase. It is drawn only on a terminal.
    bar: RefCell<ProgressBar>,
}

impl Output {
    pub(super) fn new(is_json: bool) -> Self {
        Self { is_json, bar: ProgressBar::hidden().into() }
    }
}

impl Observer for Output {
    fn started(&self, phase: Phase, length: u64) {
        let name = match phase {
            Phase::LogOn => "log-on",
            Phase::WarmUp => "warm-up",
            Phase::Round(_) => "round",
        };
        let style = ProgressStyle::with_template("{prefix:>8} {bar:30} {msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        self.bar.replace(ProgressBar::new(length).with_prefix(name).with_style(style)).finish_and_clear();
    }

    fn advanced(&self, position: u64) {
        self.bar.borrow().set_position(position);
    }

    fn counted(&self, delivered: usize, in_flight: usize) {
        let bar = self.bar.borrow();
        if !bar.is_hidden() {
            bar.set_message(format!("{delivered} delivered, {in_flight} on their way"));
        }
    }

    /// The figures of the warm-up are shown only if it went wrong.
    fn finished(&self, phase: Phase, Round { figures, is_correct }: &Round) -> anyhow::Result<()> {
        self.bar.borrow().finish_and_clear();
        match phase {
            Phase::Round(_) if self.is_json => println!("{figures}"),
            Phase::Round(number) => print!("# round {number}\n{}", serde_saphyr::to_string(figures)?),
            Phase::WarmUp if !is_correct => eprint!("# warm-up 0\n{}", serde_saphyr::to_string(figures)?),
            Phase::WarmUp | Phase::LogOn => {}
        }
        Ok(())
    }
}
