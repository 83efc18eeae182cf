//! The `nvidia` backend, and several GPUs.

mod abi;
mod earning;
mod failing_open;
mod gpus;
mod parking;
