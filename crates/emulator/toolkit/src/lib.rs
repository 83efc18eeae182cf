//! What stands behind the emulator's `libcudart.so`, cuBLAS, cuBLASLt and cuDNN.
//!
//! Programs never link this library. They link *stand-ins*, which `gpuprio-lab` makes from
//! `tables/`: each has NVIDIA's soname and symbol version, and its functions only jump
//! here. Function `NAME` jumps to the export `emulated_NAME`, or else into `lacking`.
//!
//! Like NVIDIA's libraries, it knows the GPU only through the driver API.
#![allow(non_snake_case, clippy::too_many_arguments, reason = "the signatures are CUDA's")]

#[macro_use]
mod export;

mod blas;
mod dnn;
mod driver;
mod lacking;
mod objects;
mod parameters;
mod runtime;
mod work;

use gpuprio_emulator_abi::{error, ffi, host};
use macro_rules_attribute::apply;

/// An integer or a pointer that makes no difference here, since kernels compute nothing.
type Unused = usize;
