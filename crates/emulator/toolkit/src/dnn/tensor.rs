//! The descriptors of tensors and filters.

use crate::apply;
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::objects::Objects;
use crate::work::{BYTE, COMPLEX, DOUBLE, DOUBLE_COMPLEX, HALF, Number, SINGLE, Work};

const MOST_DIMENSIONS: usize = 8;
/// `cudnnTensorFormat_t`.
const CHANNELS_FIRST: u32 = 0;
const CHANNELS_LAST: u32 = 1;
const SINGLE_TYPE: u32 = 0;
const HALF_TYPE: u32 = 2;

/// Its dimensions are the batch or the filters, the channels, and then those of space.
#[derive(Clone, Default)]
pub struct Tensor {
    data_type: u32,
    format: u32,
    pub dimensions: Vec<i32>,
    strides: Vec<i32>,
}

/// Those that have been created but not set are `None`.
static TENSORS: Objects<Option<Tensor>> = Objects::new();

/// Of a `cudnnDataType_t`.
pub fn number_of(data_type: u32) -> Result<Number> {
    Ok(match data_type {
        0 | 4 | 5 | 7 | 14 | 19 => SINGLE,
        1 | 10 => DOUBLE,
        2 | 9 => HALF,
        3 | 6 | 8 | 11..=13 | 15..=18 | 22 | 23 => BYTE,
        20 => COMPLEX,
        21 => DOUBLE_COMPLEX,
        _ => return Err(INVALID_VALUE),
    })
}

/// The strides of a tensor without gaps.
fn packed(format: u32, dimensions: &[i32]) -> Vec<i32> {
    let mut innermost_first: Vec<_> = (0..dimensions.len()).rev().collect();
    if format == CHANNELS_LAST && dimensions.len() > 2 {
        innermost_first[..dimensions.len() - 1].rotate_right(1);
    }
    let mut strides = vec![0; dimensions.len()];
    let mut stride = 1i32;
    for axis in innermost_first {
        strides[axis] = stride;
        stride = stride.saturating_mul(dimensions[axis]);
    }
    strides
}

impl Tensor {
    pub fn of(descriptor: Handle) -> Result<Self> {
        TENSORS.get(descriptor)?.ok_or(INVALID_VALUE)
    }

    fn packed(data_type: u32, format: u32, dimensions: Vec<i32>) -> Self {
        Self { data_type, format, strides: packed(format, &dimensions), dimensions }
    }

    /// A matrix or a bias of a recurrent network.
    pub fn of_weights(data_type: u32, rows: i32, columns: i32) -> Self {
        Self::packed(data_type, CHANNELS_FIRST, vec![1, rows, columns])
    }

    pub fn store(self, descriptor: Handle) -> Status {
        self.number()?;
        require(self.dimensions.iter().all(|size| *size > 0), INVALID_VALUE)?;
        TENSORS.change(descriptor, |tensor| *tensor = Some(self))
    }

    pub fn number(&self) -> Result<Number> {
        number_of(self.data_type)
    }

    pub fn sizes(&self) -> Vec<f64> {
        self.dimensions.iter().copied().map(f64::from).collect()
    }

    /// The work of reading and writing it once.
    pub fn pass(&self) -> Result<Work> {
        Ok(Work::of_pass(self.number()?, self.sizes().iter().product()))
    }
}

/// One number for each dimension.
pub fn read_all(numbers: In<i32>, count: i32) -> Result<Vec<i32>> {
    require((1..=MOST_DIMENSIONS).contains(&(count as usize)), INVALID_VALUE)?;
    numbers.all(count as usize)
}

fn write_some(numbers: Out<i32>, room: i32, all: &[i32]) -> Status {
    numbers.set_all(0, &all[..all.len().min(room.max(0) as usize)])
}

#[apply(export)]
#[names(cudnnCreateTensorDescriptor, cudnnCreateFilterDescriptor)]
fn create(descriptor: Out<Handle>) -> Status {
    TENSORS.create(descriptor, None)
}

#[apply(export)]
#[names(cudnnDestroyTensorDescriptor, cudnnDestroyFilterDescriptor)]
fn destroy(descriptor: Handle) -> Status {
    TENSORS.destroy(descriptor)
}

#[apply(export)]
fn cudnnSetTensor4dDescriptor(
    descriptor: Handle,
    format: u32,
    data_type: u32,
    n: i32,
    c: i32,
    h: i32,
    w: i32,
) -> Status {
    Tensor::packed(data_type, format, vec![n, c, h, w]).store(descriptor)
}

#[apply(export)]
fn cudnnSetFilter4dDescriptor(
    descriptor: Handle,
    data_type: u32,
    format: u32,
    k: i32,
    c: i32,
    h: i32,
    w: i32,
) -> Status {
    cudnnSetTensor4dDescriptor(descriptor, format, data_type, k, c, h, w)
}

#[apply(export)]
fn cudnnSetTensorNdDescriptorEx(
    descriptor: Handle,
    format: u32,
    data_type: u32,
    count: i32,
    dimensions: In<i32>,
) -> Status {
    Tensor::packed(data_type, format, read_all(dimensions, count)?).store(descriptor)
}

#[apply(export)]
fn cudnnSetFilterNdDescriptor(
    descriptor: Handle,
    data_type: u32,
    format: u32,
    count: i32,
    dimensions: In<i32>,
) -> Status {
    cudnnSetTensorNdDescriptorEx(descriptor, format, data_type, count, dimensions)
}

#[apply(export)]
fn cudnnSetTensorNdDescriptor(
    descriptor: Handle,
    data_type: u32,
    count: i32,
    dimensions: In<i32>,
    strides: In<i32>,
) -> Status {
    let dimensions = read_all(dimensions, count)?;
    let strides = read_all(strides, count)?;
    Tensor { data_type, format: CHANNELS_FIRST, dimensions, strides }.store(descriptor)
}

#[apply(export)]
fn cudnnGetTensorNdDescriptor(
    descriptor: Handle,
    room: i32,
    data_type: Out<u32>,
    count: Out<i32>,
    dimensions: Out<i32>,
    strides: Out<i32>,
) -> Status {
    let tensor = Tensor::of(descriptor)?;
    data_type.set(tensor.data_type)?;
    count.set(tensor.dimensions.len() as i32)?;
    write_some(dimensions, room, &tensor.dimensions)?;
    write_some(strides, room, &tensor.strides)
}

#[apply(export)]
fn cudnnGetFilterNdDescriptor(
    descriptor: Handle,
    room: i32,
    data_type: Out<u32>,
    format: Out<u32>,
    count: Out<i32>,
    dimensions: Out<i32>,
) -> Status {
    let filter = Tensor::of(descriptor)?;
    data_type.set(filter.data_type)?;
    format.set(filter.format)?;
    count.set(filter.dimensions.len() as i32)?;
    write_some(dimensions, room, &filter.dimensions)
}

/// The shape of a batch normalisation's scale and bias.
#[apply(export)]
fn cudnnDeriveBNTensorDescriptor(derived: Handle, input: Handle, mode: u32) -> Status {
    const PER_ACTIVATION: u32 = 0;
    let Tensor { data_type, mut dimensions, .. } = Tensor::of(input)?;
    require(matches!(dimensions.len(), 4 | 5), INVALID_VALUE)?;
    dimensions[0] = 1;
    if mode != PER_ACTIVATION {
        dimensions[2..].fill(1);
    }
    let data_type = if data_type == HALF_TYPE { SINGLE_TYPE } else { data_type };
    Tensor::packed(data_type, CHANNELS_FIRST, dimensions).store(derived)
}
