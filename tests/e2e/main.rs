//! End-to-end tests: the real programs, on the emulator. They assert order and
//! state, never speed. `tests/run` installs what they need and runs them as root.

mod backend_changes;
mod backends;
mod blocking_clients;
mod bug_report;
mod chaos;
mod commands;
mod control_groups;
mod cores;
mod emulated_cuda;
mod foreign_clients;
mod halted_holders;
mod harsh_driver;
mod hook_table;
mod hostile_clients;
mod interposer;
mod isolation;
mod lab;
mod lasting_rules;
mod limits;
mod losses;
mod mayhem;
mod placement;
mod policies;
mod polling;
mod privacy;
mod real_driver;
mod scheduling;
mod security;
mod selftest;
mod settings;
mod starvation;
mod throttling;
mod watcher;
mod watching;
