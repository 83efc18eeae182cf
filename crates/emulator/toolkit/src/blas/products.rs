//! Operations on matrices.

use super::handle::Settings;
use super::{is_fast, number_of, stored};
use crate::error::*;
use crate::ffi::Handle;
use crate::work::{COMPLEX, DOUBLE, DOUBLE_COMPLEX, HALF, Number, SINGLE, Work, sizes};
use crate::{Unused, apply};

/// C = A B, where A has `m` rows and `k` columns after its operation, and B has `n` columns.
struct Product {
    operations: [u32; 2],
    sizes: [i32; 3],
    /// How many numbers the columns of A, B and C lie apart.
    leading: [i32; 3],
}

/// Fails unless the columns of a matrix have room for its rows.
fn check_leading(leading: i32, operation: u32, shape: [i32; 2]) -> Status {
    let [rows, _] = stored(operation, shape)?;
    require(leading >= rows.max(1), INVALID_VALUE)
}

impl Product {
    fn launch(self, handle: Handle, number: Number, count: i32) -> Status {
        let settings = Settings::of(handle)?;
        let Self { operations: [op_a, op_b], sizes: [m, n, k], leading: [lda, ldb, ldc] } = self;
        check_leading(lda, op_a, [m, k])?;
        check_leading(ldb, op_b, [k, n])?;
        check_leading(ldc, 0, [m, n])?;
        let [m, n, k, count] = sizes([m, n, k, count])?;
        let number = number.rounded_if(settings.allows_tf32());
        Work::of_products(number, [m, n, k], count).launch(settings.stream)
    }
}

#[apply(export)]
#[names(
    cublasSgemm_v2 = SINGLE,
    cublasDgemm_v2 = DOUBLE,
    cublasCgemm_v2 = COMPLEX,
    cublasZgemm_v2 = DOUBLE_COMPLEX,
    cublasHgemm = HALF,
)]
fn gemm(
    number: Number,
    handle: Handle,
    op_a: u32,
    op_b: u32,
    m: i32,
    n: i32,
    k: i32,
    _alpha: Unused,
    _a: Unused,
    lda: i32,
    _b: Unused,
    ldb: i32,
    _beta: Unused,
    _c: Unused,
    ldc: i32,
) -> Status {
    Product { operations: [op_a, op_b], sizes: [m, n, k], leading: [lda, ldb, ldc] }
        .launch(handle, number, 1)
}

#[apply(export)]
#[names(
    cublasSgemmBatched = SINGLE,
    cublasDgemmBatched = DOUBLE,
    cublasCgemmBatched = COMPLEX,
    cublasZgemmBatched = DOUBLE_COMPLEX,
    cublasHgemmBatched = HALF,
)]
fn gemm_batched(
    number: Number,
    handle: Handle,
    op_a: u32,
    op_b: u32,
    m: i32,
    n: i32,
    k: i32,
    _alpha: Unused,
    _a: Unused,
    lda: i32,
    _b: Unused,
    ldb: i32,
    _beta: Unused,
    _c: Unused,
    ldc: i32,
    count: i32,
) -> Status {
    Product { operations: [op_a, op_b], sizes: [m, n, k], leading: [lda, ldb, ldc] }
        .launch(handle, number, count)
}

#[apply(export)]
#[names(
    cublasSgemmStridedBatched = SINGLE,
    cublasDgemmStridedBatched = DOUBLE,
    cublasCgemmStridedBatched = COMPLEX,
    cublasZgemmStridedBatched = DOUBLE_COMPLEX,
    cublasHgemmStridedBatched = HALF,
)]
fn gemm_strided(
    number: Number,
    handle: Handle,
    op_a: u32,
    op_b: u32,
    m: i32,
    n: i32,
    k: i32,
    _alpha: Unused,
    _a: Unused,
    lda: i32,
    _stride_a: Unused,
    _b: Unused,
    ldb: i32,
    _stride_b: Unused,
    _beta: Unused,
    _c: Unused,
    ldc: i32,
    _stride_c: Unused,
    count: i32,
) -> Status {
    Product { operations: [op_a, op_b], sizes: [m, n, k], leading: [lda, ldb, ldc] }
        .launch(handle, number, count)
}

#[apply(export)]
#[names(cublasSgemmEx, cublasCgemmEx)]
fn gemm_of_type(
    handle: Handle,
    op_a: u32,
    op_b: u32,
    m: i32,
    n: i32,
    k: i32,
    _alpha: Unused,
    _a: Unused,
    a_type: u32,
    lda: i32,
    _b: Unused,
    _b_type: Unused,
    ldb: i32,
    _beta: Unused,
    _c: Unused,
    _c_type: Unused,
    ldc: i32,
) -> Status {
    Product { operations: [op_a, op_b], sizes: [m, n, k], leading: [lda, ldb, ldc] }.launch(
        handle,
        number_of(a_type)?,
        1,
    )
}

