//! cuBLASLt. It offers one algorithm, which needs no workspace.

use super::{is_fast, number_of, stored};
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::objects::Objects;
use crate::work::{Number, Work};
use crate::{Unused, apply, runtime};

/// The attributes of a product that bear on its time.
const COMPUTE_TYPE: u32 = 0;
const OPERATION_A: u32 = 3;
const OPERATION_B: u32 = 4;
/// Those of a layout.
const TYPE: u32 = 0;
const ROWS: u32 = 2;
const COLUMNS: u32 = 3;
const BATCH_COUNT: u32 = 5;

#[derive(Clone, Copy)]
struct Product {
    compute_type: u32,
    operations: [u32; 2],
}

#[derive(Clone, Copy)]
struct Layout {
    number: Number,
    shape: [u64; 2],
    count: u32,
}

/// `cublasLtMatmulHeuristicResult_t`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Heuristic {
    algorithm: [u64; 8],
    workspace: usize,
    status: u32,
    waves: f32,
    reserved: [i32; 4],
}

static PRODUCTS: Objects<Product> = Objects::new();
static LAYOUTS: Objects<Layout> = Objects::new();
/// What has no contents here: preferences, and descriptions of transformations.
static OTHERS: Objects<()> = Objects::new();
static HANDLES: Objects<()> = Objects::new();

/// An attribute's value, which the caller says to have `size` bytes.
fn read<const SIZE: usize>(value: In<u8>, size: usize) -> Result<[u8; SIZE]> {
    require(size == SIZE, INVALID_VALUE)?;
    value.all(SIZE)?.try_into().map_err(|_| INVALID_VALUE)
}

/// `layouts` are those of A, B and the result, which must fit each other.
fn work_of(product: Handle, layouts: [Handle; 3]) -> Result<Work> {
    let Product { compute_type, operations: [op_a, op_b] } = PRODUCTS.get(product)?;
    let [a, b, result] = layouts.map(|layout| LAYOUTS.get(layout));
    let (a, b, result) = (a?, b?, result?);
    let [m, k] = stored(op_a, a.shape)?;
    let [rows_of_b, n] = stored(op_b, b.shape)?;
    require(rows_of_b == k && result.shape == [m, n], INVALID_VALUE)?;
    let number = a.number.rounded_if(is_fast(compute_type));
    Ok(Work::of_products(number, [m, n, k].map(|size| size as f64), result.count.into()))
}

#[apply(export)]
fn cublasLtCreate(handle: Out<Handle>) -> Status {
    runtime::enter().map_err(|_| NOT_INITIALIZED)?;
    HANDLES.create(handle, ())
}

#[apply(export)]
fn cublasLtDestroy(handle: Handle) -> Status {
    HANDLES.destroy(handle)
}

#[apply(export)]
fn cublasLtMatmulDescCreate(product: Out<Handle>, compute_type: u32) -> Status {
    PRODUCTS.create(product, Product { compute_type, operations: [0; 2] })
}

#[apply(export)]
fn cublasLtMatmulDescDestroy(product: Handle) -> Status {
    PRODUCTS.destroy(product)
}

#[apply(export)]
fn cublasLtMatmulDescSetAttribute(
    product: Handle,
    attribute: u32,
    value: In<u8>,
    size: usize,
) -> Status {
    PRODUCTS.with(product, |product| {
        let field = match attribute {
            COMPUTE_TYPE => &mut product.compute_type,
            OPERATION_A => &mut product.operations[0],
            OPERATION_B => &mut product.operations[1],
            _ => return require(!value.is_null(), INVALID_VALUE),
        };
        *field = u32::from_ne_bytes(read(value, size)?);
        Ok(())
    })
}

#[apply(export)]
fn cublasLtMatrixLayoutCreate(
    layout: Out<Handle>,
    data_type: u32,
    rows: u64,
    columns: u64,
) -> Status {
    LAYOUTS
        .create(layout, Layout { number: number_of(data_type)?, shape: [rows, columns], count: 1 })
}

#[apply(export)]
fn cublasLtMatrixLayoutDestroy(layout: Handle) -> Status {
    LAYOUTS.destroy(layout)
}

#[apply(export)]
fn cublasLtMatrixLayoutSetAttribute(
    layout: Handle,
    attribute: u32,
    value: In<u8>,
    size: usize,
) -> Status {
    LAYOUTS.with(layout, |layout| {
        match attribute {
            TYPE => layout.number = number_of(u32::from_ne_bytes(read(value, size)?))?,
            ROWS => layout.shape[0] = u64::from_ne_bytes(read(value, size)?),
            COLUMNS => layout.shape[1] = u64::from_ne_bytes(read(value, size)?),
            BATCH_COUNT => layout.count = u32::from_ne_bytes(read(value, size)?),
            _ => require(!value.is_null(), INVALID_VALUE)?,
        }
        Ok(())
    })
}

#[apply(export)]
#[names(cublasLtMatmulPreferenceCreate, cublasLtMatrixTransformDescCreate)]
fn create_other(other: Out<Handle>) -> Status {
    OTHERS.create(other, ())
}

#[apply(export)]
#[names(cublasLtMatmulPreferenceDestroy, cublasLtMatrixTransformDescDestroy)]
fn destroy_other(other: Handle) -> Status {
    OTHERS.destroy(other)
}

#[apply(export)]
#[names(cublasLtMatmulPreferenceSetAttribute, cublasLtMatrixTransformDescSetAttribute)]
fn set_other(other: Handle) -> Status {
    OTHERS.get(other)
}

#[apply(export)]
fn cublasLtMatmulAlgoGetHeuristic(
    _handle: Unused,
    product: Handle,
    a: Handle,
    b: Handle,
    _c: Unused,
    result: Handle,
    preference: Handle,
    wanted: i32,
    found: Out<Heuristic>,
    count: Out<i32>,
) -> Status {
    require(wanted > 0, INVALID_VALUE)?;
    OTHERS.get(preference)?;
    work_of(product, [a, b, result])?;
    found.set(Heuristic { waves: 1.0, ..Heuristic::default() })?;
    count.set(1)
}

/// A handle of cuBLAS is as good as one of cuBLASLt.
#[apply(export)]
fn cublasLtMatmul(
    _handle: Unused,
    product: Handle,
    _alpha: Unused,
    _a: Unused,
    a: Handle,
    _b: Unused,
    b: Handle,
    _beta: Unused,
    _c: Unused,
    _c_layout: Unused,
    _d: Unused,
    result: Handle,
    _algorithm: Unused,
    _workspace: Unused,
    _workspace_size: Unused,
    stream: Handle,
) -> Status {
    work_of(product, [a, b, result])?.launch(stream)
}

#[apply(export)]
fn cublasLtMatrixTransform(
    _handle: Unused,
    transformation: Handle,
    _alpha: Unused,
    _a: Unused,
    _a_layout: Unused,
    _beta: Unused,
    _b: Unused,
    _b_layout: Unused,
    _c: Unused,
    result: Handle,
    stream: Handle,
) -> Status {
    OTHERS.get(transformation)?;
    let Layout { number, shape: [rows, columns], count } = LAYOUTS.get(result)?;
    Work::of_pass(number, rows as f64 * columns as f64 * f64::from(count)).launch(stream)
}
