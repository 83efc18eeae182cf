//! The handles and descriptors of a library.

use crate::error::*;
use crate::ffi::{Handle, Out};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// All that exist of one kind. No handle is used twice, so a destroyed one is refused,
/// and so is one of another kind.
pub struct Objects<T>(Mutex<BTreeMap<Handle, T>>);

impl<T> Objects<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    fn all(&self) -> MutexGuard<'_, BTreeMap<Handle, T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn create(&self, handle: Out<Handle>, object: T) -> Status {
        static NEXT: AtomicUsize = AtomicUsize::new(0x1000);
        let new = Handle(NEXT.fetch_add(0x10, Ordering::Relaxed));
        handle.set(new)?;
        self.all().insert(new, object);
        Ok(())
    }

    pub fn with<R>(&self, handle: Handle, action: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        action(self.all().get_mut(&handle).ok_or(INVALID_VALUE)?)
    }

    pub fn get(&self, handle: Handle) -> Result<T>
    where
        T: Clone,
    {
        self.with(handle, |object| Ok(object.clone()))
    }

    pub fn change(&self, handle: Handle, change: impl FnOnce(&mut T)) -> Status {
        self.with(handle, |object| {
            change(object);
            Ok(())
        })
    }

    /// As with `free`, a null handle is no fault.
    pub fn destroy(&self, handle: Handle) -> Status {
        require(handle == Handle::NULL || self.all().remove(&handle).is_some(), INVALID_VALUE)
    }
}
