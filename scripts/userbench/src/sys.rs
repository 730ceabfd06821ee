// SPDX-License-Identifier: GPL-2.0

//! The system calls that `std` lacks.

use std::{
    fs::File,
    io::{Error, Result},
    os::fd::AsRawFd,
    panic::{self, AssertUnwindSafe},
    ptr, slice,
    sync::atomic::AtomicU64,
    time::Duration,
};

fn checked(status: libc::c_int) -> Result<libc::c_int> {
    match status {
        -1 => Err(Error::last_os_error()),
        _ => Ok(status),
    }
}

pub fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Moves the calling thread to `cpu` and keeps it there.
pub fn pin(cpu: u16) -> Result<()> {
    let (word, bit) = (usize::from(cpu / 64), cpu % 64);
    let mut mask = vec![0u64; word + 1];
    mask[word] = 1 << bit;
    // SAFETY: The kernel reads no more of `mask` than the size given.
    checked(unsafe { libc::sched_setaffinity(0, size_of_val(&*mask), mask.as_ptr().cast()) })
        .map(drop)
        .map_err(|error| Error::other(format!("cannot run on CPU {cpu}: {error}")))
}

/// How long the calling thread has been on a CPU.
pub fn cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is valid for writes.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub struct Child(libc::pid_t);

/// Runs `work` in a new process, which ends with its parent at the latest.
///
/// # Safety
///
/// The caller must be the only thread of its process.
pub unsafe fn fork(work: impl FnOnce() -> bool) -> Result<Child> {
    // SAFETY: With no other thread, the child inherits no lock that is held.
    let pid = checked(unsafe { libc::fork() })?;
    if pid == 0 {
        // SAFETY: This option takes a number and touches no memory.
        unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) };
        let good = panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or(false);
        // SAFETY: `_exit` has no preconditions.
        unsafe { libc::_exit((!good).into()) }
    }
    Ok(Child(pid))
}

impl Child {
    /// Waits for the process to end.
    pub fn succeeded(self) -> bool {
        let mut status = 0;
        // SAFETY: `status` is valid for writes.
        unsafe { libc::waitpid(self.0, &mut status, 0) == self.0 && status == 0 }
    }
}

/// # Invariants
///
/// `start` is a readable mapping of `bytes` bytes, which this value owns.
pub struct Mapping {
    start: *mut libc::c_void,
    bytes: usize,
}

impl Mapping {
    fn new(bytes: usize, write: bool, flags: i32, fd: i32, offset: usize) -> Result<Self> {
        let access = libc::PROT_READ | if write { libc::PROT_WRITE } else { 0 };
        // SAFETY: No caller passes `MAP_FIXED`, so no other mapping is replaced.
        match unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, fd, offset as _) } {
            libc::MAP_FAILED => Err(Error::last_os_error()),
            start => Ok(Self { start, bytes }),
        }
    }

    pub fn file(file: &File, offset: usize, bytes: usize) -> Result<Self> {
        Self::new(bytes, false, libc::MAP_SHARED, file.as_raw_fd(), offset)
    }

    /// Anonymous memory with a small page behind every address.
    pub fn populated(bytes: usize) -> Result<Self> {
        let this = Self::new(bytes, true, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)?;
        // SAFETY: `this` owns the range, and neither advice changes its contents.
        unsafe {
            // Fails only on a kernel that has no huge pages.
            libc::madvise(this.start, bytes, libc::MADV_NOHUGEPAGE);
            checked(libc::madvise(this.start, bytes, libc::MADV_POPULATE_WRITE))?;
        }
        Ok(this)
    }

    pub fn read(&self, offset: usize) -> u8 {
        assert!(offset < self.bytes);
        // SAFETY: The offset is inside the mapping, which is readable.
        unsafe { self.start.cast::<u8>().add(offset).read_volatile() }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: This value owns the mapping, and nothing borrows from it.
        unsafe { libc::munmap(self.start, self.bytes) };
    }
}

/// Zeroed words that stay shared across [`fork`].
pub fn shared_words(count: usize) -> Result<&'static [AtomicU64]> {
    let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
    let mapping = Mapping::new(count * size_of::<AtomicU64>(), true, flags, -1, 0)?;
    let start = mapping.start.cast();
    std::mem::forget(mapping);
    // SAFETY: The memory is aligned, zeroed, writable, large enough and never unmapped.
    Ok(unsafe { slice::from_raw_parts(start, count) })
}
