//! The SIP transport: a handset, replaced whenever its connection is lost.

mod convert;
mod session;

use std::sync::Arc;

use futures::{
    FutureExt, StreamExt,
    stream::{self, BoxStream},
};
use mcdata_proto::{Timestamp, api::*};
use mcdata_sip::Status;
use mcdata_wire::{Service, media_type, multipart::Part, xml::Info};
use session::SipInvitation;
use tokio::sync::Mutex;

use super::{
    Error, Progress, Result, Token,
    transport::{Arrival, Opened, Transport, Verdict},
};
use crate::{Handset, HandsetConfig, Sent};

/// Several of the inbox's refreshes may fail before the log-on ends.
const LOG_ON_SECONDS: u32 = 3600;

pub(super) struct SipTransport {
    config: HandsetConfig,
    token: Token,
    settings: DescribeResponse,
    current: Arc<Mutex<Option<Arc<Handset>>>>,
}

async fn forget(current: &Mutex<Option<Arc<Handset>>>, lost: &Arc<Handset>) {
    current.lock().await.take_if(|handset| Arc::ptr_eq(handset, lost));
}

impl SipTransport {
    pub(super) async fn connect(
        config: &HandsetConfig,
        max_signalling_payload_bytes: usize,
        token: Token,
    ) -> Result<Self> {
        let settings = DescribeResponse {
            user: config.user.to_string(),
            domain: config.psi.domain().unwrap_or_default().into(),
            max_signalling_payload_bytes: max_signalling_payload_bytes.try_into().unwrap_or(u32::MAX),
            targets: Vec::new(),
        };
        let transport = Self { config: config.clone(), token, settings, current: Arc::default() };
        transport.handset().await?;
        Ok(transport)
    }

    async fn handset(&self) -> Result<Arc<Handset>> {
        let mut current = self.current.lock().await;
        if let Some(handset) = &*current {
            return Ok(handset.clone());
        }
        let handset = Handset::connect(self.config.clone()).await?;
        handset.answer_by_itself(false);
        handset.register(Some(&(self.token)()), LOG_ON_SECONDS).await?;
        Ok(current.insert(handset.into()).clone())
    }

    /// After a request that got no answer, the next is made on a new connection.
    async fn with<T, F: Future<Output = std::result::Result<T, crate::Error>>>(
        &self,
        request: impl FnOnce(Arc<Handset>) -> F,
    ) -> Result<T> {
        let handset = self.handset().await?;
        let outcome = request(handset.clone()).await;
        if let Err(crate::Error::Request(_)) = outcome {
            forget(&self.current, &handset).await;
        }
        Ok(outcome?)
    }

    async fn notice(&self, target: Option<Target>, info: Info, location: Option<Location>) -> Result<()> {
        let (target, location) =
            (convert::target(&target.unwrap_or_default())?, location.map(Location::point).transpose()?);
        self.with(|handset| async move {
            handset.tell(Service::Base, handset.addressed(&target, info, location)).await
        })
        .await
    }
}

#[tonic::async_trait]
impl Transport for SipTransport {
    fn settings(&self) -> &DescribeResponse {
        &self.settings
    }

    /// SIP does not say what policy made of the alias, the indicators or the priority.
    async fn send(&self, request: SendRequest, progress: Option<Progress>) -> Result<SendResponse> {
        let plane = request.plane();
        let message = convert::message(
            convert::request(request.addressing.unwrap_or_default())?,
            &request.data.unwrap_or_default(),
        )?;
        let sent = self.with(|handset| async move {
            match plane {
                Plane::Media => {
                    handset
                        .transfer(&message, move |sent| progress.iter().for_each(|progress| progress(sent)))
                        .await
                }
                _ => handset.send(&message).await,
            }
        });
        let redirect = if let Sent::Redirected(holder) = sent.await? { holder.into() } else { String::new() };
        Ok(SendResponse { redirect, plane: plane.into(), ..SendResponse::default() })
    }

