// SPDX-License-Identifier: GPL-2.0

//! Watches the kernel's own functions as they run: their accesses to one page's `_refcount`, their
//! assertions and their frees.

mod tree_call;

pub(crate) use tree_call::TreeCall;

use super::{hooks::Access, page::Page};
use crate::bindings;
use core::cell::Cell;
use kernel::prelude::*;

/// Whether the kernel has folio_storm's `CONFIG_ATOMIC_WATCH` patch.
pub(crate) const AVAILABLE: bool = cfg!(CONFIG_ATOMIC_WATCH);

/// Callbacks for what the current task does. The callbacks' own accesses and frees are not watched.
pub(crate) trait Watcher {
    /// Called after each atomic access to `_refcount`, except for those of debug assertions.
    fn accessed(&self, access: Access);

    /// Called when one of mm's debug assertions fails. Returns whether the kernel should ignore the
    /// failure.
    fn failed(&self) -> bool {
        false
    }

    /// Called before pages go back to the allocator. Returns whether to skip that free.
    fn freeing(&self, _pfn: usize, _order: u32) -> bool {
        false
    }
}

struct Context<'a> {
    watcher: &'a dyn Watcher,
    work: &'a dyn Fn(),
}

/// # Safety
///
/// `context` must point to a [`Context`] that lives for `'a`. The four callbacks below have the
/// same requirement.
unsafe fn open<'a>(context: *mut c_void) -> &'a Context<'a> {
    // SAFETY: By the safety requirements.
    unsafe { &*context.cast() }
}

#[allow(clippy::missing_safety_doc)]
unsafe extern "C" fn accessed(context: *mut c_void, wrote: bool, may_sleep: bool) {
    // SAFETY: By the safety requirements.
    unsafe { open(context) }
        .watcher
        .accessed(Access { wrote, may_sleep });
}

#[allow(clippy::missing_safety_doc)]
unsafe extern "C" fn failed(context: *mut c_void) -> bool {
    // SAFETY: By the safety requirements.
    unsafe { open(context) }.watcher.failed()
}

#[allow(clippy::missing_safety_doc)]
unsafe extern "C" fn freeing(context: *mut c_void, pfn: usize, order: u32) -> bool {
    // SAFETY: By the safety requirements.
    unsafe { open(context) }.watcher.freeing(pfn, order)
}

#[allow(clippy::missing_safety_doc)]
unsafe extern "C" fn work(context: *mut c_void) {
    // SAFETY: By the safety requirements.
    (unsafe { open(context) }.work)();
}

/// Runs `job`, while `watcher` follows the `_refcount` of `page`.
///
/// Returns the job without running it if watching is not [`AVAILABLE`], if the caller is in an
/// interrupt, or if the task is already watching.
pub(crate) fn watch<T, F: FnOnce() -> T>(
    page: Page,
    watcher: &dyn Watcher,
    job: F,
) -> Result<T, F> {
    let state = Cell::new(Some(Err(job)));
    let context = Context {
        watcher,
        work: &|| state.set(state.take().map(|it| it.or_else(|job| Ok(job())))),
    };
    let callbacks = bindings::storm_watcher {
        accessed: Some(accessed),
        failed: Some(failed),
        freeing: Some(freeing),
        work: Some(work),
        context: core::ptr::from_ref(&context).cast_mut().cast(),
    };
    // SAFETY: The helper makes the callbacks on this task and before it returns, while `context`
    // lives. It only takes the address of the page's word.
    unsafe { bindings::storm_watch(page.as_ptr(), &callbacks) };
    // SAFETY: `work` stores `Some` again after each `take()`, and it has returned.
    unsafe { state.into_inner().unwrap_unchecked() }
}

/// Runs `job`, and calls `pause` after each access to the `_refcount` of `page`. If the job cannot
/// be watched, `pause` is called once at its end.
pub(crate) fn stepwise<T>(page: Page, pause: &dyn Fn(Access), job: impl FnOnce() -> T) -> T {
    struct Pauses<'a>(&'a dyn Fn(Access));

    impl Watcher for Pauses<'_> {
        fn accessed(&self, access: Access) {
            (self.0)(access);
        }
    }

    watch(page, &Pauses(pause), job).unwrap_or_else(|job| {
        let result = job();
        pause(Access::READ);
        result
    })
}
