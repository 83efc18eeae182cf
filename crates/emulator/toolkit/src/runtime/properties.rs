//! `cudaDeviceProp`, whose layout differs between CUDA 12 and 13.

use super::context::started;
use crate::apply;
use crate::driver::{Driver, fetch};
use crate::error::*;
use crate::ffi::Out;

/// Each line has a field's name, its offset and its size.
const CUDA_12: &str = include_str!("../../tables/properties12.txt");
const CUDA_13: &str = include_str!("../../tables/properties13.txt");

/// The driver's attributes that make up a field. The emulated GPU has none of the
/// features that are left out.
fn attributes_of(field: &str) -> &'static [i32] {
    match field {
        "sharedMemPerBlock" => &[8],
        "regsPerBlock" => &[12],
        "warpSize" => &[10],
        "memPitch" => &[11],
        "maxThreadsPerBlock" => &[1],
        "maxThreadsDim" => &[2, 3, 4],
        "maxGridSize" => &[5, 6, 7],
        "clockRate" => &[13],
        "totalConstMem" => &[9],
        "major" => &[75],
        "minor" => &[76],
        "textureAlignment" => &[14],
        "texturePitchAlignment" => &[51],
        "deviceOverlap" => &[15],
        "multiProcessorCount" => &[16],
        "integrated" => &[18],
        "canMapHostMemory" => &[19],
        "maxTexture1D" => &[21],
        "maxTexture1DMipmap" => &[77],
        "maxTexture1DLinear" => &[69],
        "maxTexture2D" => &[22, 23],
        "maxTexture2DMipmap" => &[73, 74],
        "maxTexture2DLinear" => &[70, 71, 72],
        "maxTexture2DGather" => &[45, 46],
        "maxTexture3D" => &[24, 25, 26],
        "maxTexture3DAlt" => &[47, 48, 49],
        "maxTextureCubemap" => &[52],
        "maxTexture1DLayered" => &[42, 43],
        "maxTexture2DLayered" => &[27, 28, 29],
        "maxTextureCubemapLayered" => &[53, 54],
        "maxSurface1D" => &[55],
        "maxSurface2D" => &[56, 57],
        "maxSurface3D" => &[58, 59, 60],
        "maxSurface1DLayered" => &[61, 62],
        "maxSurface2DLayered" => &[63, 64, 65],
        "maxSurfaceCubemap" => &[66],
        "maxSurfaceCubemapLayered" => &[67, 68],
        "surfaceAlignment" => &[30],
        "concurrentKernels" => &[31],
        "pciBusID" => &[33],
        "asyncEngineCount" => &[40],
        "unifiedAddressing" => &[41],
        "memoryClockRate" => &[36],
        "memoryBusWidth" => &[37],
        "l2CacheSize" => &[38],
        "maxThreadsPerMultiProcessor" => &[39],
        "streamPrioritiesSupported" => &[78],
        "globalL1CacheSupported" => &[79],
        "localL1CacheSupported" => &[80],
        "sharedMemPerMultiprocessor" => &[81],
        "regsPerMultiprocessor" => &[82],
        "managedMemory" => &[83],
        "singleToDoublePrecisionPerfRatio" => &[87],
        "computePreemptionSupported" => &[90],
        "canUseHostPointerForRegisteredMem" => &[91],
        "cooperativeLaunch" => &[95],
        "sharedMemPerBlockOptin" => &[97],
        "maxBlocksPerMultiProcessor" => &[106],
        "reservedSharedMemPerBlock" => &[111],
        "hostRegisterSupported" => &[99],
        "ipcEventSupported" => &[125],
        "deviceNumaId" => &[131],
        "hostNumaId" => &[134],
        _ => &[],
    }
}

fn value_of(driver: &Driver, device: i32, field: &str, size: usize) -> Result<Vec<u8>> {
    let mut bytes = match field {
        "name" => {
            let mut name = [0; 256];
            driver.cuDeviceGetName(&mut name, 256, device)?;
            name.into()
        }
        "uuid" => fetch(|uuid| driver.cuDeviceGetUuid(uuid, device))?.into(),
        "totalGlobalMem" => {
            fetch(|bytes| driver.cuDeviceTotalMem(bytes, device))?.to_le_bytes().into()
        }
        _ => Vec::new(),
    };
    for attribute in attributes_of(field) {
        let value = fetch(|value| driver.cuDeviceGetAttribute(value, *attribute, device))?;
        bytes.extend(value.to_le_bytes());
    }
    // That also widens an attribute to a `size_t`.
    bytes.resize(size, 0);
    Ok(bytes)
}

#[apply(export)]
#[names(cudaGetDeviceProperties_v2 = CUDA_12, cudaGetDeviceProperties_cu13 = CUDA_13)]
fn properties(layout: &str, properties: Out<u8>, device: i32) -> Status {
    let driver = started(false)?;
    for line in layout.lines() {
        let mut words = line.split(' ');
        let field = words.next().unwrap_or_default();
        let [offset, size] = [(); 2].map(|()| words.next().and_then(|word| word.parse().ok()));
        let (offset, size) = offset.zip(size).ok_or(INVALID_VALUE)?;
        properties.set_all(offset, &value_of(driver, device, field, size)?)?;
    }
    Ok(())
}
