//! Graphs. Their nodes run one after another, in the order of their creation.

use super::copy::Copy3D;
use super::launch::Launch;
use crate::action::{Action, Graph};
use crate::delay;
use crate::driver::{self, Driver};
use crate::error::*;
use crate::ffi::{Handle, In, Out};
use crate::queue::submit;
use std::mem::discriminant;

fn add(
    node: Out<Handle>,
    graph: Handle,
    action: impl FnOnce(&mut Driver) -> Result<Action>,
) -> Status {
    driver::with(|driver| {
        let handle = driver.new_handle();
        let action = action(driver)?;
        node.set(handle)?;
        driver.graphs.get_mut(&graph).ok_or(INVALID_VALUE)?.push((handle, action));
        Ok(())
    })
}

fn replace(
    executable: Handle,
    node: Handle,
    action: impl FnOnce(&mut Driver) -> Result<Action>,
) -> Status {
    driver::with(|driver| {
        let action = action(driver)?;
        let nodes = driver.executables.get_mut(&executable).ok_or(INVALID_VALUE)?;
        nodes.iter_mut().find(|(handle, _)| *handle == node).ok_or(INVALID_VALUE)?.1 = action;
        Ok(())
    })
}

pub extern "C" fn cuGraphCreate(graph: Out<Handle>, flags: u32) -> Status {
    require(flags == 0, INVALID_VALUE)?;
    driver::with(|driver| {
        let handle = driver.new_handle();
        graph.set(handle)?;
        driver.graphs.insert(handle, Graph::new());
        Ok(())
    })
}

pub extern "C" fn cuGraphDestroy(graph: Handle) -> Status {
    driver::with(|driver| {
        require(!driver.captures.contains_key(&graph), ILLEGAL_STATE)?;
        driver.graphs.remove(&graph).map(drop).ok_or(INVALID_VALUE)
    })
}

pub extern "C" fn cuGraphGetNodes(graph: Handle, nodes: Out<Handle>, count: Out<usize>) -> Status {
    driver::with(|driver| {
        let graph = driver.graphs.get(&graph).ok_or(INVALID_VALUE)?;
        if nodes.is_null() {
            return count.set(graph.len());
        }
        let room = count.get()?;
        (0..room).try_for_each(|index| {
            nodes.set_at(index, graph.get(index).map_or(Handle::NULL, |node| node.0))
        })?;
        count.set(room.min(graph.len()))
    })
}

pub extern "C" fn cuGraphAddEmptyNode(node: Out<Handle>, graph: Handle) -> Status {
    add(node, graph, |_| Ok(Action::Empty))
}

pub extern "C" fn cuGraphAddKernelNode_v2(
    node: Out<Handle>,
    graph: Handle,
    _dependencies: usize,
    _count: usize,
    launch: In<Launch>,
) -> Status {
    add(node, graph, |driver| launch.get()?.action(driver))
}
pub use cuGraphAddKernelNode_v2 as cuGraphAddKernelNode;

pub extern "C" fn cuGraphAddMemcpyNode(
    node: Out<Handle>,
    graph: Handle,
    _dependencies: usize,
    _count: usize,
    copy: In<Copy3D>,
) -> Status {
    add(node, graph, |driver| copy.get()?.action(driver))
}

pub extern "C" fn cuGraphExecKernelNodeSetParams_v2(
    executable: Handle,
    node: Handle,
    launch: In<Launch>,
) -> Status {
    replace(executable, node, |driver| launch.get()?.action(driver))
}
pub use cuGraphExecKernelNodeSetParams_v2 as cuGraphExecKernelNodeSetParams;

pub extern "C" fn cuGraphExecMemcpyNodeSetParams(
    executable: Handle,
    node: Handle,
    copy: In<Copy3D>,
) -> Status {
    replace(executable, node, |driver| copy.get()?.action(driver))
}

// The forms differ in flags and in where they report an error's details.
pub extern "C" fn cuGraphInstantiate(executable: Out<Handle>, graph: Handle) -> Status {
    driver::with(|driver| {
        let handle = driver.new_handle();
        let nodes = driver.graphs.get(&graph).ok_or(INVALID_VALUE)?;
        executable.set(handle)?;
        driver.executables.insert(handle, nodes.clone());
        Ok(())
    })
}
pub use cuGraphInstantiate as cuGraphInstantiate_v2;
pub use cuGraphInstantiate as cuGraphInstantiateWithFlags;
pub use cuGraphInstantiate as cuGraphInstantiateWithParams;

/// `CUgraphExecUpdateResultInfo`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct UpdateResult {
    result: u32,
    nodes: [Handle; 2],
}

pub extern "C" fn cuGraphExecUpdate_v2(
    executable: Handle,
    graph: Handle,
    report: Out<UpdateResult>,
) -> Status {
    const TOPOLOGY_CHANGED: u32 = 2;
    const NODE_TYPE_CHANGED: u32 = 3;
    driver::with(|driver| {
        let new = driver.graphs.get(&graph).ok_or(INVALID_VALUE)?;
        let old = driver.executables.get_mut(&executable).ok_or(INVALID_VALUE)?;
        let mut pairs = old.iter().zip(new);
        let changed = pairs.find(|(old, new)| discriminant(&old.1) != discriminant(&new.1));
        let (result, node) = match changed {
            _ if old.len() != new.len() => (TOPOLOGY_CHANGED, Handle::NULL),
            Some((_, (node, _))) => (NODE_TYPE_CHANGED, *node),
            None => (0, Handle::NULL),
        };
        report.set(UpdateResult { result, nodes: [node, Handle::NULL] })?;
        require(result == 0, GRAPH_UPDATE_FAILURE)?;
        for ((_, action), (_, update)) in old.iter_mut().zip(new) {
            *action = *update;
        }
        Ok(())
    })
}

pub extern "C" fn cuGraphExecDestroy(executable: Handle) -> Status {
    driver::with(|driver| driver.executables.remove(&executable).map(drop).ok_or(INVALID_VALUE))
}

pub extern "C" fn cuGraphUpload<const PT: bool>(executable: Handle, stream: Handle) -> Status {
    submit(stream.stream(PT), |driver, _| {
        driver.executables.get(&executable).map(|_| Vec::new()).ok_or(INVALID_VALUE)
    })
}

pub extern "C" fn cuGraphLaunch<const PT: bool>(executable: Handle, stream: Handle) -> Status {
    delay::pay_for_launch();
    submit(stream.stream(PT), |driver, stream| {
        driver.forbid_capturing(stream)?;
        let nodes = driver.executables.get(&executable).ok_or(INVALID_VALUE)?;
        Ok(nodes.iter().map(|(_, action)| *action).collect())
    })
}
