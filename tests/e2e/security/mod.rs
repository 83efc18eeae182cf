//! What one user can do to the daemon, and to other users.

mod blocking_clients;
mod hostile_clients;
mod limits;
mod permissions;
mod privacy;
