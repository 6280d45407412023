//! The SIP interface.
//!
//! A request goes from `dispatch` to the handler for its method, and its answer through `responses`. A letter leaves by
//! `sender`, on the flow that `routing` chooses.

mod body;
mod call;
mod callers;
mod core;
mod dialog_owners;
mod dispatch;
mod gate;
mod handlers;
mod log_on;
mod mc_service;
mod message;
mod notify;
mod notify_trigger;
mod origin;
mod parse;
mod peer;
mod publish;
mod refusal;
mod register;
mod render;
mod responses;
mod routing;
mod sender;
mod service_route;
mod subscribe;
mod subscriptions;
mod transaction;
mod unoffered;

pub(crate) use call::{CallContext, CallReplies, Calls, InviteHandler, Inviter, Locator};
pub(crate) use callers::Callers;
pub(crate) use dialog_owners::DialogOwners;
pub(crate) use dispatch::{Dispatcher, Workers};
pub(crate) use gate::shed_unparsed;
pub(crate) use handlers::Handlers;
pub(crate) use log_on::LogOnHandler;
pub(crate) use message::MessageHandler;
pub(crate) use notify::{Notifier, NotifyTrigger};

pub(crate) use peer::{AliasClient, AliasServer, PeerClient, PeerHandler};
pub(crate) use publish::PublishHandler;
pub(crate) use responses::Responses;
pub(crate) use routing::Router;
pub(crate) use sender::MessageSender;
pub(crate) use subscribe::SubscribeHandler;
pub(crate) use subscriptions::SubscriptionStore;
