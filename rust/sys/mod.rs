// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers of what the kernel crate lacks.

pub(crate) mod cpu;
pub(crate) mod file;
pub(crate) mod folio;
pub(crate) mod kthread;
pub(crate) mod locks;
pub(crate) mod pagecache;
pub(crate) mod peers;
pub(crate) mod slots;
pub(crate) mod twin;

use crate::bindings;
use kernel::prelude::*;

/// Whether the C helpers and the kernel's atomics are inlined into the module.
pub(crate) const INLINED: bool = bindings::STORM_INLINED != 0;

/// The running kernel's release and architecture, as `uname` gives them.
pub(crate) fn uname() -> (&'static CStr, &'static CStr) {
    // SAFETY: Both are NUL-terminated arrays in `init_uts_ns`, which do not change after boot.
    unsafe {
        (
            CStr::from_char_ptr(bindings::storm_uts_release()),
            CStr::from_char_ptr(bindings::storm_uts_machine()),
        )
    }
}

pub(crate) fn random() -> u32 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_random() }
}
