"""Writes the emulator's tables of the libraries above CUDA's runtime.

Usage: library_tables.py NVIDIA_DIR OUTPUT_DIR

NVIDIA_DIR is the package `nvidia`, with the wheels of tests/frameworks/with-wheels.txt.
OUTPUT_DIR is crates/emulator, or a folder to compare with it.
"""

import sys
from pathlib import Path

from c_headers import symbol_lines, symbols, text_of, write_table

# Each library's headers, and how the names of its functions start.
LIBRARIES = {
    "cublas": ("cu13/include", ["cublas.h", "cublas_api.h", "cublasXt.h"], "cublas"),
    "cublasLt": ("cu13/include", ["cublasLt.h"], "cublasLt"),
    "cudnn": ("cudnn/include", ["cudnn*_v9.h"], "cudnn"),
    "cufft": ("cu13/include", ["cufft.h", "cufftXt.h"], "cufft"),
    "cufile": ("cu13/include", ["cufile.h"], "cuFile"),
    "cupti": ("cu13/include", ["cupti*.h"], "cupti"),
    "curand": ("cu13/include", ["curand.h"], "curand"),
    "cusolver": ("cu13/include", ["cusolver[DRS_]*.h"], "cusolver"),
    "cusparse": ("cu13/include", ["cusparse.h"], "cusparse"),
    "cusparseLt": ("cusparselt/include", ["cusparseLt.h"], "cusparseLt"),
    "nccl": ("nccl/include", ["nccl.h", "nccl_device/*.h"], "nccl"),
    "nvrtc": ("cu13/include", ["nvrtc.h"], "nvrtc"),
    "nvshmem_host": ("nvshmem/include", ["host/*.h", "device_host/*"], "nvshmem"),
}
# The static half of NVSHMEM, which PyTorch holds, imports this although no header has it.
UNDECLARED = {"nvshmem_host": {"nvshmem_selected_device_transport": "variable"}}


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    nvidia, output = Path(sys.argv[1]), Path(sys.argv[2])
    for library, (include, patterns, names) in LIBRARIES.items():
        headers = [path for pattern in patterns for path in (nvidia / include).glob(pattern)]
        if not headers:
            sys.exit(f"{nvidia / include} has no header of {library}")
        found = symbols(text_of(sorted(headers)), names) | UNDECLARED.get(library, {})
        write_table(output / f"toolkit/tables/{library}.txt", symbol_lines(found))


if __name__ == "__main__":
    main()
