//! The socket, and the answers to what comes in on it.

mod arrivals;
mod client_status;
mod connection;
mod explain;
mod followers;
mod join;
mod listener;
pub mod rate_limit;
mod refusal;
mod status;
mod stream;

pub use followers::Followers;
pub use listener::Listener;
pub use refusal::Refusal;
