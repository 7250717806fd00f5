//! A BPF array in our own memory, so that a write is a store rather than a system call.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::NonNull;

use aya::maps::MapData;

use crate::protect::{PolicyRule, Settings};
use crate::route_index::Block;
use crate::router::{Bucket, LabelEntry, Labels, Span, State};
use crate::wire::{Circuit, Destination, Wire};

/// A map's value.
///
/// # Safety
///
/// Any bytes must be a valid value, and its size a multiple of 8, which is the kernel's stride.
pub unsafe trait Zeroed: Sync {}

macro_rules! zeroed {
    ($($layout:ty),*) => {$(
        const _: () = assert!(size_of::<$layout>() % 8 == 0);
        // SAFETY: the type holds only integers, and its size is checked above.
        unsafe impl Zeroed for $layout {}
    )*};
}

zeroed!(
    State,
    LabelEntry,
    Span,
    Bucket,
    Labels,
    Wire,
    Circuit,
    Settings,
    PolicyRule,
    Block,
    Destination
);

pub struct Mapped<T: Zeroed> {
    start: NonNull<T>,
    count: usize,
}

// SAFETY: the mapping belongs to no thread, and `T` is `Sync`.
unsafe impl<T: Zeroed> Send for Mapped<T> {}
// SAFETY: as above.
unsafe impl<T: Zeroed> Sync for Mapped<T> {}

impl<T: Zeroed> Mapped<T> {
    pub fn new(map: &MapData) -> anyhow::Result<Self> {
        let info = map.info()?;
        anyhow::ensure!(info.value_size() as usize == size_of::<T>(), "a map has another layout");
        Ok(Self::map(info.max_entries() as usize, libc::MAP_SHARED, map.fd().as_fd().as_raw_fd())?)
    }

    /// Values that no program sees.
    pub fn private(count: usize) -> io::Result<Self> {
        Self::map(count, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1)
    }

    fn map(count: usize, flags: libc::c_int, fd: libc::c_int) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel picks the address, so no existing memory is affected.
        let start = unsafe {
            libc::mmap(std::ptr::null_mut(), count * size_of::<T>(), access, flags, fd, 0)
        };
        match NonNull::new(start.cast()) {
            Some(pointer) if start != libc::MAP_FAILED => Ok(Self { start: pointer, count }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// For values that the kernel only reads.
    pub fn write(&mut self, first: usize, values: &[T])
    where
        T: Copy,
    {
        // SAFETY: the mapping holds `count` valid values, and `&mut self` rules out other views.
        let all = unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.count) };
        all[first..first + values.len()].copy_from_slice(values);
    }
}

impl<T: Zeroed> Deref for Mapped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping holds `count` valid values. What the kernel writes is in `Word`s and
        // `Long`s, which allow that.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.count) }
    }
}

impl<T: Zeroed> Drop for Mapped<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.count * size_of::<T>()) };
    }
}
