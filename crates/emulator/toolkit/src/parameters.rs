//! The structs that the driver's functions take.

use crate::ffi::{Address, Handle};

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Dim3 {
    pub x: u32,
    pub y: u32,
    pub z: u32,
}

/// One side of the driver's `CUDA_MEMCPY2D`.
#[repr(C)]
pub struct Side {
    pub offset: [usize; 2],
    pub kind: u32,
    pub host: Address,
    pub device: Address,
    pub array: Handle,
    pub pitch: usize,
}

#[repr(C)]
pub struct Copy2D {
    pub source: Side,
    pub target: Side,
    pub extent: [usize; 2],
}

/// `cudaKernelNodeParams`. With the driver's handle for its kernel, it is the driver's too.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct KernelNode {
    pub kernel: Handle,
    pub grid: Dim3,
    pub block: Dim3,
    pub shared_memory: u32,
    pub parameters: usize,
    pub extra: usize,
}

/// `CUlaunchConfig`.
#[repr(C)]
pub struct DriverConfig {
    pub grid: Dim3,
    pub block: Dim3,
    pub shared_memory: u32,
    pub stream: Handle,
    pub attributes: usize,
    pub attribute_count: u32,
}
