"""Writes the emulator's tables of CUDA's driver and runtime.

Usage: cuda_tables.py TEST_TOOLS OUTPUT_DIR

TEST_TOOLS is the folder into which tests/setup puts the headers of CUDA 12 and 13.
OUTPUT_DIR is crates/emulator, or a folder to compare with it.
"""

import re
import sys
from collections import defaultdict
from pathlib import Path

from c_headers import symbol_lines, symbols, text_of, write_table

# WGL is for Windows.
TYPEDEF = re.compile(r"\*PFN_(cu(?!WGL)\w+?)_v(\d+)(_ptsz|_ptds|)\)")
DRIVER_ERROR = re.compile(r"^\s+(CUDA_SUCCESS|CUDA_ERROR_\w+)\s*=\s*(\d+)", re.MULTILINE)
RUNTIME_ERROR = re.compile(r"^\s+(cudaSuccess|cudaError\w+)\s*=\s*(\d+)", re.MULTILINE)
RENAMING = re.compile(r"#define\s+(cuda\w+)\s+(?:__CUDART_API_(PTSZ|PTDS)\()?(cuda\w+)")
PROPERTIES = re.compile(r"struct __device_builtin__ cudaDeviceProp\s*\{(.*?)\}", re.DOTALL)
FIELD = re.compile(r"(\w+)\s+(\w+)(?:\[(\d+)\])?;")
# The size and the alignment of each type that cudaDeviceProp has.
TYPES = {"char": (1, 1), "int": (4, 4), "size_t": (8, 8), "cudaUUID_t": (16, 1)}
RUNTIME_HEADERS = (
    "cuda_runtime_api.h",
    "cuda_egl_interop.h",
    "cuda_gl_interop.h",
    "cuda_vdpau_interop.h",
)
COMPILER_HEADERS = ("crt/device_functions.h", "crt/host_runtime.h")


def entry_points(include: Path) -> list[str]:
    """One line for each symbol: its name, its base name and its first version.

    The n-th version of a function is exported with the suffix _vn. A per-thread
    form takes the suffix of the newest plain form that is no newer than itself.
    """
    text = text_of(sorted(include.glob("cuda*Typedefs.h")))
    typedefs = sorted({(b, int(v), s) for b, v, s in TYPEDEF.findall(text)})
    plain = defaultdict(list)
    for base, version, suffix in typedefs:
        if not suffix:
            plain[base].append(version)
    lines = []
    for base, version, suffix in typedefs:
        rank = sum(other <= version for other in plain[base])
        number = f"_v{rank}" if rank > 1 else ""
        lines.append(f"{base}{number}{suffix} {base} {version}")
    return lines


def errors(pattern: re.Pattern[str], header: Path) -> list[str]:
    """One line for each result code: its number and its name."""
    return [f"{number} {name}" for name, number in pattern.findall(header.read_text())]


def runtime_functions(include: Path, compiler: Path, profiler: Path) -> list[str]:
    """The symbols of libcudart, with those that the headers' macros put in their place."""
    text = text_of([*(include / name for name in RUNTIME_HEADERS), profiler])
    found = symbols(text, "cuda(?!WGL)")
    for name, suffix, symbol in RENAMING.findall(text):
        if name in found:
            found[symbol] = found[name]
            if suffix:
                found[f"{symbol}_{suffix.lower()}"] = found[name]
    for_nvcc = text_of(compiler / name for name in COMPILER_HEADERS)
    return symbol_lines(found | symbols(for_nvcc, "__cuda[A-Z]"))


def properties(include: Path) -> list[str]:
    """One line for each field of cudaDeviceProp: its name, its offset and its size."""
    (body,) = PROPERTIES.findall(text_of([include / "driver_types.h"]))
    lines = []
    offset = 0
    for kind, name, count in FIELD.findall(body):
        size, alignment = TYPES[kind]
        size *= int(count or 1)
        offset += -offset % alignment
        lines.append(f"{name} {offset} {size}")
        offset += size
    return lines


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    tools, output = Path(sys.argv[1]), Path(sys.argv[2])
    cuda12 = tools / "cuda12/nvidia/cuda_runtime/include"
    nvcc12 = tools / "cuda12/nvidia/cuda_nvcc/include"
    cuda13 = tools / "cuda13/include"
    profiler = cuda13 / "cuda_profiler_api.h"
    tables = {
        "libcuda/tables/entry_points": entry_points(cuda13),
        "libcuda/tables/errors": errors(DRIVER_ERROR, cuda13 / "cuda.h"),
        "toolkit/tables/cudart12": runtime_functions(cuda12, nvcc12, profiler),
        "toolkit/tables/cudart13": runtime_functions(cuda13, cuda13, profiler),
        "toolkit/tables/errors": errors(RUNTIME_ERROR, cuda13 / "driver_types.h"),
        "toolkit/tables/properties12": properties(cuda12),
        "toolkit/tables/properties13": properties(cuda13),
    }
    for name, lines in tables.items():
        write_table(output / f"{name}.txt", lines)


if __name__ == "__main__":
    main()
