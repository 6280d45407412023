//! Builds the parts from the bottom up, and runs them until the process stops.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use futures::join;
use mcdata_contracts::{Disposition, IngressPool, Policy};
use mcdata_model::{Timestamp, UserId};
use mcdata_platform::{Background, Platform, rpc};
use mcdata_proto::internal::{DescribeRequest, ingress_service_server::IngressServiceServer};
use mcdata_sip::Endpoint;
use mcdata_tls::Credentials;
use tokio_util::sync::CancellationToken;
use tonic::{Status, service::Routes};

use crate::{
    api,
    config::Config,
    delivery::Delivery,
    metrics::RefusalLog,
    overload::Admission,
    peers::{PeerAnswers, PeerDirectory},
    pipeline::{Downstream, Pipeline},
    presence::PresenceClient,
    registration::{Authoriser, Registrar, SipRegistrar},
    service::{ApiOutbound, InternalService, SipOutbound},
    session::{Legs, MediaPool},
    settings::Settings,
    shutdown::Shutdown,
    sip,
    transports::Transports,
};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

/// Opens the SIP ports and returns their addresses. The future serves until `leave`, and while it then
/// sends its clients away. After that it refuses new requests, finishes those in progress, and closes.
pub fn run(
    config: Config,
    platform: &Platform,
    listener: rpc::Listener,
    leave: CancellationToken,
) -> io::Result<(Vec<SocketAddr>, impl Future<Output = ()> + use<>)> {
    let Platform { store, metrics, .. } = platform;
    let background = Background::start();
    let (endpoint, mut requests) = Endpoint::new(mcdata_sip::Config {
        advertise: config.sip_advertise,
        max_connections: config.max_connections,
        stranger_timeout: Some(config.log_on_timeout),
        trust: None,
        credentials: config.server_tls,
        core: config.trusted_peers,
        balancers: config.sip_balancers,
        deferrer: Some(Arc::new(background.deferrer())),
    });
    let addresses = listen(&endpoint, &config.sip, &config.sips)?;
    let endpoint = Arc::new(endpoint);

    // What both APIs stand on.
    let (shutdown, refusals) = (Shutdown::default(), RefusalLog::new(metrics));
    let settings = Arc::new(Settings::default());
    let admission = Arc::new(Admission::new(config.limits));
    let policy = Policy::on(&config.policy, Some(&background));
    let processes = IngressPool::new(&config.ingress);
    let media = Arc::new(MediaPool::new(&config.media));
    let presence = Arc::new(PresenceClient::new(&config.fanout, &config.alias));
    let authoriser = Arc::new(Authoriser::new(&policy, &admission));
    let registrar = Arc::new(Registrar::new(config.advertise, &presence, &processes, platform));
    let sip_registrar = Arc::new(SipRegistrar::new(&registrar, store));
    let peers = Arc::new(PeerDirectory::new(&endpoint, &settings));
    let peer_answers = Arc::new(PeerAnswers::new(store, &peers));
    follow_policy(platform, &policy, &settings, &peers);

    // The way out.
    let router = Arc::new(sip::Router::new(&endpoint, config.cores));
    let sender = Arc::new(sip::MessageSender::new(&router, &sip_registrar, &settings));
    let peer_client = Arc::new(sip::PeerClient::new(&peers, &peer_answers));
    let receivers = Arc::new(api::Receivers::default());
    let transports = Transports::new(&sender, &peer_client, &media, &receivers);
    let delivery = Arc::new(Delivery::new(Box::new(transports), &shutdown));
    let legs = Arc::new(Legs::new(&registrar, &delivery, &shutdown, metrics));

    // The way in.
    let downstream = Downstream {
        policy: policy.clone(),
        bus: platform.bus.on(&background),
        disposition: Disposition::new(&config.disposition),
        media: media.clone(),
        peer_answers,
    };
    let pipeline = Arc::new(Pipeline::new(&admission, &shutdown, downstream, metrics));

    // SIP.
    let callers = Arc::new(sip::Callers::new(&registrar, &sip_registrar));
    let responses = Arc::new(sip::Responses::new(&settings, &refusals, metrics));
    let subscriptions = Arc::new(sip::SubscriptionStore::new(store, &registrar, &processes));
    let notifier =
        Arc::new(sip::Notifier::new(&subscriptions, &registrar, &presence, &router, &settings, &processes));
    let call_context = sip::CallContext {
        replies: sip::CallReplies::new(&responses, &settings, config.session_timers),
        locator: sip::Locator::new(&registrar, &router),
        owners: sip::DialogOwners::new(store),
        legs: legs.clone(),
        shutdown: shutdown.clone(),
        media_stops_too: config.media_stops_too,
    };
    let calls = Arc::new(sip::Calls::new(call_context, &media));
    let aliases = Arc::new(sip::AliasClient::new(&peers, &shutdown));
    let alias_server = sip::AliasServer::new(&peers, &presence, &policy, store, &settings);
    sip::shed_unparsed(&endpoint, &admission, &responses);
    let workers = sip::Workers {
        handlers: sip::Handlers::new(
            sip::MessageHandler::new(&pipeline, &callers),
            sip::LogOnHandler::new(&registrar, &sip_registrar, &authoriser, &callers, &delivery, &notifier),
            sip::PublishHandler::new(&callers, &registrar, &presence, &notifier),
            sip::SubscribeHandler::new(&callers, &registrar, &subscriptions, &notifier),
            sip::PeerHandler::new(&presence, &aliases, alias_server),
        ),
        invite: sip::InviteHandler::new(&pipeline, &callers, &calls, &responses, &shutdown),
        calls: calls.clone(),
        responses,
    };
    let dispatcher = sip::Dispatcher::new(&peers, &callers, &pipeline, &shutdown, background, workers);

    // The public gRPC API.
    let callers = Arc::new(api::ApiCallers::new(&registrar));
    let status = Arc::new(api::ClientStatuses::new(&callers, &registrar, &presence, store, &settings));
    let claims = api::InvitationClaims::new(&callers, &settings, &processes);
    let users = api::UserApi::new(
        &callers,
        &status,
        api::RequestHandler::new(&pipeline, &callers, &settings, config.api.is_plain()),
        api::Lookups::new(&settings, &policy, &config.disposition),
        api::Streams::new(&shutdown, &refusals),
        api::ReceiveHandler::new(&receivers, &callers, &status, &registrar, &delivery, metrics),
        api::SessionHandler::new(&pipeline, &callers, claims, &legs, &settings, &shutdown),
    );
    let operators = api::OperatorApi::new(&registrar, &status, &media, &policy, store, &settings);
    let guard =
        api::Guard::new(api::Authenticator::new(&authoriser, &admission), &admission, &refusals, metrics);
    let api_health = api::HealthReport::new(&platform.health);
    let api_routes = api::routes(users, operators, guard, &api_health);

    // What the other services call.
    let inviter = Arc::new(sip::Inviter::new(&router, &peers, &calls, &settings, &shutdown));
    let invitations = Arc::new(api::Invitations::new(&receivers, &shutdown));
    let internal = InternalService::new(
        &delivery,
        &admission,
        &registrar,
        &shutdown,
        SipOutbound { sender, inviter, calls, notifier, peers: peer_client, aliases },
        ApiOutbound { invitations, receivers },
    );
    let internal = IngressServiceServer::new(internal).max_decoding_message_size(rpc::MAX_MESSAGE_BYTES);

    let sip_connections = metrics.gauge("sip_connections", "Open SIP connections");
    let serve = async move {
        let serve_clients = async {
            api_health.update().await;
            let listener = config.api.limited(config.max_connections, config.log_on_timeout);
            let clients = rpc::PublicConnections::accept(listener, api_routes, &leave).await;
            join!(
                endpoint.drain(config.drain_rate, config.drain_time),
                clients.dismiss(config.drain_rate, config.drain_time)
            );
            shutdown.token().cancel();
            clients.finish().await;
        };
        let sweep = |user: UserId| {
            let subscriptions = subscriptions.clone();
            async move { subscriptions.sweep(&user).await }
        };
        let work = async {
            join!(
                serve_clients,
                rpc::serve(listener, Routes::new(internal), shutdown.token()),
                registrar.expire(shutdown.token(), sweep),
                shutdown.finished(),
            )
        };
        let housekeeping = async {
            let mut ticks = tokio::time::interval(HOUSEKEEPING_INTERVAL);
            loop {
                ticks.tick().await;
                delivery.expire(Timestamp::now());
                api_health.update().await;
                sip_connections.set(endpoint.connection_count() as i64);
            }
        };
        tokio::select! {
            _ = work => {}
            () = dispatcher.serve(&mut requests) => {}
            () = housekeeping => {}
            () = registrar.count_users() => {}
        }
        dispatcher.refuse_the_rest(requests);
        endpoint.close().await;
    };
    Ok((addresses, serve))
}

