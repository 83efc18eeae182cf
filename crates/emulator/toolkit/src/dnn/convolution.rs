//! Convolutions, and cuDNN's older calls for them. It offers one algorithm, which needs no
//! workspace.

use super::handle::{check, launch};
use super::tensor::{Tensor, read_all};
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::objects::Objects;
use crate::work::{Number, Work};
use crate::{Unused, apply};

/// `cudnnMathType_t`.
const FMA_MATH: u32 = 3;

#[derive(Clone, Default)]
struct Convolution {
    /// The padding, the stride and the dilation in each dimension of space.
    axes: Vec<[i32; 3]>,
    math_type: u32,
}

/// `cudnnConvolutionFwdAlgoPerf_t`, and its twins for the way back.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Performance {
    algorithm: u32,
    status: u32,
    milliseconds: f32,
    workspace: usize,
    is_deterministic: u32,
    math_type: u32,
    reserved: [i32; 3],
}

static CONVOLUTIONS: Objects<Convolution> = Objects::new();

/// Each output is a sum over one filter. Either way back takes as long.
pub fn work(number: Number, [input, filters, output]: [&[f64]; 3]) -> Result<Work> {
    let has_same_rank = input.len() == filters.len() && input.len() == output.len();
    require(has_same_rank && input.len() > 2, INVALID_VALUE)?;
    let channels_fit = input[1] % filters[1] == 0.0 && output[1] == filters[0];
    require(input[0] == output[0] && channels_fit, INVALID_VALUE)?;
    let [inputs, weights, outputs] = [input, filters, output].map(|it| it.iter().product::<f64>());
    Ok(Work::of_sums(number, outputs, weights / filters[0], inputs + weights))
}

fn convolve(handle: Handle, convolution: Handle, tensors: [Handle; 3]) -> Status {
    let allows_tf32 = CONVOLUTIONS.get(convolution)?.math_type != FMA_MATH;
    let [input, filters, output] = tensors.map(Tensor::of);
    let (input, filters, output) = (input?, filters?, output?);
    let number = input.number()?.rounded_if(allows_tf32);
    launch(handle, work(number, [&input.sizes(), &filters.sizes(), &output.sizes()])?)
}

fn set_axes(convolution: Handle, axes: Vec<[i32; 3]>) -> Status {
    let is_valid =
        |[padding, stride, dilation]: &[i32; 3]| *padding >= 0 && *stride.min(dilation) > 0;
    require(axes.iter().all(is_valid), INVALID_VALUE)?;
    CONVOLUTIONS.change(convolution, |convolution| convolution.axes = axes)
}

fn output_of(convolution: Handle, input: Handle, filters: Handle) -> Result<Vec<i32>> {
    let axes = CONVOLUTIONS.get(convolution)?.axes;
    let (input, filters) = (Tensor::of(input)?.dimensions, Tensor::of(filters)?.dimensions);
    require(input.len() == axes.len() + 2 && filters.len() == input.len(), INVALID_VALUE)?;
    let mut output = vec![input[0], filters[0]];
    for (axis, [padding, stride, dilation]) in (2..).zip(axes) {
        let reach = (filters[axis] - 1) * dilation + 1;
        output.push((input[axis] + 2 * padding - reach) / stride + 1);
    }
    Ok(output)
}

fn offer(
    handle: Handle,
    convolution: Handle,
    wanted: i32,
    count: Out<i32>,
    found: Out<Performance>,
) -> Status {
    check(handle)?;
    require(wanted > 0, INVALID_VALUE)?;
    let math_type = CONVOLUTIONS.get(convolution)?.math_type;
    found.set(Performance { is_deterministic: 1, math_type, ..Performance::default() })?;
    count.set(1)
}

#[apply(export)]
fn cudnnCreateConvolutionDescriptor(convolution: Out<Handle>) -> Status {
    CONVOLUTIONS.create(convolution, Convolution::default())
}

#[apply(export)]
fn cudnnDestroyConvolutionDescriptor(convolution: Handle) -> Status {
    CONVOLUTIONS.destroy(convolution)
}

#[apply(export)]
fn cudnnSetConvolution2dDescriptor(
    convolution: Handle,
    pad_h: i32,
    pad_w: i32,
    stride_h: i32,
    stride_w: i32,
    dilation_h: i32,
    dilation_w: i32,
) -> Status {
    set_axes(convolution, vec![[pad_h, stride_h, dilation_h], [pad_w, stride_w, dilation_w]])
}

#[apply(export)]
fn cudnnSetConvolutionNdDescriptor(
    convolution: Handle,
    count: i32,
    paddings: In<i32>,
    strides: In<i32>,
    dilations: In<i32>,
) -> Status {
    let [paddings, strides, dilations] =
        [paddings, strides, dilations].map(|it| read_all(it, count));
    let axes = paddings?.into_iter().zip(strides?).zip(dilations?);
    set_axes(
        convolution,
        axes.map(|((padding, stride), dilation)| [padding, stride, dilation]).collect(),
    )
}

