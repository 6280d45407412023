//! The gRPC door, the SDK and the client commands.

mod behaviour;
mod command_line;
mod examples;
mod history;
mod matrix;
mod operator;
mod streams;
mod validation;
