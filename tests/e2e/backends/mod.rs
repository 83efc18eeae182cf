//! The backends for a Jetson and the gate, and the choice among all of them.

mod changes;
mod harsh_driver;
mod peculiarities;
mod selftest;
