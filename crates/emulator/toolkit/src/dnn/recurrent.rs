//! Recurrent networks. Each step of each sequence uses every weight once.

use super::handle::{check, launch};
use super::tensor::{Tensor, number_of};
use crate::error::*;
use crate::ffi::{Address, Handle, In, Out};
use crate::objects::Objects;
use crate::work::{Work, sizes};
use crate::{Unused, apply};

/// Of each `cudnnRNNMode_t`: ReLU, tanh, LSTM and GRU.
const GATES: [i32; 4] = [1, 1, 4, 3];
const DOUBLE_BIAS: u32 = 2;
const LINEAR_INPUT: u32 = 0;
const BIDIRECTIONAL: u32 = 1;

#[derive(Clone, Copy)]
struct Network {
    data_type: u32,
    gates: i32,
    inputs: i32,
    cells: i32,
    /// Fewer than its cells if it has a projection.
    outputs: i32,
    layers: i32,
    directions: i32,
}

/// Those that have been created but not set are `None`.
static NETWORKS: Objects<Option<Network>> = Objects::new();
/// How many steps the sequences of each batch have in all.
static BATCHES: Objects<f64> = Objects::new();

impl Network {
    fn of(descriptor: Handle) -> Result<Self> {
        NETWORKS.get(descriptor)?.ok_or(INVALID_VALUE)
    }

    /// The rows and columns of the parts of one direction of a layer, as they lie in
    /// memory: the matrices on its input and on its state, its projection, and its biases.
    fn parts(self, index: i32) -> Vec<[i32; 2]> {
        let is_first = index < self.directions;
        let inputs = if is_first { self.inputs } else { self.outputs * self.directions };
        let gates = self.gates as usize;
        let mut parts = vec![[self.cells, inputs]; gates];
        parts.extend(vec![[self.cells, self.outputs]; gates]);
        parts.push([if self.outputs < self.cells { self.outputs } else { 0 }, self.cells]);
        parts.extend(vec![[self.cells, 1]; 2 * gates]);
        parts
    }

    /// The weights that lie before that direction of that layer.
    fn weights_before(self, index: i32) -> usize {
        (0..index).map(|index| weights_in(&self.parts(index))).sum()
    }

    fn weights(self) -> usize {
        self.weights_before(self.layers * self.directions)
    }

    fn bytes(self, weights: usize) -> Result<usize> {
        Ok(weights * number_of(self.data_type)?.bytes as usize)
    }
}

fn weights_in(parts: &[[i32; 2]]) -> usize {
    parts.iter().map(|[rows, columns]| *rows as usize * *columns as usize).sum()
}

fn run(handle: Handle, network: Handle, batch: Handle) -> Status {
    let network = Network::of(network)?;
    let weights = network.weights() as f64;
    let width = f64::from(network.cells);
    let results = BATCHES.get(batch)? * width;
    launch(handle, Work::of_sums(number_of(network.data_type)?, results, weights / width, weights))
}

#[apply(export)]
fn cudnnCreateRNNDescriptor(network: Out<Handle>) -> Status {
    NETWORKS.create(network, None)
}

#[apply(export)]
fn cudnnDestroyRNNDescriptor(network: Handle) -> Status {
    NETWORKS.destroy(network)
}

#[apply(export)]
fn cudnnSetRNNDescriptor_v8(
    network: Handle,
    _algorithm: Unused,
    cell: u32,
    bias: u32,
    direction: u32,
    input: u32,
    data_type: u32,
    _precision: Unused,
    _math_type: Unused,
    inputs: i32,
    cells: i32,
    outputs: i32,
    layers: i32,
) -> Status {
    number_of(data_type)?;
    let gates = *GATES.get(cell as usize).ok_or(INVALID_VALUE)?;
    require(inputs > 0 && layers > 0 && (1..=cells).contains(&outputs), INVALID_VALUE)?;
    require(bias == DOUBLE_BIAS && input == LINEAR_INPUT, NOT_SUPPORTED)?;
    let directions = if direction == BIDIRECTIONAL { 2 } else { 1 };
    let settings = Network { data_type, gates, inputs, cells, outputs, layers, directions };
    NETWORKS.change(network, |network| *network = Some(settings))
}

#[apply(export)]
fn cudnnCreateRNNDataDescriptor(batch: Out<Handle>) -> Status {
    BATCHES.create(batch, 0.0)
}

#[apply(export)]
fn cudnnDestroyRNNDataDescriptor(batch: Handle) -> Status {
    BATCHES.destroy(batch)
}

#[apply(export)]
fn cudnnSetRNNDataDescriptor(
    batch: Handle,
    _data_type: Unused,
    _layout: Unused,
    _longest: Unused,
    sequences: i32,
    _width: Unused,
    lengths: In<i32>,
) -> Status {
    let [sequences] = sizes([sequences])?;
    let all = lengths.all(sequences as usize)?.into_iter().map(f64::from).sum();
    BATCHES.change(batch, |steps| *steps = all)
}

#[apply(export)]
fn cudnnGetRNNWeightSpaceSize(handle: Handle, network: Handle, size: Out<usize>) -> Status {
    check(handle)?;
    let network = Network::of(network)?;
    size.set(network.bytes(network.weights())?)
}

#[apply(export)]
fn cudnnGetRNNWeightParams(
    handle: Handle,
    network: Handle,
    layer: i32,
    size: usize,
    weights: Address,
    part: i32,
    matrix: Handle,
    matrix_start: Out<Address>,
    bias: Handle,
    bias_start: Out<Address>,
) -> Status {
    check(handle)?;
    let network = Network::of(network)?;
    require((0..network.layers * network.directions).contains(&layer), INVALID_VALUE)?;
    require((0..=2 * network.gates).contains(&part), INVALID_VALUE)?;
    require(size >= network.bytes(network.weights())?, INVALID_VALUE)?;
    let parts = network.parts(layer);
    let describe = |index: usize, descriptor: Handle, start: Out<Address>| {
        let Some(&[rows @ (1..), columns]) = parts.get(index) else {
            start.offer(Address::default());
            return Ok(());
        };
        let before = network.weights_before(layer) + weights_in(&parts[..index]);
        start.offer(weights.plus(network.bytes(before)?));
        if descriptor == Handle::NULL {
            return Ok(());
        }
        Tensor::of_weights(network.data_type, rows, columns).store(descriptor)
    };
    describe(part as usize, matrix, matrix_start)?;
    describe((part + 2 * network.gates + 1) as usize, bias, bias_start)
}

#[apply(export)]
fn cudnnGetRNNTempSpaceSizes(
    handle: Handle,
    _network: Unused,
    _mode: Unused,
    _batch: Unused,
    workspace: Out<usize>,
    reserve: Out<usize>,
) -> Status {
    workspace.offer(0);
    reserve.offer(0);
    check(handle)
}

#[apply(export)]
#[names(cudnnRNNForward, cudnnRNNBackwardWeights_v8)]
fn with_mode(
    handle: Handle,
    network: Handle,
    _mode: Unused,
    _lengths: Unused,
    batch: Handle,
) -> Status {
    run(handle, network, batch)
}

#[apply(export)]
fn cudnnRNNBackwardData_v8(
    handle: Handle,
    network: Handle,
    _lengths: Unused,
    batch: Handle,
) -> Status {
    run(handle, network, batch)
}