#[apply(export)]
fn cublasGemmEx(
    handle: Handle,
    op_a: u32,
    op_b: u32,
    m: i32,
    n: i32,
    k: i32,
    _alpha: Unused,
    _a: Unused,
    a_type: u32,
    lda: i32,
    _b: Unused,
    _b_type: Unused,
    ldb: i32,
    _beta: Unused,
    _c: Unused,
    _c_type: Unused,
    ldc: i32,
    compute_type: u32,
) -> Status {
    let number = number_of(a_type)?.rounded_if(is_fast(compute_type));
    Product { operations: [op_a, op_b], sizes: [m, n, k], leading: [lda, ldb, ldc] }
        .launch(handle, number, 1)
}

#[apply(export)]
fn cublasGemmBatchedEx(
    handle: Handle,
    op_a: u32,
    op_b: u32,
    m: i32,
    n: i32,
    k: i32,
    _alpha: Unused,
    _a: Unused,
    a_type: u32,
    lda: i32,
    _b: Unused,
    _b_type: Unused,
    ldb: i32,
    _beta: Unused,
    _c: Unused,
    _c_type: Unused,
    ldc: i32,
    count: i32,
    compute_type: u32,
) -> Status {
    let number = number_of(a_type)?.rounded_if(is_fast(compute_type));
    Product { operations: [op_a, op_b], sizes: [m, n, k], leading: [lda, ldb, ldc] }
        .launch(handle, number, count)
}

#[apply(export)]
fn cublasGemmStridedBatchedEx(
    handle: Handle,
    op_a: u32,
    op_b: u32,
    m: i32,
    n: i32,
    k: i32,
    _alpha: Unused,
    _a: Unused,
    a_type: u32,
    lda: i32,
    _stride_a: Unused,
    _b: Unused,
    _b_type: Unused,
    ldb: i32,
    _stride_b: Unused,
    _beta: Unused,
    _c: Unused,
    _c_type: Unused,
    ldc: i32,
    _stride_c: Unused,
    count: i32,
    compute_type: u32,
) -> Status {
    let number = number_of(a_type)?.rounded_if(is_fast(compute_type));
    Product { operations: [op_a, op_b], sizes: [m, n, k], leading: [lda, ldb, ldc] }
        .launch(handle, number, count)
}

#[apply(export)]
#[names(
    cublasSgemv_v2 = SINGLE,
    cublasDgemv_v2 = DOUBLE,
    cublasCgemv_v2 = COMPLEX,
    cublasZgemv_v2 = DOUBLE_COMPLEX,
)]
fn gemv(
    number: Number,
    handle: Handle,
    op: u32,
    m: i32,
    n: i32,
    _alpha: Unused,
    _a: Unused,
    lda: i32,
) -> Status {
    let stream = Settings::of(handle)?.stream;
    check_leading(lda, 0, [m, n])?;
    let [rows, columns] = stored(op, sizes([m, n])?)?;
    Work::of_products(number, [rows, 1.0, columns], 1.0).launch(stream)
}

/// A sum of two matrices.
#[apply(export)]
#[names(
    cublasSgeam = SINGLE,
    cublasDgeam = DOUBLE,
    cublasCgeam = COMPLEX,
    cublasZgeam = DOUBLE_COMPLEX,
)]
fn geam(number: Number, handle: Handle, _op_a: Unused, _op_b: Unused, m: i32, n: i32) -> Status {
    let stream = Settings::of(handle)?.stream;
    let [m, n] = sizes([m, n])?;
    Work::of_pass(number, m * n).launch(stream)
}

/// Solving a triangular system is half a product.
#[apply(export)]
#[names(
    cublasStrsmBatched = SINGLE,
    cublasDtrsmBatched = DOUBLE,
    cublasCtrsmBatched = COMPLEX,
    cublasZtrsmBatched = DOUBLE_COMPLEX,
)]
fn trsm_batched(
    number: Number,
    handle: Handle,
    side: u32,
    _part: Unused,
    _op: Unused,
    _diagonal: Unused,
    m: i32,
    n: i32,
    _alpha: Unused,
    _a: Unused,
    _lda: Unused,
    _b: Unused,
    _ldb: Unused,
    count: i32,
) -> Status {
    const LEFT: u32 = 0;
    let stream = Settings::of(handle)?.stream;
    let [m, n, count] = sizes([m, n, count])?;
    let order = if side == LEFT { m } else { n };
    Work::of_products(number, [m, n, order / 2.0], count).launch(stream)
}

#[apply(export)]
#[names(
    cublasStrsm_v2 = SINGLE,
    cublasDtrsm_v2 = DOUBLE,
    cublasCtrsm_v2 = COMPLEX,
    cublasZtrsm_v2 = DOUBLE_COMPLEX,
)]
fn trsm(
    number: Number,
    handle: Handle,
    side: u32,
    _part: Unused,
    _op: Unused,
    _diagonal: Unused,
    m: i32,
    n: i32,
) -> Status {
    trsm_batched(number, handle, side, 0, 0, 0, m, n, 0, 0, 0, 0, 0, 1)
}
