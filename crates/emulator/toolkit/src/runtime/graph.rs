//! Graphs.

use super::context::{enter, enter_as};
use super::kernel::function_of;
use crate::apply;
use crate::driver::Driver;
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::parameters::KernelNode;

impl KernelNode {
    fn for_driver(self, driver: &Driver) -> Result<Self> {
        Ok(Self { kernel: function_of(driver, self.kernel)?, ..self })
    }
}

#[apply(export)]
fn cudaGraphCreate(graph: Out<Handle>, flags: u32) -> Status {
    enter()?.cuGraphCreate(graph, flags)
}

#[apply(export)]
fn cudaGraphDestroy(graph: Handle) -> Status {
    enter()?.cuGraphDestroy(graph)
}

#[apply(export)]
fn cudaGraphGetNodes(graph: Handle, nodes: Out<Handle>, count: Out<usize>) -> Status {
    enter()?.cuGraphGetNodes(graph, nodes, count)
}

#[apply(export)]
fn cudaGraphAddEmptyNode(
    node: Out<Handle>,
    graph: Handle,
    after: In<Handle>,
    count: usize,
) -> Status {
    enter()?.cuGraphAddEmptyNode(node, graph, after, count)
}

#[apply(export)]
fn cudaGraphAddKernelNode(
    node: Out<Handle>,
    graph: Handle,
    after: In<Handle>,
    count: usize,
    launch: In<KernelNode>,
) -> Status {
    let driver = enter()?;
    driver.cuGraphAddKernelNode(node, graph, after, count, &launch.get()?.for_driver(driver)?)
}

#[apply(export)]
fn cudaGraphExecKernelNodeSetParams(
    executable: Handle,
    node: Handle,
    launch: In<KernelNode>,
) -> Status {
    let driver = enter()?;
    driver.cuGraphExecKernelNodeSetParams(executable, node, &launch.get()?.for_driver(driver)?)
}

#[apply(export)]
#[names(cudaGraphInstantiate, cudaGraphInstantiateWithFlags)]
fn instantiate(executable: Out<Handle>, graph: Handle, flags: u64) -> Status {
    enter()?.cuGraphInstantiateWithFlags(executable, graph, flags)
}

#[apply(export)]
fn cudaGraphExecUpdate(executable: Handle, graph: Handle, report: Out<u8>) -> Status {
    enter()?.cuGraphExecUpdate(executable, graph, report)
}

#[apply(export)]
fn cudaGraphExecDestroy(executable: Handle) -> Status {
    enter()?.cuGraphExecDestroy(executable)
}

#[apply(export)]
#[per_thread]
fn cudaGraphUpload(per_thread: bool, executable: Handle, stream: Handle) -> Status {
    enter_as(per_thread)?.cuGraphUpload(executable, stream)
}

#[apply(export)]
#[per_thread]
fn cudaGraphLaunch(per_thread: bool, executable: Handle, stream: Handle) -> Status {
    enter_as(per_thread)?.cuGraphLaunch(executable, stream)
}
