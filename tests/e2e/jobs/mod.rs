//! Marked jobs, expected ones, and the record of those that were late or absent.

mod absences;
mod incidents;
mod marks;
