//! The visits that this engine is making, and what they share.

use std::collections::HashMap;

use super::{
    Mailbox,
    removals::Removals,
    visit::{Shared, Visit, VisitCall},
};
use crate::engine::{Reply, context::Context};

/// The caller bounds the visits in here, by the leases that it takes.
#[derive(Default)]
pub(in crate::engine) struct Visits {
    visits: HashMap<u64, Visit>,
    shared: Shared,
}

impl Visits {
    pub(in crate::engine) fn start(&mut self, cx: &mut Context, mailbox: Mailbox, lease: u64, woken: bool) {
        let id = cx.new_id();
        self.visits.insert(id, Visit::new(id, mailbox, lease, woken, cx.now()));
        self.with_visit(id, |visit, shared| visit.read(cx, shared));
    }

    pub(in crate::engine) fn stop(&mut self) {
        self.shared.is_stopping = true;
    }

    pub(in crate::engine) fn resume(
        &mut self,
        cx: &mut Context,
        id: u64,
        call: VisitCall,
        replies: Option<Vec<Reply>>,
    ) {
        match call {
            VisitCall::Removal => self.removals().removed(cx, id, replies.unwrap_or_default()),
            call => self.with_visit(id, |visit, shared| visit.resume(cx, shared, call, replies)),
        }
    }

    /// What the visit has asked other parts to do has been done.
    pub(in crate::engine) fn work_done(&mut self, cx: &mut Context, id: u64) {
        self.with_visit(id, |visit, shared| visit.work_done(cx, shared));
    }

    pub(in crate::engine) fn caught_up(&mut self, cx: &mut Context, id: u64) {
        self.with_visit(id, |visit, _| visit.caught_up(cx));
    }

    pub(in crate::engine) fn remove(&mut self, cx: &mut Context, removal: u64) {
        self.removals().remove(cx, removal);
    }

    pub(in crate::engine) fn is_idle(&self) -> bool {
        self.visits.is_empty() && self.shared.removals.is_idle() && self.shared.loaded_bytes == 0
    }

    fn removals(&mut self) -> &mut Removals {
        &mut self.shared.removals
    }

    fn with_visit(&mut self, id: u64, step: impl FnOnce(&mut Visit, &mut Shared)) {
        let Some(visit) = self.visits.get_mut(&id) else { return };
        step(visit, &mut self.shared);
        if visit.has_ended() {
            self.visits.remove(&id);
        }
    }
}
