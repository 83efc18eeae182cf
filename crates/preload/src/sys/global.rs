//! A value for the whole process, which a child can forget.

use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

/// What it has held is never freed.
pub struct Global<T>(AtomicPtr<T>);

impl<T: Sync + 'static> Global<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    #[inline]
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: the pointer is null, or comes from a box that has been leaked.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub fn set(&self, value: T) -> &'static T {
        let value: &T = Box::leak(Box::new(value));
        self.0.store(std::ptr::from_ref(value).cast_mut(), Release);
        value
    }

    /// It is async-signal-safe.
    pub fn forget(&self) {
        self.0.store(std::ptr::null_mut(), Release);
    }
}
