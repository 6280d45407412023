//! Tries at once whatever waits for a user who has just logged on.

use std::collections::HashMap;

use mcdata_model::{ClientId, UserId};

use super::{Mailbox, WOKEN};
use crate::engine::{
    Class, Op, Reply,
    context::{Context, Event, Hold, Owner, Target},
    io::replies,
};

/// The caller waits for each request, which bounds those in here.
#[derive(Default)]
pub(in crate::engine) struct LogOns(HashMap<u64, (Vec<Mailbox>, Hold)>);

impl LogOns {
    pub(in crate::engine) fn start(
        &mut self,
        cx: &mut Context,
        request: u64,
        user: UserId,
        clients: Vec<ClientId>,
    ) {
        let clients = clients.into_iter().map(Some).chain([None]);
        let mailboxes: Vec<_> = clients.map(|client| Mailbox { user: user.clone(), client }).collect();
        let ranks = cx.class.ranks();
        let ask = |mailbox: &Mailbox| Op::IsWaiting {
            mailbox: mailbox.clone(),
            ranks: ranks.clone(),
            sender: None,
        };
        cx.call(Target::LogOn, request, vec![mailboxes.iter().map(ask).collect()]);
        self.0.insert(request, (mailboxes, cx.hold(Owner::Request(request))));
        if cx.class == Class::Urgent {
            let hold = cx.hold(Owner::Request(request));
            cx.emit(Event::CatchUp { user, joined: None, hold });
        }
    }

    pub(in crate::engine) fn resume(&mut self, cx: &mut Context, request: u64, mut replies: Vec<Reply>) {
        let Some((mailboxes, hold)) = self.0.remove(&request) else { return };
        let waiting =
            mailboxes.into_iter().zip(replies!(replies, IsWaiting)).filter(|(_, is_waiting)| *is_waiting);
        let timers =
            waiting.map(|(mailbox, _)| Op::SetTimer { mailbox, class: cx.class, at: WOKEN }).collect();
        cx.call_and_release(hold, vec![timers]);
    }
}
