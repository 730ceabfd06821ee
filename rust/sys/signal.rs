// SPDX-License-Identifier: GPL-2.0

//! The current task's signal mask.

use crate::bindings;
use kernel::{bindings::sigset_t, types::Opaque};

/// Does `work` with the signals blocked that are ignored by default. They are delivered afterwards.
///
/// Shells handle `SIGCHLD` and `SIGWINCH`, but neither asks them to give up what they are doing.
pub(crate) fn defer_notices<T>(work: impl FnOnce() -> T) -> T {
    let old = Opaque::<sigset_t>::uninit();
    // SAFETY: `old` is valid for writes.
    unsafe { bindings::storm_block_ignored_signals(old.get()) };
    let result = work();
    // SAFETY: The call above initialised `old`.
    unsafe { bindings::storm_restore_signals(old.get()) };
    result
}
