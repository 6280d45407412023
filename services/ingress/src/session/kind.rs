//! Between the kinds of session that the media service has, and the services and forms of the model.

use mcdata_model::{Form, Procedure, Service};
use mcdata_proto::internal::SessionKind;

/// Returns the kind of session that a procedure opens.
pub(crate) fn kind_of(service: Service, procedure: Procedure) -> SessionKind {
    match service {
        Service::Sds if procedure == Procedure::OpenSession => SessionKind::Conversation,
        Service::Sds => SessionKind::Standalone,
        Service::IpConnectivity => SessionKind::Tunnel,
    }
}

/// Returns the service that a kind of session is for, and in which form.
pub(crate) fn usage_of(kind: SessionKind) -> (Service, Form) {
    match kind {
        SessionKind::Standalone | SessionKind::Unspecified => (Service::Sds, Form::Standalone),
        SessionKind::Conversation => (Service::Sds, Form::Session),
        SessionKind::Tunnel => (Service::IpConnectivity, Form::Session),
    }
}
