//! Handsets that change port, transport and ingress process, and the registrar that follows them.

mod contacts;
mod displacement;
mod flows;
mod proof;
mod terminal;
