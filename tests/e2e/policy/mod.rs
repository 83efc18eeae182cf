//! The policy's files, and what its rules do to real processes.

mod control_groups;
mod emitted;
mod lasting_rules;
mod matching;
mod placement;
mod replaced_files;
mod rules;
mod settings;
