// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the kernel interfaces that the kernel crate lacks.

pub(crate) mod allocator;
pub(crate) mod barrier;
pub(crate) mod buffer;
pub(crate) mod c_port;
pub(crate) mod counters;
pub(crate) mod cpu;
pub(crate) mod file;
pub(crate) mod folio;
pub(crate) mod grace;
pub(crate) mod hooks;
pub(crate) mod hotplug;
pub(crate) mod irq;
pub(crate) mod kthread;
pub(crate) mod locks;
pub(crate) mod log;
pub(crate) mod memory;
pub(crate) mod page;
pub(crate) mod pagecache;
pub(crate) mod peers;
pub(crate) mod signal;
pub(crate) mod slots;
pub(crate) mod trace;
pub(crate) mod watch;

use crate::bindings;
use kernel::{prelude::*, sync::atomic::Atomic};

/// Whether the C helpers and the kernel's atomics are inlined into the module.
pub(crate) const INLINED: bool = bindings::STORM_INLINED != 0;

/// Returns `EOPNOTSUPP`, for which the kernel crate has no constant before Linux 7.3.
pub(crate) fn unsupported() -> Error {
    Error::from_errno(-(kernel::bindings::EOPNOTSUPP as i32))
}

/// Returns the running kernel's release and architecture, as `uname` prints them.
pub(crate) fn uname() -> (&'static CStr, &'static CStr) {
    // SAFETY: Both are NUL-terminated arrays in `init_uts_ns`, which do not change after boot.
    unsafe {
        (
            CStr::from_char_ptr(bindings::storm_uts_release()),
            CStr::from_char_ptr(bindings::storm_uts_machine()),
        )
    }
}

/// Calls `atomic_sub_and_test()`. On x86 that is a `lock sub`, which some CPUs run faster than the
/// `lock xadd` of [`Atomic::fetch_sub`].
#[inline(always)]
pub(crate) fn sub_and_test(word: &Atomic<u32>, n: u32) -> bool {
    // SAFETY: `word` is valid for atomic access, and has the size and alignment of an `atomic_t`.
    unsafe { kernel::bindings::atomic_sub_and_test(n as i32, word.as_ptr().cast()) }
}

pub(crate) fn random() -> u32 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_random() }
}
