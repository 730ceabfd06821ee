// SPDX-License-Identifier: GPL-2.0

//! Watches the kernel's own functions as they run: their accesses to one page's `_refcount`, their
//! assertions and their frees.

mod tree_call;

pub(crate) use tree_call::TreeCall;

use super::{hooks::Access, page::Page};
use crate::bindings;
use core::cell::Cell;
use kernel::prelude::*;

/// Whether the kernel has the patch that this needs.
pub(crate) const AVAILABLE: bool = cfg!(CONFIG_ATOMIC_WATCH);

/// Is told what the current task does. Its own accesses and frees are not watched.
pub(crate) trait Watcher {
    /// After each atomic access to the word, other than by a debug assertion.
    fn accessed(&self, access: Access);

    /// One of mm's debug assertions has failed. Returns whether the kernel is to ignore that.
    fn failed(&self) -> bool {
        false
    }

    /// Pages are about to go back to the allocator. Returns whether to keep them from it.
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
/// `context` points to a [`Context`] that lives for `'a`. The same goes for the next four.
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

/// Does `job` while `watcher` follows the word of `page`.
///
/// Gives the job back undone if watching is not [`AVAILABLE`], in an interrupt, or if the
/// task is watching already.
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
    // SAFETY: `work` puts back something for all that it takes, and has returned.
    unsafe { state.into_inner().unwrap_unchecked() }
}

/// Does `job` with a `pause` after each of its accesses, or failing that with one at its end.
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
