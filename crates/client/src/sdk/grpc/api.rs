//! The generated gRPC clients, with their credentials in place.

use std::time::Duration;

use hyper_util::rt::TokioIo;
use mcdata_proto::{
    CLIENT_ID_KEY, MAX_API_MESSAGE_BYTES,
    api::{
        Refusal, mcdata_service_client::McdataServiceClient, operator_service_client::OperatorServiceClient,
    },
};
use mcdata_tls::Trust;
use mcdata_wire::ClientId;
use tonic::{
    Request, Status,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, Endpoint, Uri},
};
use tower::service_fn;

use crate::sdk::{Config, Connection, Error, Result, Token};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
/// Until the answer starts, which for a large message is after all of it has been sent.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Credentials {
    token: Token,
    client_id: Option<ClientId>,
}

impl Interceptor for Credentials {
    fn call(&mut self, mut request: Request<()>) -> std::result::Result<Request<()>, Status> {
        let unusable =
            |_| Status::from(Refusal::AuthorisationFailed.because("the token is not printable text"));
        let mut bearer: tonic::metadata::AsciiMetadataValue =
            format!("Bearer {}", (self.token)().trim()).parse().map_err(unusable)?;
        bearer.set_sensitive(true);
        request.metadata_mut().insert("authorization", bearer);
        if let Some(client_id) = self.client_id.as_ref().and_then(|id| id.as_str().parse().ok()) {
            request.metadata_mut().insert(CLIENT_ID_KEY, client_id);
        }
        Ok(request)
    }
}

/// For the calls that have no counterpart in SIP, such as history and the operator's.
#[derive(Clone)]
pub struct Api {
    pub(super) channel: Channel,
    pub(super) credentials: Credentials,
    pub(super) endpoint: Endpoint,
}

impl Api {
    /// Connects when it is first used, and again whenever the connection is lost.
    pub fn new(config: &Config) -> Result<Self> {
        let Connection::Grpc { url, client_id, .. } = &config.connection else {
            return Err(Error::Other("this needs the gRPC API, and cannot be done over SIP".into()));
        };
        let url = if url.contains("://") { url.clone() } else { format!("http://{url}") };
        let endpoint =
            Endpoint::from_shared(url.clone()).map_err(|_| Error::Other(format!("{url} is not a URL")))?;
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(CALL_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_INTERVAL);
        Ok(Self {
            channel: channel(&endpoint, config.authorities.clone())?,
            credentials: Credentials { token: config.token.clone(), client_id: client_id.clone() },
            endpoint,
        })
    }

    pub fn users(&self) -> McdataServiceClient<InterceptedService<Channel, Credentials>> {
        McdataServiceClient::with_interceptor(self.channel.clone(), self.credentials.clone())
            .max_decoding_message_size(MAX_API_MESSAGE_BYTES)
    }

    pub fn operators(&self) -> OperatorServiceClient<InterceptedService<Channel, Credentials>> {
        OperatorServiceClient::with_interceptor(self.channel.clone(), self.credentials.clone())
            .max_decoding_message_size(MAX_API_MESSAGE_BYTES)
    }
}

fn channel(endpoint: &Endpoint, authorities: Option<mcdata_tls::Credentials>) -> Result<Channel> {
    if endpoint.uri().scheme_str() != Some("https") {
        return match authorities {
            // Whoever names an authority expects TLS, so the token must not go out in the clear.
            Some(_) => Err(Error::Other("a certificate authority needs an https:// server".into())),
            None => Ok(endpoint.connect_lazy()),
        };
    }
    let trust = authorities
        .map_or_else(mcdata_tls::Credentials::of_system, Ok)
        .and_then(|authorities| Trust::new(authorities, endpoint.uri().host().unwrap_or_default()))
        .map_err(|error| Error::Other(error.to_string()))?;
    Ok(endpoint.connect_with_connector_lazy(service_fn(move |uri: Uri| {
        let trust = trust.clone();
        async move {
            trust.dial(uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(443)).await.map(TokioIo::new)
        }
    })))
}
