//! Operations on vectors, and cuBLAS's own copies.

use super::handle::Settings;
use super::number_of;
use crate::error::*;
use crate::ffi::{Address, Handle, Out};
use crate::runtime::{DEFAULT_DIRECTION, Rows, copy_rows};
use crate::work::{COMPLEX, DOUBLE, DOUBLE_COMPLEX, Number, SINGLE, Work, sizes};
use crate::{Unused, apply};

/// A length below one is no fault, and means no work.
fn pass(number: Number, length: i32) -> Work {
    Work::of_pass(number, length.max(0).into())
}

#[apply(export)]
#[names(
    cublasSaxpy_v2 = SINGLE,
    cublasDaxpy_v2 = DOUBLE,
    cublasScopy_v2 = SINGLE,
    cublasDcopy_v2 = DOUBLE,
    cublasSscal_v2 = SINGLE,
    cublasDscal_v2 = DOUBLE,
    cublasSswap_v2 = SINGLE,
    cublasDswap_v2 = DOUBLE,
)]
fn change(number: Number, handle: Handle, length: i32) -> Status {
    pass(number, length).launch(Settings::of(handle)?.stream)
}

#[apply(export)]
#[names(
    cublasSasum_v2 = SINGLE,
    cublasDasum_v2 = DOUBLE,
    cublasSnrm2_v2 = SINGLE,
    cublasDnrm2_v2 = DOUBLE,
)]
fn norm(
    number: Number,
    handle: Handle,
    length: i32,
    _x: Unused,
    _step: Unused,
    result: Out<u8>,
) -> Status {
    Settings::of(handle)?.reduce(pass(number, length), result, number.bytes)
}

#[apply(export)]
#[names(
    cublasSdot_v2 = SINGLE,
    cublasDdot_v2 = DOUBLE,
    cublasCdotu_v2 = COMPLEX,
    cublasZdotu_v2 = DOUBLE_COMPLEX,
    cublasCdotc_v2 = COMPLEX,
    cublasZdotc_v2 = DOUBLE_COMPLEX,
)]
fn dot(
    number: Number,
    handle: Handle,
    length: i32,
    _x: Unused,
    _x_step: Unused,
    _y: Unused,
    _y_step: Unused,
    result: Out<u8>,
) -> Status {
    norm(number, handle, length, 0, 0, result)
}

#[apply(export)]
fn cublasDotEx(
    handle: Handle,
    length: i32,
    _x: Unused,
    x_type: u32,
    _x_step: Unused,
    _y: Unused,
    _y_type: Unused,
    _y_step: Unused,
    result: Out<u8>,
    result_type: u32,
) -> Status {
    let work = pass(number_of(x_type)?, length);
    Settings::of(handle)?.reduce(work, result, number_of(result_type)?.bytes)
}

#[apply(export)]
#[names(cublasSetMatrix, cublasGetMatrix)]
fn copy_matrix(
    rows: i32,
    columns: i32,
    size: i32,
    from: Address,
    from_leading: i32,
    to: Address,
    to_leading: i32,
) -> Status {
    let [rows, columns, size, from_leading, to_leading] =
        sizes([rows, columns, size, from_leading, to_leading])?.map(|count| count as usize);
    require(size > 0 && rows <= from_leading.min(to_leading), INVALID_VALUE)?;
    let sides = [Rows(to, to_leading * size), Rows(from, from_leading * size)];
    copy_rows(false, sides, [rows * size, columns], DEFAULT_DIRECTION, None)
}

#[apply(export)]
#[names(cublasSetVector, cublasGetVector)]
fn copy_vector(
    length: i32,
    size: i32,
    from: Address,
    from_step: i32,
    to: Address,
    to_step: i32,
) -> Status {
    copy_matrix(1, length, size, from, from_step, to, to_step)
}
