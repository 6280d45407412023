//! What goes wrong in the server.

use std::time::Duration;

use crate::world::{World, note};

impl World {
    pub(crate) fn start_faults(&mut self) {
        let pause = self.dice.within(300..=12_000);
        self.after(pause, |world| {
            if world.is_stormy {
                world.cause_fault();
                world.start_faults();
            }
        });
    }

    /// A run without faults still has its partitions handed over, as in a rolling restart.
    fn cause_fault(&mut self) {
        let (Some(process), length) = (self.live_process(), self.dice.within(100..=14_000)) else { return };
        let end = self.now() + Duration::from_millis(length);
        let kind = if self.has_faults { self.dice.index(6) } else { 5 };
        self.totals.faults += u64::from(kind < 5);
        match kind {
            0 | 1 => {
                note!(self, "FAULT: process {process} is killed");
                self.processes.live.remove(&process);
                self.after(length / 4, World::start_process);
                self.after(length, move |world| {
                    world.bus.owned_by(process).into_iter().for_each(|id| world.reassign(id))
                });
            }
            2 => {
                note!(self, "FAULT: process {process} is paused for {length} ms");
                self.processes.live.get_mut(&process).unwrap().backlog = Some(Vec::new());
                if length > 6000 {
                    self.after(6000, move |world| {
                        world.bus.owned_by(process).into_iter().for_each(|id| world.reassign(id))
                    });
                }
                self.at(end, move |world| {
                    let backlog = world.processes.live.get_mut(&process).unwrap().backlog.take().unwrap();
                    backlog.into_iter().for_each(|(class, input)| world.input(process, class, input));
                });
            }
            3 => {
                note!(self, "FAULT: the store is away for {length} ms");
                self.processes.store_is_away_until = end.max(self.processes.store_is_away_until);
            }
            4 => {
                note!(self, "FAULT: disposition is away for {length} ms");
                self.processes.disposition_is_away_until = end.max(self.processes.disposition_is_away_until);
            }
            _ => {
                let id = self.dice.pick(&self.bus.ids());
                self.checks.handed_over(self.now());
                self.revoke(id);
            }
        }
    }
}
