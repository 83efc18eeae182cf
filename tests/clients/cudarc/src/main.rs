//! For each line of input, runs a kernel of that many milliseconds through cudarc.

use cudarc::driver::{CudaContext, LaunchConfig, PushKernelArg};
use cudarc::nvrtc::Ptx;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let context = CudaContext::new(0)?;
    let ptx = Ptx::from_src(include_str!("../../../../crates/lab/src/workload/spin.ptx"));
    let kernel = context.load_module(ptx)?.load_function("spin")?;
    let stream = context.new_stream()?;
    println!("0");
    for line in std::io::stdin().lines() {
        let nanoseconds = line?.parse::<u64>()? * 1_000_000;
        // SAFETY: the kernel takes one u64.
        unsafe {
            stream.launch_builder(&kernel).arg(&nanoseconds).launch(LaunchConfig::for_num_elems(1))
        }?;
        stream.synchronize()?;
        println!("0");
    }
    Ok(())
}