fn listen(
    endpoint: &Endpoint,
    plain: &[SocketAddr],
    secure: &[(SocketAddr, Credentials)],
) -> io::Result<Vec<SocketAddr>> {
    let plain = plain.iter().map(|address| (address, endpoint.listen(*address)));
    let secure = secure.iter().map(|(address, tls)| (address, endpoint.listen_tls(*address, tls.clone())));
    let explain = |(address, bound): (_, io::Result<_>)| {
        bound.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen for SIP on {address}: {error}"))
        })
    };
    plain.chain(secure).map(explain).collect()
}

/// Makes readiness depend on policy. Each check also brings the settings and the peers up to date.
fn follow_policy(platform: &Platform, policy: &Policy, settings: &Arc<Settings>, peers: &Arc<PeerDirectory>) {
    // The check outlives the service, and must not keep its sockets open.
    let (client, settings, peers) = (policy.client(), settings.clone(), Arc::downgrade(peers));
    platform.health.watch("policy", move || {
        let (mut client, settings, peers) = (client.clone(), settings.clone(), peers.upgrade());
        async move {
            let peers = peers.ok_or_else(|| Status::unavailable("stopped"))?;
            let description = client.describe(DescribeRequest {}).await?.into_inner();
            peers.update(&description.peers).map_err(|error| Status::internal(error.to_string()))?;
            settings.set(description);
            Ok::<_, Status>(())
        }
    });
}