    async fn report(&self, request: SendReportRequest) -> Result<()> {
        let (to, part) = (
            crate::Target::User(convert::identity(&request.to)?),
            request.report.unwrap_or_default().to_part(&self.settings.user, Timestamp::now())?,
        );
        let info = Info {
            calling_group: request.group.parse().ok(),
            alias: request.notifier_alias.parse().ok(),
            ..Info::default()
        };
        self.with(|handset| async move {
            let mut body = handset.addressed(&to, info, None);
            body.0.push(Part::new(media_type::SIGNALLING, part));
            handset.tell(Service::Sds, body).await
        })
        .await
    }

    async fn open(&self, addressing: Addressing, kind: open::Kind) -> Result<Opened> {
        let request = convert::request(addressing)?;
        self.with(|handset| session::open(handset, request, kind)).await
    }

    async fn affiliate(&self, groups: Vec<String>) -> Result<Vec<String>> {
        let groups = convert::identities(&groups)?;
        Ok(self
            .with(|handset| async move { handset.affiliate(&groups).await })
            .await?
            .into_iter()
            .map(Into::into)
            .collect())
    }

    async fn activate(&self, request: ActivateAliasesRequest) -> Result<ActivateAliasesResponse> {
        let aliases = convert::identities(&request.aliases)?;
        let granted =
            self.with(|handset| async move { handset.activate(&aliases, request.take_over).await }).await?;
        let [aliases, take_over_possible] = [granted.entries, granted.take_over_possible]
            .map(|ids| ids.into_iter().map(Into::into).collect());
        Ok(ActivateAliasesResponse { aliases, take_over_possible })
    }

    async fn alert(&self, request: AlertRequest) -> Result<()> {
        let info = Info {
            alert: Some(!request.cancel),
            alias: request.sender_alias.parse().ok(),
            originated_by: request.originated_by.parse().ok(),
            ..Info::default()
        };
        self.notice(request.target, info, request.location).await
    }

    async fn cancel_priority(&self, request: CancelPriorityRequest) -> Result<()> {
        let is_for_group = request.target.as_ref().is_some_and(|target| !target.group.is_empty());
        let flags = Indicators::of_change(request.indicators, true, is_for_group)?;
        self.notice(
            request.target,
            Info {
                emergency: flags.emergency,
                imminent_peril: flags.imminent_peril,
                alert: flags.alert,
                ..Info::default()
            },
            None,
        )
        .await
    }

    async fn report_location(&self, location: Location) -> Result<()> {
        let point = location.point()?;
        self.with(|handset| async move { handset.report_location(point).await }).await
    }

    async fn refresh(&self) -> Result<()> {
        let token = (self.token)();
        self.with(|handset| async move { handset.register(Some(&token), LOG_ON_SECONDS).await.map(drop) })
            .await
    }

    async fn log_off(&self) -> Result<()> {
        self.with(|handset| async move { handset.log_off().await }).await
    }

    async fn listen(&self) -> Result<BoxStream<'static, Result<Arrival>>> {
        let handset = self.handset().await?;
        let state = (handset.notifications(), handset, self.current.clone());
        let arrivals = stream::unfold(state, |(mut notifications, handset, current)| async move {
            let arrival = tokio::select! {
                received = handset.receive() => received.map(arrival_of),
                Some(invitation) = handset.invitation() => Some(SipInvitation::arrival(handset.clone(), invitation)),
                Ok(_) = notifications.recv() => Some(Arrival::StatusChanged),
                () = replaced(&current, &handset) => None,
            };
            if arrival.is_none() {
                forget(&current, &handset).await;
            }
            Some((Ok::<_, Error>(arrival?), (notifications, handset, current)))
        });
        Ok(arrivals.boxed())
    }
}

/// Over UDP, nothing closes when a handset is given up.
async fn replaced(current: &Mutex<Option<Arc<Handset>>>, handset: &Arc<Handset>) {
    loop {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        if !current.lock().await.as_ref().is_some_and(|current| Arc::ptr_eq(current, handset)) {
            return;
        }
    }
}

fn arrival_of(mut received: crate::Received) -> Arrival {
    let delivery = convert::delivery(&received);
    let reply = move |verdict| {
        received.answer(match verdict {
            Verdict::Taken => Status::OK,
            Verdict::Refused => Status(403),
            Verdict::Later => Status::TEMPORARILY_UNAVAILABLE,
        });
        async {}.boxed()
    };
    Arrival::Delivery(delivery, Box::new(reply))
}
