//! The identifiers and route that related requests share (RFC 3261 12).

use crate::{Draft, Fields, Headers, Method, Request, Response, random_token};

/// Plain data, so that a dialog can be stored and carried on by another process.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Dialog {
    pub call_id: String,
    pub local_uri: String,
    pub local_tag: String,
    pub remote_uri: String,
    pub remote_tag: Option<String>,
    /// The Request-URI.
    pub target: String,
    pub routes: Vec<String>,
    /// Of the last request sent.
    pub cseq: u32,
}

impl Dialog {
    /// For a request outside any dialog, or one that starts a dialog.
    pub fn start(from: &str, to: &str) -> Self {
        Self {
            call_id: random_token(),
            local_uri: from.into(),
            local_tag: random_token(),
            remote_uri: to.into(),
            remote_tag: None,
            target: to.into(),
            routes: Vec::new(),
            cseq: 0,
        }
    }

    /// The dialog that a success response with `local_tag` makes of `request`.
    pub fn accept(request: &Request, local_tag: &str) -> Self {
        let mut dialog = Self {
            call_id: request.call_id.clone(),
            local_uri: request.to.uri.clone(),
            local_tag: local_tag.into(),
            remote_uri: request.from.uri.clone(),
            remote_tag: request.from.tag.clone(),
            target: request.from.uri.clone(),
            routes: recorded_route(request).collect(),
            cseq: 0,
        };
        dialog.refresh_target(request);
        dialog
    }

    /// Completes a started dialog from the success response. Later responses change only its target.
    pub fn confirm(&mut self, response: &Response) {
        if self.remote_tag.is_none() {
            self.remote_tag = response.tag_of("To");
            self.routes = recorded_route(response).rev().collect();
        }
        self.refresh_target(response);
    }

    pub fn refresh_target(&mut self, message: &Fields) {
        if let Some(contact) = message.addresses("Contact").into_iter().next() {
            self.target = contact.uri;
        }
    }

    /// Starts the next request.
    pub fn request(&mut self, method: Method) -> Draft {
        self.cseq += 1;
        self.draft(method)
    }

    /// Starts a request with the CSeq that the dialog has now.
    pub fn draft(&self, method: Method) -> Draft {
        let mut headers = Headers::default();
        for route in &self.routes {
            headers.add("Route", format_args!("<{route}>"));
        }
        headers.add("From", format_args!("<{}>;tag={}", self.local_uri, self.local_tag));
        match &self.remote_tag {
            Some(tag) => headers.add("To", format_args!("<{}>;tag={tag}", self.remote_uri)),
            None => headers.add("To", format_args!("<{}>", self.remote_uri)),
        }
        headers.add("Call-ID", &self.call_id);
        headers.add("CSeq", format_args!("{} {method}", self.cseq));
        Draft { method, uri: self.target.clone(), headers, body: Vec::new(), urgent: false }
    }
}

fn recorded_route(message: &Fields) -> impl DoubleEndedIterator<Item = String> {
    message.addresses("Record-Route").into_iter().map(|address| address.uri)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Transport,
        message::tests::{request, with},
    };

    #[test]
    fn an_accepted_dialog_answers_to_the_contact_along_the_recorded_route() {
        let first = request(&with("m: <sip:a@h:9>\r\nRecord-Route: <sip:p1;lr>, <sip:p2;lr>")).unwrap();
        let draft = Dialog::accept(&first, "ours").request(Method::Notify);
        let bytes = draft.encode(Transport::Udp, "[::1]:5060".parse().unwrap(), "z9hG4bK2");
        let sent = request(std::str::from_utf8(&bytes).unwrap()).unwrap();
        assert_eq!((sent.uri.as_str(), sent.cseq, sent.call_id.as_str()), ("sip:a@h:9", 1, "call"));
        assert_eq!((sent.from.tag.as_deref(), sent.to.tag.as_deref()), (Some("ours"), Some("7")));
        assert_eq!(sent.list("Route"), ["<sip:p1;lr>", "<sip:p2;lr>"]);
    }
}
