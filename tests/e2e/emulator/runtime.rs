//! The emulator's stand-ins for cudart and the libraries above it, and how they are found.

use crate::lab::*;
use std::process::Command;

const MAJORS: [u32; 2] = [12, 13];

/// A scenario of `tests/clients/runtime.c`, which is linked against NVIDIA's own cudart.
fn scenario(lab: &Lab, major: u32, flag: &str, name: &str) -> Command {
    let program = format!("runtime{major}{flag}");
    if !lab.room.path(&program).exists() {
        let mut cc = lab.command("cc");
        cc.args(["-Wall", "-Werror", "-o", &program]).arg(repository("tests/clients/runtime.c"));
        // The older wheel lacks the folder `crt`.
        cc.args(cudart_flags(major)).arg("-I").arg(test_tool("cuda13/include"));
        succeed(cc.arg("-L").arg(lab.libraries()).arg("-lcuda").args(flag.split_whitespace()));
    }
    let mut command = lab.command(lab.room.path(&program));
    command.arg(name);
    command
}

fn python(lab: &Lab, script: &str) -> (i32, String, String) {
    let script = format!("from ctypes import *\n{script}");
    finish(lab.command(test_tool("python/bin/python")).args(["-c", &script]))
}

fn said(output: &str, errors: &str) -> (i32, String, String) {
    (0, output.into(), errors.into())
}

#[test]
fn the_runtime_keeps_to_the_headers_of_both_versions() {
    let lab = Lab::new("patched", "");
    for major in MAJORS {
        for name in ["properties", "errors", "memory", "contexts"] {
            let mut command = scenario(&lab, major, "", name);
            assert_eq!(finish(&mut command), said("", ""), "{command:?}");
            assert_eq!(finish(command.env("LD_PRELOAD", "libgpuprio.so")), said("", ""));
        }
        let Traced { kernels, launches, .. } =
            lab.run_in_segments(&mut scenario(&lab, major, "", "graphs"));
        assert_eq!(launches, 1);
        assert_eq!(kernels.iter().map(|kernel| kernel.length).collect::<Vec<_>>(), [2_000_000]);
    }
}

#[test]
fn a_null_stream_is_the_one_that_the_program_was_compiled_for() {
    let lab = Lab::bare("generic", &[]);
    for major in MAJORS {
        let answer = |flag| succeed(&mut scenario(&lab, major, flag, "default_stream"));
        assert_eq!(answer(""), "cudaErrorNotReady\n");
        assert_eq!(answer("-DCUDA_API_PER_THREAD_DEFAULT_STREAM"), "cudaSuccess\n");
    }
}

#[test]
fn what_is_lacking_is_named_once() {
    let lab = Lab::bare("generic", &[]);
    let names = "gpuprio emulate: cudaMallocArray is not supported\n\
                 gpuprio emulate: cudaStreamGetAttribute is not supported\n";
    for major in MAJORS {
        assert_eq!(finish(&mut scenario(&lab, major, "", "lacking")), said("", names));
    }
    let script = "sparse = CDLL('libcusparse.so.12')\n\
                  sparse.cusparseGetErrorName.restype = c_char_p\n\
                  print(sparse.cusparseCreate(0), sparse.cusparseCreate(0))\n\
                  print(sparse.cusparseGetErrorName(10))";
    let names = "gpuprio emulate: cusparseCreate is not supported\n\
                 gpuprio emulate: cusparseGetErrorName is not supported\n";
    assert_eq!(python(&lab, script), said("10 10\nb'not supported by the emulated GPU'\n", names));
}

#[test]
fn a_runtime_needs_a_driver_of_its_major_version() {
    let lab = Lab::bare("generic", &["--driver-version", "12020"]);
    assert_eq!(succeed(&mut scenario(&lab, 12, "", "starts")), "cudaSuccess\n");
    assert_eq!(succeed(&mut scenario(&lab, 13, "", "starts")), "cudaErrorInsufficientDriver\n");
}

