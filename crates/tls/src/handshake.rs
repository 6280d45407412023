//! Both ends of a handshake, each with a time limit.

use std::{io, sync::Arc, time::Duration};

use rustls::{ServerConfig, client::verify_server_name, pki_types::ServerName, server::ParsedCertificate};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::{Credentials, TlsError};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// What the connection will carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// SIP or MSRP, which negotiate nothing.
    Text,
    Grpc,
}

impl Credentials {
    /// Takes any caller.
    pub async fn accept(&self, stream: TcpStream, protocol: Protocol) -> io::Result<TlsStream<TcpStream>> {
        let config = match protocol {
            Protocol::Text => self.0.load().server.clone(),
            Protocol::Grpc => self.0.load().grpc_server.clone(),
        };
        accept(config, stream).await
    }

    /// Takes a caller that shows no certificate, or one that the authorities vouch for.
    pub async fn accept_asking(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let config = self.0.load().asking_server.clone();
        accept(config, stream).await
    }
}

/// The DNS names of the other end's certificate, in lower case. The handshake has verified it.
pub fn certificate_names(stream: &TlsStream<TcpStream>) -> Vec<String> {
    let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let certificate = shown.and_then(|der| webpki::EndEntityCert::try_from(der).ok());
    certificate
        .iter()
        .flat_map(|certificate| certificate.valid_dns_names())
        .map(str::to_ascii_lowercase)
        .collect()
}

/// A peer that must show a certificate for one name, from one of the authorities of some credentials.
#[derive(Debug, Clone)]
pub struct Trust {
    credentials: Credentials,
    name: ServerName<'static>,
}

impl Trust {
    /// `name` is a DNS name or an IP address.
    pub fn new(credentials: Credentials, name: &str) -> Result<Self, TlsError> {
        let bare = name.trim_matches(['[', ']']).to_owned();
        Ok(Self { credentials, name: bare.try_into().map_err(|_| TlsError::Name(name.into()))? })
    }

    /// Opens a connection for gRPC. `host` is as in a URL.
    pub async fn dial(&self, host: &str, port: u16) -> io::Result<TlsStream<TcpStream>> {
        let stream = TcpStream::connect((host.trim_matches(['[', ']']), port)).await?;
        stream.set_nodelay(true)?;
        self.connect(stream, Protocol::Grpc).await
    }

    pub async fn connect(&self, stream: TcpStream, protocol: Protocol) -> io::Result<TlsStream<TcpStream>> {
        let config = match protocol {
            Protocol::Text => self.credentials.0.load().client.clone(),
            Protocol::Grpc => self.credentials.0.load().grpc_client.clone(),
        };
        let handshake = TlsConnector::from(config).connect(self.name.clone(), stream);
        Ok(timeout(HANDSHAKE_TIMEOUT, handshake).await??.into())
    }

    /// Takes a gRPC caller only if it is that peer. The name matters where an authority also signs for others.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let config = self.credentials.0.load().mutual_server.clone();
        let stream = accept(config, stream).await?;
        let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        shown
            .ok_or(rustls::Error::NoCertificatesPresented)
            .and_then(ParsedCertificate::try_from)
            .and_then(|certificate| verify_server_name(&certificate, &self.name))
            .map_err(io::Error::other)?;
        Ok(stream)
    }
}

async fn accept(config: Option<Arc<ServerConfig>>, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
    let acceptor = TlsAcceptor::from(config.ok_or_else(|| io::Error::other("a certificate is missing"))?);
    Ok(timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await??.into())
}
