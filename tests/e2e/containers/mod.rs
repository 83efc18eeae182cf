//! Containers and pods: first with their control groups alone, and then with real engines.

mod cluster;
mod engine;
mod podman;
mod rules;
mod socket;

/// A container's id, made of one digit.
fn id(digit: char) -> String {
    digit.to_string().repeat(64)
}