#[test]
fn a_program_from_nvcc_with_a_shared_cudart_has_its_kernels_in_segments() {
    let lab = Lab::new("patched", "");
    // The wheel lacks the name that the linker looks for.
    let cudart = test_tool("cuda13/lib/libcudart.so.13");
    std::os::unix::fs::symlink(cudart, lab.room.path("libcudart.so")).unwrap();
    let shared = format!("-cudart shared -L{}", lab.room.path("").display());
    for flags in [
        "-DCOMPILED_FOR=75",
        "-DCOMPILED_FOR=80 --default-stream=per-thread -gencode=arch=compute_80,code=sm_80 \
         -gencode=arch=compute_90,code=sm_90",
    ] {
        let flags: Vec<_> = shared.split(' ').chain(flags.split(' ')).collect();
        nvcc(&lab, "kernels.cu", "kernels", &flags);
        let Traced { mut kernels, launches, errors, .. } =
            lab.run_in_segments(&mut lab.command("./kernels"));
        // Two copies, two launches that are refused, four kernels and the graph.
        assert_eq!(launches, 9);
        kernels.sort_by_key(|kernel| kernel.submitted);
        let micros: Vec<_> = kernels.iter().map(|kernel| kernel.length / 1000).collect();
        assert_eq!((&micros[..], &errors[..]), (&[20, 3000, 5000, 7000, 5000, 7000][..], ""));
    }
}

#[test]
fn a_cudart_that_cannot_be_replaced_gets_one_line() {
    let lab = Lab::bare("generic", &[]);
    nvcc(&lab, "handed.c", "static", &[]);
    let mut cc = lab.command("cc");
    succeed(
        cc.args(["-o", "old"]).arg(repository("tests/clients/handed.c")).args(cudart_flags(11)),
    );
    for (program, holder) in [("./static", "\"./static\""), ("./old", "libcudart.so.11.0\"")] {
        let (_, _, errors) = finish(&mut lab.command(program));
        assert_eq!(errors.lines().count(), 1, "{errors}");
        assert!(errors.contains(&format!("{holder} cannot use the emulated GPU")), "{errors}");
        assert!(errors.contains("-cudart shared"), "{errors}");
    }
}

#[test]
fn nvidias_cudart_is_replaced_however_it_is_named() {
    let lab = Lab::bare("generic", &[]);
    let real = test_tool("cuda13/lib/libcudart.so.13");
    lab.room.adopt(real.clone(), "libcudart-0123abcd.so.13.5.37");
    std::os::unix::fs::symlink(&real, lab.room.path("libcudart.so")).unwrap();
    let by_name = ["libcudart.so", "libcudart.so.12", "libcudart.so.13"];
    let by_path = [real.to_str().unwrap(), "./libcudart-0123abcd.so.13.5.37", "./libcudart.so"];
    for file in by_name.into_iter().chain(by_path) {
        let answer = python(&lab, &format!("print(CDLL({file:?}).cudaFree(None))"));
        assert_eq!(answer, said("0\n", ""), "{file}");
    }
    assert_ne!(python(&lab, "CDLL('./absent/libcudart.so.13')").0, 0);
}

#[test]
fn a_library_that_needs_no_gpu_is_left_in_place() {
    let lab = Lab::bare("generic", &[]);
    lab.room.write("own.c", "int own(void) { return 7; }");
    for file in ["libcudart.so.13", "libnvrtc.so.13", "libcublas.so.13"] {
        succeed(lab.command("cc").args(["-shared", "own.c", "-o", file]));
        let (_, has_own, _) = python(&lab, &format!("print(hasattr(CDLL('./{file}'), 'own'))"));
        assert_eq!(has_own == "True\n", file != "libcublas.so.13", "{file}");
    }
}

#[test]
fn a_library_with_the_thread_local_storage_of_an_allocator_still_loads() {
    let lab = Lab::bare("generic", &[]);
    lab.room.write("cache.c", "__thread char cache[3000]; char *own(void) { return cache; }");
    let flags = ["-shared", "-fPIC", "-ftls-model=initial-exec", "cache.c", "-o", "libcache.so"];
    succeed(lab.command("cc").args(flags));
    assert_eq!(finish(lab.command("true").env("LD_PRELOAD", "./libcache.so")), said("", ""));
}

#[test]
fn the_driver_has_the_names_of_every_header_beside_cuda_h() {
    let lab = Lab::bare("generic", &[]);
    let script = "cuda = CDLL('libcuda.so.1')\n\
                  for name in 'GLGetDevices_v2', 'GraphicsEGLRegisterImage', 'VDPAUGetDevice':\n \
                  print(getattr(cuda, 'cu' + name)())";
    assert_eq!(python(&lab, script), said("801\n801\n801\n", ""));
}