/// The filters' own shape shows their groups.
#[apply(export)]
fn cudnnSetConvolutionGroupCount(convolution: Handle, groups: i32) -> Status {
    CONVOLUTIONS.get(convolution).and_then(|_| require(groups > 0, INVALID_VALUE))
}

#[apply(export)]
fn cudnnSetConvolutionMathType(convolution: Handle, math_type: u32) -> Status {
    require(math_type <= FMA_MATH, INVALID_VALUE)?;
    CONVOLUTIONS.change(convolution, |convolution| convolution.math_type = math_type)
}

#[apply(export)]
fn cudnnGetConvolution2dForwardOutputDim(
    convolution: Handle,
    input: Handle,
    filters: Handle,
    n: Out<i32>,
    c: Out<i32>,
    h: Out<i32>,
    w: Out<i32>,
) -> Status {
    let output = output_of(convolution, input, filters)?;
    require(output.len() == 4, INVALID_VALUE)?;
    [n, c, h, w].into_iter().zip(output).try_for_each(|(place, size)| place.set(size))
}

#[apply(export)]
fn cudnnGetConvolutionNdForwardOutputDim(
    convolution: Handle,
    input: Handle,
    filters: Handle,
    count: i32,
    dimensions: Out<i32>,
) -> Status {
    let output = output_of(convolution, input, filters)?;
    require(output.len() == count as usize, INVALID_VALUE)?;
    dimensions.set_all(0, &output)
}

#[apply(export)]
#[names(
    cudnnGetConvolutionForwardAlgorithm_v7,
    cudnnGetConvolutionBackwardDataAlgorithm_v7,
    cudnnGetConvolutionBackwardFilterAlgorithm_v7,
    cudnnFindConvolutionForwardAlgorithm,
    cudnnFindConvolutionBackwardDataAlgorithm,
    cudnnFindConvolutionBackwardFilterAlgorithm
)]
fn choose(
    handle: Handle,
    _first: Unused,
    _second: Unused,
    convolution: Handle,
    _result: Unused,
    wanted: i32,
    count: Out<i32>,
    found: Out<Performance>,
) -> Status {
    offer(handle, convolution, wanted, count, found)
}

#[apply(export)]
#[names(
    cudnnFindConvolutionForwardAlgorithmEx,
    cudnnFindConvolutionBackwardDataAlgorithmEx,
    cudnnFindConvolutionBackwardFilterAlgorithmEx
)]
fn choose_by_trial(
    handle: Handle,
    _first: Unused,
    _first_data: Unused,
    _second: Unused,
    _second_data: Unused,
    convolution: Handle,
    _result: Unused,
    _result_data: Unused,
    wanted: i32,
    count: Out<i32>,
    found: Out<Performance>,
) -> Status {
    offer(handle, convolution, wanted, count, found)
}

#[apply(export)]
#[names(
    cudnnGetConvolutionForwardWorkspaceSize,
    cudnnGetConvolutionBackwardDataWorkspaceSize,
    cudnnGetConvolutionBackwardFilterWorkspaceSize
)]
fn workspace(
    handle: Handle,
    _first: Unused,
    _second: Unused,
    convolution: Handle,
    _result: Unused,
    _algorithm: Unused,
    size: Out<usize>,
) -> Status {
    check(handle).and(CONVOLUTIONS.get(convolution)).and_then(|_| size.set(0))
}

#[apply(export)]
fn cudnnConvolutionForward(
    handle: Handle,
    _alpha: Unused,
    input: Handle,
    _x: Unused,
    filters: Handle,
    _w: Unused,
    convolution: Handle,
    _algorithm: Unused,
    _workspace: Unused,
    _workspace_size: Unused,
    _beta: Unused,
    output: Handle,
) -> Status {
    convolve(handle, convolution, [input, filters, output])
}

#[apply(export)]
fn cudnnConvolutionBiasActivationForward(
    handle: Handle,
    _alpha: Unused,
    input: Handle,
    _x: Unused,
    filters: Handle,
    _w: Unused,
    convolution: Handle,
    _algorithm: Unused,
    _workspace: Unused,
    _workspace_size: Unused,
    _beta: Unused,
    _summand: Unused,
    _z: Unused,
    _bias: Unused,
    _b: Unused,
    _activation: Unused,
    output: Handle,
) -> Status {
    convolve(handle, convolution, [input, filters, output])
}

#[apply(export)]
fn cudnnConvolutionBackwardData(
    handle: Handle,
    _alpha: Unused,
    filters: Handle,
    _w: Unused,
    output: Handle,
    _dy: Unused,
    convolution: Handle,
    _algorithm: Unused,
    _workspace: Unused,
    _workspace_size: Unused,
    _beta: Unused,
    input: Handle,
) -> Status {
    convolve(handle, convolution, [input, filters, output])
}

#[apply(export)]
fn cudnnConvolutionBackwardFilter(
    handle: Handle,
    _alpha: Unused,
    input: Handle,
    _x: Unused,
    output: Handle,
    _dy: Unused,
    convolution: Handle,
    _algorithm: Unused,
    _workspace: Unused,
    _workspace_size: Unused,
    _beta: Unused,
    filters: Handle,
) -> Status {
    convolve(handle, convolution, [input, filters, output])
}
