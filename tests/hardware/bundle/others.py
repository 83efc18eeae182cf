"""A worker with one of the frameworks that a machine may have beside PyTorch."""

import hashlib
import os

from worker import serve


def with_triton(matrix):
    # Triton looks a kernel's names up among the globals.
    global tl
    import torch
    import triton
    import triton.language as tl

    @triton.jit
    def double(numbers):
        places = numbers + tl.program_id(0) * 256 + tl.arange(0, 256)
        tl.store(places, 2 * tl.load(places))

    numbers = torch.from_numpy(matrix).cuda()
    double[(256,)](numbers)
    return numbers.cpu()


def with_jax(matrix):
    os.environ.update(JAX_PLATFORMS="cuda", XLA_PYTHON_CLIENT_PREALLOCATE="false")
    import jax

    return jax.jit(lambda it: jax.numpy.sort(it @ it))(matrix)


def with_cupy(matrix):
    import cupy

    numbers = cupy.asarray(matrix)
    return (numbers @ numbers + 1).get()


FRAMEWORKS = {"triton": with_triton, "jax": with_jax, "cupy": with_cupy}


class Others:
    def results(self, name):
        import numpy

        matrix = numpy.random.default_rng(1).integers(-1, 2, (256, 256)).astype("float32")
        return hashlib.sha256(numpy.asarray(FRAMEWORKS[name](matrix)).tobytes()).hexdigest()


if __name__ == "__main__":
    serve(Others)
