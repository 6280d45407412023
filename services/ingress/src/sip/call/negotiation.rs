//! The SDP of a call, through its later offers and answers (RFC 3264 section 8, RFC 6135 4.2).

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{MediaEnd, SessionKind},
};
use mcdata_sip::sdp::{Direction, Media, Sdp, Setup};

use super::sdp::{end_in, media_of};

/// What each end has last said.
pub(super) struct Negotiation {
    pub(super) kind: SessionKind,
    pub(super) local: Sdp,
    pub(super) remote: Sdp,
}

fn setup_in(sdp: &Sdp) -> Option<Setup> {
    if let Media::Msrp(msrp) = &sdp.media { msrp.setup } else { None }
}

fn set_setup(media: &mut Media, setup: Setup) {
    if let Media::Msrp(msrp) = media {
        msrp.setup = Some(setup);
    }
}

impl Negotiation {
    /// Returns the client's end in an offer that can be answered. A call cannot be put on hold, since what is said
    /// meanwhile may be urgent.
    pub(super) fn end_offered(&self, offer: &Sdp) -> Result<MediaEnd, Denial> {
        let opposite = match self.local.direction() {
            Direction::SendOnly => Direction::RecvOnly,
            Direction::RecvOnly => Direction::SendOnly,
            same @ (Direction::SendRecv | Direction::Inactive) => same,
        };
        if ![Direction::SendRecv, opposite, self.remote.direction()].contains(&offer.direction()) {
            return Err(Refusal::MediaNotAcceptable.because("the direction of the media cannot be changed"));
        }
        end_in(offer, self.kind)
    }

    /// Whether an offer leaves the client where it is, and the connecting to the same end.
    pub(super) fn changes_nothing(&self, offer: &Sdp) -> bool {
        let wants_own_role = setup_in(offer) == Some(self.own_role());
        self.is_same_end(offer) && !wants_own_role
    }

    /// Takes an offer, and makes the answer the local SDP. `own_end` is the media service's, if that was asked.
    pub(super) fn answer(&mut self, offer: Sdp, own_end: Option<&MediaEnd>) {
        let media = media_of(own_end, self.kind, self.local.direction()).unwrap_or_else(|| {
            let mut media = self.local.media.clone();
            set_setup(&mut media, self.own_role());
            media
        });
        (self.local, self.remote) = (self.local.revised(&offer, media), offer);
    }

    /// Takes the answer to an offer of the local SDP. Returns the client's end if it has moved.
    pub(super) fn take_answer(&mut self, mut answer: Sdp) -> Result<Option<MediaEnd>, Denial> {
        if self.is_same_end(&answer) {
            return Ok(None);
        }
        let role = match (setup_in(&self.local), setup_in(&answer)) {
            (Some(Setup::Passive), _) | (Some(Setup::Actpass), Some(Setup::Active)) => Setup::Active,
            _ => Setup::Passive,
        };
        set_setup(&mut answer.media, role);
        let end = end_in(&answer, self.kind)?;
        self.remote = answer;
        Ok(Some(end))
    }

    fn is_same_end(&self, sdp: &Sdp) -> bool {
        match (&sdp.media, &self.remote.media) {
            (Media::Msrp(one), Media::Msrp(other)) => one.path == other.path,
            (one, other) => one == other,
        }
    }

    /// Returns whether the server is the active or the passive end.
    fn own_role(&self) -> Setup {
        match (setup_in(&self.local), setup_in(&self.remote)) {
            (Some(Setup::Passive), _) | (Some(Setup::Actpass), Some(Setup::Active)) => Setup::Passive,
            _ => Setup::Active,
        }
    }
}

#[cfg(test)]
mod tests {
    use mcdata_proto::internal::MsrpSetup;

    use super::*;

    fn sdp(session: &str, attributes: &str) -> Sdp {
        let lines: String = attributes.split_whitespace().map(|value| format!("a={value}\r\n")).collect();
        let text = format!(
            "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n\
             m=message 9 TCP/MSRP *\r\na=path:msrp://192.0.2.1:9/{session};tcp\r\n{lines}"
        );
        Sdp::parse(text.as_bytes()).unwrap()
    }

    fn agreed(local: &str, remote: &str) -> Negotiation {
        Negotiation {
            kind: SessionKind::Conversation,
            local: sdp("server", local),
            remote: sdp("client", remote),
        }
    }

    #[test]
    fn an_answer_names_the_role_that_the_server_has() {
        for (local, remote, offered, answered) in [
            ("setup:actpass", "setup:active", "setup:active", Some(Setup::Passive)),
            ("setup:actpass", "setup:active", "setup:actpass", Some(Setup::Passive)),
            ("setup:actpass", "", "setup:actpass", Some(Setup::Active)),
            ("setup:active", "setup:passive", "setup:passive", Some(Setup::Active)),
            ("setup:passive", "setup:actpass", "setup:passive", None),
            ("setup:actpass", "setup:passive", "setup:active", None),
        ] {
            let (mut media, offer) = (agreed(local, remote), sdp("client", offered));
            let is_refresh = media.changes_nothing(&offer);
            media.answer(offer, None);
            assert_eq!(setup_in(&media.local).filter(|_| is_refresh), answered, "{local} {remote} {offered}");
        }
    }

    #[test]
    fn an_offer_must_let_the_media_flow_as_it_does() {
        let taken = |local| {
            ["sendrecv", "sendonly", "recvonly", "inactive"]
                .map(|offered| agreed(local, "").end_offered(&sdp("client", offered)).is_ok())
        };
        assert_eq!(taken("sendrecv"), [true, false, false, false]);
        assert_eq!(taken("recvonly"), [true, true, false, false]);
        assert_eq!(taken("sendonly"), [true, false, true, false]);
    }

    #[test]
    fn an_answer_moves_the_client_only_if_it_has_a_new_path() {
        let mut media = agreed("setup:actpass", "setup:active");
        assert_eq!(media.take_answer(sdp("client", "setup:active")), Ok(None));
        let end = media.take_answer(sdp("moved", "")).unwrap().unwrap();
        assert_eq!((end.msrp().unwrap().setup(), media.own_role()), (MsrpSetup::Passive, Setup::Active));
    }
}
