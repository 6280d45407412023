//! Drives the machine for SIP requests: it reads the leads, runs the step on each user that they name, and writes what
//! the outcome asks for. It decides nothing.

use std::sync::Arc;

use futures::future::try_join_all;
use mcdata_contracts::OrUnavailable;
use mcdata_model::{Caller, Timestamp, UserId};
use mcdata_platform::store::{Store, StoreError};
use mcdata_proto::{api::Denial, internal::SipFlow};

use super::{
    authoriser::Authorisation,
    leads::Leads,
    machine::{
        self, Answer, Arrival, Event, Failure, Fault, Index, Input, Moment, Names, Outcome, Token, Write,
    },
    registrar::Registrar,
};

/// The registrar, for requests that name their client by a flow, a Call-ID or a Service-Route.
pub(crate) struct SipRegistrar {
    registrar: Arc<Registrar>,
    leads: Leads,
}

/// A request whose leads have been read.
pub(crate) struct Lookup<'a> {
    registrar: &'a SipRegistrar,
    arrival: &'a Arrival,
    event: &'a Event,
    moment: &'a Moment,
    index: Index,
}

impl SipRegistrar {
    pub(crate) fn new(registrar: &Arc<Registrar>, store: &Store) -> Self {
        Self { registrar: registrar.clone(), leads: Leads::new(store) }
    }

    /// Where other services reach this process.
    pub(crate) fn address(&self) -> &str {
        self.registrar.address()
    }

    pub(crate) async fn look_up<'a>(
        &'a self,
        arrival: &'a Arrival,
        event: &'a Event,
        moment: &'a Moment,
    ) -> Result<Lookup<'a>, Denial> {
        let index = self.leads.read(&Names::of(arrival, event)).await.or_unavailable()?;
        Ok(Lookup { registrar: self, arrival, event, moment, index })
    }

    /// Has the user's clients on a flow turn to another, if they have one. What waits for them is then tried at once.
    pub(crate) async fn fail(
        &self,
        user: &UserId,
        flow: &SipFlow,
        failure: Failure,
    ) -> Result<(), StoreError> {
        let name = flow.name();
        let fail = |bindings: &mut _, moment: &_| machine::fail(user, bindings, (&name, failure), moment);
        let writes = self.registrar.change_bindings(user, &Moment::now(), fail).await?;
        if !writes.is_empty() {
            self.write(&writes).await?;
            self.registrar.announce_change(user, "").await;
        }
        Ok(())
    }

    async fn write(&self, writes: &[Write]) -> Result<(), StoreError> {
        let each = writes.iter().map(async |write| match write {
            Write::Origin { name, caller, identity, flow, until } => {
                if self.claim(name, caller, identity, flow).await? {
                    self.leads.put_origin(name, caller, *until).await?;
                }
                Ok(())
            }
            Write::Lead { name, lead, until } => self.leads.put(name, lead, *until).await,
            Write::Forget { name } => self.leads.forget(name).await,
        });
        try_join_all(each.collect::<Vec<_>>()).await.map(drop)
    }

    /// Ends the client that was at an origin before, and returns whether the origin is now free for `caller`.
    async fn claim(
        &self,
        name: &str,
        caller: &Caller,
        identity: &str,
        flow: &SipFlow,
    ) -> Result<bool, StoreError> {
        let earlier = self.leads.origin(name).await?;
        let Some(earlier) = earlier.filter(|earlier| earlier.to_client() != caller.to_client()) else {
            return Ok(true);
        };
        let spared = (earlier.user == caller.user).then_some(caller.client.as_str());
        self.registrar.review_soon(&earlier.user).await?;
        let vacate = |bindings: &mut _, _: &_| {
            machine::vacate(bindings, identity, &flow.name(), spared, Timestamp(flow.proved_at))
        };
        let is_free = self.registrar.change_bindings(&earlier.user, &Moment::now(), vacate).await?;
        self.registrar.announce_change(&earlier.user, "").await;
        Ok(is_free)
    }
}

impl Lookup<'_> {
    /// The users whose the request may be, if it has no token.
    pub(crate) fn users(&self) -> Vec<UserId> {
        self.index.users()
    }

    /// Applies the request for the client that it proves to be from, if there is one.
    pub(crate) async fn without_token(&self) -> Result<Option<Result<Answer, Fault>>, Denial> {
        for user in self.users() {
            if let Some(answer) = self.step(&user, None).await.or_unavailable()? {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }

    /// Applies the request for the client that it shows a token for. Returns `None` if that is not logged on, and the
    /// request would not log it on.
    pub(crate) async fn with_token(
        &self,
        authorisation: &Authorisation,
        client: &str,
    ) -> Result<Option<Result<Answer, Fault>>, Denial> {
        let Authorisation { user, expires_at, max_clients, .. } = authorisation;
        let token = Token { client: client.into(), expires_at: *expires_at, max_clients: *max_clients };
        let mut answer = self.step(user, Some(token.clone())).await.or_unavailable()?;
        if matches!(answer, Some(Err(Fault::TooManyClients))) {
            self.registrar.registrar.make_room(user, *max_clients).await.or_unavailable()?;
            answer = self.step(user, Some(token)).await.or_unavailable()?;
        }
        Ok(answer)
    }

    /// Answers a request that is no one's.
    pub(crate) async fn unauthorised(&self) -> Result<Result<Answer, Fault>, Denial> {
        let Event::Register(register) = self.event else { return Ok(Ok(Answer::default())) };
        let outcome = machine::unauthorised(&self.index, self.arrival, register, &self.moment.again());
        self.finish(outcome).await.or_unavailable()
    }

    async fn step(
        &self,
        user: &UserId,
        token: Option<Token>,
    ) -> Result<Option<Result<Answer, Fault>>, StoreError> {
        let (registrar, input) =
            (&self.registrar.registrar, Input { arrival: self.arrival, event: self.event, token });
        let step = |bindings: &mut _, moment: &_| machine::step(user, bindings, &self.index, &input, moment);
        let outcome = match self.event {
            // It starts and ends no log-on.
            Event::Request => registrar.change_bindings(user, self.moment, step).await?,
            _ => registrar.change_log_ons(user, self.moment, step).await?,
        };
        match outcome {
            Some(outcome) => self.finish(outcome).await.map(Some),
            None => Ok(None),
        }
    }

    async fn finish(&self, Outcome { answer, writes }: Outcome) -> Result<Result<Answer, Fault>, StoreError> {
        self.registrar.write(&writes).await?;
        Ok(answer)
    }
}
