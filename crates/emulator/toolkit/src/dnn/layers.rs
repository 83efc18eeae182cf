//! The layers whose time is that of one pass over a tensor.

use super::handle::{check, launch};
use super::tensor::Tensor;
use crate::error::*;
use crate::ffi::{Handle, Out};
use crate::objects::Objects;
use crate::{Unused, apply};

/// The descriptors of these layers. No setting of theirs changes the time.
static SETTINGS: Objects<()> = Objects::new();

fn pass(handle: Handle, tensor: Handle) -> Status {
    launch(handle, Tensor::of(tensor)?.pass()?)
}

fn no_workspace(handle: Handle, size: Out<usize>) -> Status {
    check(handle).and_then(|()| size.set(0))
}

#[apply(export)]
#[names(
    cudnnCreateActivationDescriptor,
    cudnnCreateDropoutDescriptor,
    cudnnCreateSpatialTransformerDescriptor,
    cudnnCreatePoolingDescriptor,
    cudnnCreateLRNDescriptor,
    cudnnCreateReduceTensorDescriptor,
    cudnnCreateOpTensorDescriptor
)]
fn create(settings: Out<Handle>) -> Status {
    SETTINGS.create(settings, ())
}

#[apply(export)]
#[names(
    cudnnDestroyActivationDescriptor,
    cudnnDestroyDropoutDescriptor,
    cudnnDestroySpatialTransformerDescriptor,
    cudnnDestroyPoolingDescriptor,
    cudnnDestroyLRNDescriptor,
    cudnnDestroyReduceTensorDescriptor,
    cudnnDestroyOpTensorDescriptor
)]
fn destroy(settings: Handle) -> Status {
    SETTINGS.destroy(settings)
}

#[apply(export)]
#[names(
    cudnnSetActivationDescriptor,
    cudnnSetDropoutDescriptor,
    cudnnRestoreDropoutDescriptor,
    cudnnSetSpatialTransformerNdDescriptor,
    cudnnSetPooling2dDescriptor,
    cudnnSetPoolingNdDescriptor,
    cudnnSetLRNDescriptor,
    cudnnSetReduceTensorDescriptor,
    cudnnSetOpTensorDescriptor
)]
fn set(settings: Handle) -> Status {
    SETTINGS.get(settings)
}

#[apply(export)]
#[names(
    cudnnActivationForward,
    cudnnActivationBackward,
    cudnnOpTensor,
    cudnnSpatialTfSamplerForward,
    cudnnSpatialTfSamplerBackward,
    cudnnPoolingForward,
    cudnnPoolingBackward
)]
fn with_settings(handle: Handle, settings: Handle, _alpha: Unused, tensor: Handle) -> Status {
    SETTINGS.get(settings).and_then(|()| pass(handle, tensor))
}

#[apply(export)]
#[names(cudnnSoftmaxForward, cudnnSoftmaxBackward, cudnnLRNCrossChannelForward)]
fn with_mode(
    handle: Handle,
    _kind: Unused,
    _mode: Unused,
    _alpha: Unused,
    tensor: Handle,
) -> Status {
    pass(handle, tensor)
}

#[apply(export)]
#[names(cudnnAddTensor, cudnnTransformTensor)]
fn into_other(
    handle: Handle,
    _alpha: Unused,
    source: Handle,
    _data: Unused,
    _beta: Unused,
    target: Handle,
) -> Status {
    Tensor::of(source).and_then(|_| pass(handle, target))
}

#[apply(export)]
fn cudnnConvolutionBackwardBias(handle: Handle, _alpha: Unused, tensor: Handle) -> Status {
    pass(handle, tensor)
}

#[apply(export)]
fn cudnnReduceTensor(
    handle: Handle,
    settings: Handle,
    _indices: Unused,
    _indices_size: Unused,
    _workspace: Unused,
    _workspace_size: Unused,
    _alpha: Unused,
    tensor: Handle,
) -> Status {
    with_settings(handle, settings, 0, tensor)
}

#[apply(export)]
#[names(cudnnGetReductionIndicesSize, cudnnGetReductionWorkspaceSize)]
fn reduction_space(
    handle: Handle,
    _settings: Unused,
    _source: Unused,
    _target: Unused,
    size: Out<usize>,
) -> Status {
    no_workspace(handle, size)
}

#[apply(export)]
#[names(cudnnBatchNormalizationForwardInference, cudnnBatchNormalizationForwardTraining)]
fn normalise(
    handle: Handle,
    _mode: Unused,
    _alpha: Unused,
    _beta: Unused,
    tensor: Handle,
) -> Status {
    pass(handle, tensor)
}

#[apply(export)]
fn cudnnBatchNormalizationForwardTrainingEx(
    handle: Handle,
    _mode: Unused,
    _operations: Unused,
    _alpha: Unused,
    _beta: Unused,
    tensor: Handle,
) -> Status {
    pass(handle, tensor)
}

#[apply(export)]
fn cudnnBatchNormalizationBackward(
    handle: Handle,
    _mode: Unused,
    _alpha: Unused,
    _beta: Unused,
    _parameter_alpha: Unused,
    _parameter_beta: Unused,
    tensor: Handle,
) -> Status {
    pass(handle, tensor)
}

#[apply(export)]
fn cudnnBatchNormalizationBackwardEx(
    handle: Handle,
    _mode: Unused,
    _operations: Unused,
    _alpha: Unused,
    _beta: Unused,
    _parameter_alpha: Unused,
    _parameter_beta: Unused,
    tensor: Handle,
) -> Status {
    pass(handle, tensor)
}

#[apply(export)]
fn cudnnGetBatchNormalizationTrainingExReserveSpaceSize(
    handle: Handle,
    _mode: Unused,
    _operations: Unused,
    _activation: Unused,
    _x: Unused,
    size: Out<usize>,
) -> Status {
    no_workspace(handle, size)
}

#[apply(export)]
fn cudnnGetBatchNormalizationForwardTrainingExWorkspaceSize(
    handle: Handle,
    _mode: Unused,
    _operations: Unused,
    _x: Unused,
    _z: Unused,
    _y: Unused,
    _scale: Unused,
    _activation: Unused,
    size: Out<usize>,
) -> Status {
    no_workspace(handle, size)
}

#[apply(export)]
fn cudnnGetBatchNormalizationBackwardExWorkspaceSize(
    handle: Handle,
    _mode: Unused,
    _operations: Unused,
    _x: Unused,
    _y: Unused,
    _dy: Unused,
    _dz: Unused,
    _dx: Unused,
    _scale: Unused,
    _activation: Unused,
    size: Out<usize>,
) -> Status {
    no_workspace(handle, size)
}

/// PyTorch takes states of no size for none at all.
#[apply(export)]
fn cudnnDropoutGetStatesSize(handle: Handle, size: Out<usize>) -> Status {
    check(handle).and_then(|()| size.set(size_of::<u64>()))
}
