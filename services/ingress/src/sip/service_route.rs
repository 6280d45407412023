//! The Service-Route (RFC 3608), whose user part is a secret. A client puts it in the Route of each request, and so
//! proves who it is on any flow.

use mcdata_sip::{Flow, Request, Transport};

const MARK: &str = ":mcdata-";
const SECRET_DIGITS: usize = 32;

/// Returns the secret that a request shows.
pub(super) fn secret_in(request: &Request) -> Option<u128> {
    request.all("Route").find_map(|route| {
        route.match_indices(MARK).find_map(|(at, _)| {
            let (digits, rest) = route[at + MARK.len()..].split_at_checked(SECRET_DIGITS)?;
            u128::from_str_radix(digits, 16).ok().filter(|_| rest.starts_with('@'))
        })
    })
}

/// Returns the value of the header, for the answer to a REGISTER that has `contact`.
pub(super) fn header(secret: &str, register: &Request, contact: &str, flow: &Flow) -> String {
    let hop = register.addresses("Route").pop().map_or_else(|| register.uri.clone(), |route| route.uri);
    let uri = uri(secret, &hop, contact, flow.id().transport);
    format!("<{};lr>", uri.unwrap_or_else(|| flow.contact(&format!("{}{secret}", &MARK[1..]))))
}

/// A client sends its requests to the host that the Service-Route names. So that is the `hop` that the REGISTER was sent
/// to, which is known to lead here even through a load balancer, and not an address of this process.
fn uri(secret: &str, hop: &str, contact: &str, transport: Transport) -> Option<String> {
    let (hop, contact) = (hop.to_ascii_lowercase(), contact.to_ascii_lowercase());
    let (scheme, rest) = hop.split_once(':').filter(|(scheme, _)| ["sip", "sips"].contains(scheme))?;
    let address = rest.rsplit('@').next()?.split([';', '?']).next()?;
    let transport_of = |uri: &str| {
        uri.split([';', '?'])
            .find(|parameter| parameter.starts_with("transport="))
            .map(|found| format!(";{found}"))
    };
    // A UDP client may have used TCP for this one request, because of its size.
    let chosen = transport_of(&contact).filter(|_| transport != Transport::Udp && scheme == "sip");
    let parameter = transport_of(&hop).or(chosen).unwrap_or_default();
    Some(format!("{scheme}{MARK}{secret}@{address}{parameter}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_leads_the_way_that_the_register_came() {
        for (hop, contact, transport, expected) in [
            ("sip:rail.example", "sip:a@h", Transport::Udp, "sip:mcdata-S@rail.example"),
            ("sip:rail.example", "sip:a@h", Transport::Tcp, "sip:mcdata-S@rail.example"),
            ("sip:x@[::1]:9", "sip:a@h;transport=TLS", Transport::Tls, "sip:mcdata-S@[::1]:9;transport=tls"),
            ("sip:edge;lr;transport=tcp", "sip:a@h", Transport::Tcp, "sip:mcdata-S@edge;transport=tcp"),
            ("sips:rail.example", "sip:a@h;transport=tls", Transport::Tls, "sips:mcdata-S@rail.example"),
        ] {
            assert_eq!(uri("S", hop, contact, transport).as_deref(), Some(expected));
        }
        assert_eq!(uri("S", "tel:+1", "sip:a@h", Transport::Udp), None);
    }
}
