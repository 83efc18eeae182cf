//! End-to-end tests: the real programs, on the emulator. They assert order and
//! state, never speed. `tests/run` installs what they need and runs them as root.

mod backends;
mod chaos;
mod commands;
mod foreign_clients;
mod hook_table;
mod hostile_clients;
mod interposer;
mod lab;
mod limits;
mod policies;
mod privacy;
mod scheduling;
mod security;
mod settings;
mod starvation;
mod watching;
