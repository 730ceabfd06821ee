// SPDX-License-Identifier: GPL-2.0

//! Kernel threads that run a closure.

use super::cpu::{sleep_ns, NSEC_PER_MSEC};
use crate::bindings;
use core::mem::ManuallyDrop;
use kernel::{
    error::from_err_ptr,
    prelude::*,
    sync::{aref::ARef, Arc},
    task::Task,
};

/// A kernel thread. Dropping it waits for the closure, or cancels it if it has not begun.
///
/// # Invariants
///
/// `task` was created with `entry::<F>` and `closure`, and has not been stopped. `closure` comes
/// from a `KBox<F>` that `discard` can free. Once the thread enters `entry`, it owns that box and
/// one reference to the module.
pub(crate) struct Thread {
    task: ARef<Task>,
    closure: *mut c_void,
    discard: unsafe fn(*mut c_void),
}

/// # Safety
///
/// The caller must be a kthread. It must own `closure`, which is a leaked `KBox<F>`, and one
/// reference to the module.
unsafe extern "C" fn entry<F: FnOnce()>(closure: *mut c_void) -> c_int {
    // SAFETY: By the safety requirements.
    KBox::into_inner(unsafe { KBox::from_raw(closure.cast::<F>()) })();
    // SAFETY: This kthread owns a reference to the module, and has nothing left to drop. The
    // function does not return, so no code of the module runs after the reference is gone.
    unsafe { bindings::storm_module_put_and_kthread_exit() }
}

/// # Safety
///
/// The caller owns `closure`, a leaked `KBox<F>`.
unsafe fn discard<F>(closure: *mut c_void) {
    // SAFETY: By the safety requirements.
    drop(unsafe { KBox::from_raw(closure.cast::<F>()) });
}

impl Thread {
    /// Starts a thread named `folio_storm/<id>` that runs `work`.
    pub(crate) fn spawn<F: FnOnce() + Send + 'static>(id: usize, work: F) -> Result<Self> {
        let closure = KBox::into_raw(KBox::new(work, GFP_KERNEL)?).cast::<c_void>();
        // SAFETY: The thread does not run `entry` until it is woken below, when it owns all that
        // `entry` requires.
        let task = unsafe { bindings::storm_kthread_create(Some(entry::<F>), closure, id as u32) };
        let task = from_err_ptr(task).map_err(|errno| {
            // SAFETY: No thread was created, so this function still owns the box.
            unsafe { discard::<F>(closure) };
            // A `write()` that failed with `EAGAIN` would mean "would block", and its caller would
            // retry.
            if errno == EAGAIN {
                ENOMEM
            } else {
                errno
            }
        })?;
        // SAFETY: `Task` is a transparent `task_struct`, and a kthread that was never woken cannot
        // have exited.
        let task = ARef::from(unsafe { &*task.cast::<Task>() });
        // SAFETY: The caller is running this module's code, so something holds the module.
        unsafe { bindings::storm_module_get() };
        task.wake_up();
        // INVARIANT: Established above.
        Ok(Self {
            task,
            closure,
            discard: discard::<F>,
        })
    }

    /// Detaches the thread without waiting for it. The thread keeps the module loaded until it
    /// ends.
    pub(crate) fn abandon(self) {
        let this = ManuallyDrop::new(self);
        // SAFETY: `this` is neither used nor dropped again, so `task` is moved out once.
        drop(unsafe { core::ptr::read(&this.task) });
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: By the type invariants `task` is a kthread that has not been stopped, and we hold
        // a reference to it, so it may have exited already.
        if unsafe { bindings::storm_kthread_stop(self.task.as_ptr()) } == EINTR.to_errno() {
            // SAFETY: `EINTR` means that the thread never entered `entry`, so `self` still owns the
            // box and the reference to the module.
            unsafe {
                (self.discard)(self.closure);
                bindings::storm_module_put();
            }
        }
    }
}

/// A kernel thread that does not keep the module loaded. Dropping it stops it and waits for it.
///
/// # Invariants
///
/// `task` is a kthread that has not been stopped, and that runs `serve::<T>` on `shared`.
pub(crate) struct Daemon<T: Service> {
    task: *mut kernel::bindings::task_struct,
    _shared: Arc<T>,
}

pub(crate) trait Service: Send + Sync {
    /// The thread's main loop. It must return soon after `should_stop` returns true, and not
    /// before.
    fn serve(&self, should_stop: &dyn Fn() -> bool);
}

// SAFETY: Any thread may stop a kthread, and `T` is `Send` and `Sync`.
unsafe impl<T: Service> Send for Daemon<T> {}

/// # Safety
///
/// The caller is a kthread, and `shared` points to a `T` that lives until the thread is stopped.
unsafe extern "C" fn serve<T: Service>(shared: *mut c_void) -> c_int {
    // SAFETY: The caller is a kthread.
    let should_stop = || unsafe { bindings::storm_kthread_should_stop() };
    // SAFETY: By the safety requirements.
    unsafe { &*shared.cast::<T>() }.serve(&should_stop);
    while !should_stop() {
        sleep_ns(NSEC_PER_MSEC);
    }
    0
}

impl<T: Service> Daemon<T> {
    /// Starts the thread. The result must be dropped before the module's exit function returns.
    pub(crate) fn spawn(shared: Arc<T>) -> Result<Self> {
        let data = Arc::as_ptr(&shared).cast_mut().cast();
        // SAFETY: The result keeps `shared` until it has stopped the thread.
        let task = from_err_ptr(unsafe { bindings::storm_kthread_run(Some(serve::<T>), data) })?;
        // INVARIANT: Established above.
        Ok(Self {
            task,
            _shared: shared,
        })
    }
}

impl<T: Service> Drop for Daemon<T> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants, `task` is a kthread that has not been stopped. It has not
        // exited, because `serve` returns only after `kthread_stop()`.
        unsafe { bindings::storm_kthread_stop(self.task) };
    }
}
