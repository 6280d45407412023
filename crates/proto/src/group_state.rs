//! What services other than fanout read in a group's stored state.

use crate::{
    Timestamp,
    internal::{GroupState, Mark},
};

impl GroupState {
    /// When the letter that changed it last was accepted.
    pub fn changed_at(&self) -> Option<Timestamp> {
        let marks = self.emergency.iter().chain(&self.imminent_peril).chain(self.alerts.values());
        marks.map(|mark| Timestamp(mark.at)).max()
    }
}

impl Mark {
    pub fn is_in_force(&self) -> bool {
        self.notice.is_some()
    }

    pub fn cancelled_at(&self) -> Option<Timestamp> {
        (!self.is_in_force()).then_some(Timestamp(self.at))
    }
}
