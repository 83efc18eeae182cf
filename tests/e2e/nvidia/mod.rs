//! The `nvidia` backend, and several GPUs.

mod abi;
mod channels;
mod earning;
mod endings;
mod failing_open;
mod gpus;
pub mod measured;
mod parking;
mod rm_client;
mod unfit;
