//! The command line, and what it reports of a running daemon.

mod bug_report;
mod live_views;
mod losses;
mod metrics_server;
mod robot_demo;
mod usage;
