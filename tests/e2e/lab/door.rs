//! Single calls of the public API, with nothing retried.

use mcdata_platform::rpc::{Address, Channel};
use mcdata_proto::api::{
    Addressing, Indicators, SendRequest, ShortData, Target, mcdata_service_client::McdataServiceClient,
};
use mcdata_tls::Trust;
use tonic::Request;

use super::{Lab, id};

impl Lab {
    pub(crate) fn door(&self, tls: Option<Trust>) -> McdataServiceClient<Channel> {
        McdataServiceClient::new(self.api_address(1).parse::<Address>().unwrap().secured(tls).channel())
    }
}

pub(crate) fn bearing<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

pub(crate) fn send_request(to: &str, text: &str, emergency: bool) -> SendRequest {
    let indicators = Some(Indicators { emergency, ..Indicators::default() });
    SendRequest {
        addressing: Some(Addressing { indicators, ..Addressing::to(Target::user(id(to))) }),
        data: Some(ShortData::text(text)),
        ..SendRequest::default()
    }
}
