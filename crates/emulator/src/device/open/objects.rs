//! The clients of the resource manager, and their trees of objects.

use super::namespace::InnerPid;
use super::{FileId, Status};
use crate::gpu::TsgSerial;
use gpuprio_ioctl_sys::nvidia::{CLIENT_HANDLES, FIRST_CLIENT, FIRST_OBJECT, class, status};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::{Duration, Instant};

/// How long it takes to free a context, as published for one.
pub const FREEING: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub struct Object {
    pub class: u32,
    pub parent: u32,
    /// The index of the card that it is on, unless it belongs to none.
    pub card: Option<usize>,
    /// Of a TSG: the work that its channels stand for.
    pub work: Option<TsgSerial>,
    /// Of a channel: how many enables it needs.
    pub disables: u32,
    /// The next question about it fails.
    pub fails_question: bool,
}

pub struct Client {
    pub file: FileId,
    /// The process that has made it.
    pub pid: i32,
    pub inner_pid: Option<InnerPid>,
    /// The client itself is among them.
    pub objects: BTreeMap<u32, Object>,
    picked_handles: u32,
}

impl Object {
    pub fn new(class: u32, parent: u32, card: Option<usize>) -> Self {
        Self { class, parent, card, work: None, disables: 0, fails_question: false }
    }
}

impl Client {
    pub fn object(&self, handle: u32) -> Status<Object> {
        self.objects.get(&handle).copied().ok_or(status::NOT_FOUND)
    }

    pub fn children(&self, parent: u32) -> impl Iterator<Item = (u32, &Object)> {
        let children = self.objects.iter().filter(move |(_, object)| object.parent == parent);
        children.map(|(handle, object)| (*handle, object))
    }

    /// With a `handle` of zero, it picks one.
    pub fn add(&mut self, mut handle: u32, object: Object) -> Status<u32> {
        if handle == 0 {
            handle = FIRST_OBJECT + self.picked_handles;
            self.picked_handles += 1;
        }
        if self.objects.contains_key(&handle) {
            return Err(status::DUPLICATE_HANDLE);
        }
        self.objects.insert(handle, object);
        Ok(handle)
    }

    /// Returns it and all that was below it.
    pub fn remove(&mut self, handle: u32) -> Vec<Object> {
        let children: Vec<_> = self.children(handle).map(|(child, _)| child).collect();
        let mut removed: Vec<_> = children.into_iter().flat_map(|it| self.remove(it)).collect();
        removed.extend(self.objects.remove(&handle));
        removed
    }

    pub fn disabled_channels(&self) -> usize {
        self.objects.values().filter(|object| object.disables > 0).count()
    }
}

#[derive(Default)]
pub struct Clients {
    pub all: BTreeMap<u32, Client>,
    /// Those that are being freed, and since when.
    leaving: BTreeMap<u32, Instant>,
    made: u32,
}

impl Clients {
    pub fn begin_to_free(&mut self, handle: u32) {
        self.leaving.retain(|_, since| since.elapsed() < FREEING);
        self.leaving.insert(handle, Instant::now());
    }

    /// What a call gets that names a client which does not answer it.
    pub fn status_without(&self, handle: u32) -> u32 {
        match self.leaving.get(&handle).map(Instant::elapsed) {
            Some(time) if time < FREEING / 2 => status::BAD_HANDLE,
            Some(time) if time < FREEING => status::BAD_STATE,
            _ => status::BAD_CLIENT,
        }
    }

    pub fn add(&mut self, file: FileId, pid: i32) -> u32 {
        loop {
            let handle = FIRST_CLIENT + self.made % CLIENT_HANDLES;
            self.made = self.made.wrapping_add(1);
            if let Entry::Vacant(place) = self.all.entry(handle) {
                let objects = [(handle, Object::new(class::CLIENT, 0, None))].into();
                let inner_pid = InnerPid::of(pid);
                place.insert(Client { file, pid, inner_pid, objects, picked_handles: 0 });
                return handle;
            }
        }
    }

    /// Returns the objects of the clients that `file` has made.
    pub fn close(&mut self, file: FileId) -> Vec<Object> {
        let mut objects = Vec::new();
        self.all.retain(|_, client| {
            if client.file == file {
                objects.extend(client.objects.values());
            }
            client.file != file
        });
        objects
    }
}
