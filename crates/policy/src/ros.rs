//! The names that a command line gives to ROS 2 nodes.

use std::ffi::OsString;

/// Any further remappings of one kind are not read.
const MOST_REMAPPINGS: usize = 32;

/// One remapping of a node's name or namespace.
#[derive(Clone, Copy)]
struct Remapping<'a> {
    /// The node that it is meant for, by the name in its code. `None` for all.
    node: Option<&'a str>,
    value: &'a str,
}

fn remappings<'a>(args: &'a [OsString], keys: &[&str]) -> Vec<Remapping<'a>> {
    let parse = |arg: &'a OsString| {
        let (left, value) = arg.to_str()?.split_once(":=")?;
        let (node, key) =
            left.split_once(':').map_or((None, left), |(node, key)| (Some(node), key));
        (keys.contains(&key) && !value.is_empty()).then_some(Remapping { node, value })
    };
    args.iter().filter_map(parse).take(MOST_REMAPPINGS).collect()
}

/// Each node's whole name, such as `/left/detector`. As in ROS, the first remapping that
/// applies to a node wins.
pub(crate) fn node_names(args: &[OsString]) -> Vec<String> {
    let names = remappings(args, &["__node", "__name"]);
    let namespaces = remappings(args, &["__ns"]);
    let mut whole_names = Vec::new();
    for name in &names {
        let applies = |other: &&Remapping<'_>| other.node.is_none() || other.node == name.node;
        if names.iter().find(applies).is_some_and(|first| !std::ptr::eq(first, name)) {
            continue;
        }
        let for_new_name = || namespaces.iter().find(|other| other.node == Some(name.value));
        let namespace = namespaces.iter().find(applies).or_else(for_new_name);
        whole_names.push(match namespace.map_or("", |it| it.value.trim_matches('/')) {
            "" => format!("/{}", name.value),
            namespace => format!("/{namespace}/{}", name.value),
        });
    }
    whole_names
}
