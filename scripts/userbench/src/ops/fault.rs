// SPDX-License-Identifier: GPL-2.0

//! Detects code that faults or hangs, because it is broken or because it needs a real kernel.

use std::{
    io::{Error, Result},
    mem, ptr,
    sync::{
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

const POLL: Duration = Duration::from_millis(50);
/// How late a thread may be before it counts as hung.
const MAX_DELAY: Duration = Duration::from_secs(10);

static FAULTED: AtomicBool = AtomicBool::new(false);
static ADDRESS: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub enum Stop {
    Fault(usize),
    Hang,
}

/// Records the fault and parks the thread for good, because the tree's C cannot be unwound.
extern "C" fn park(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: With `SA_SIGINFO` the kernel passes a valid `info`.
    ADDRESS.store(unsafe { (*info).si_addr() } as usize, SeqCst);
    FAULTED.store(true, SeqCst);
    loop {
        // SAFETY: `pause` has no preconditions, and may be called in a handler.
        unsafe { libc::pause() };
    }
}

pub fn install() -> Result<()> {
    // SAFETY: All zeroes is a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { mem::zeroed() };
    action.sa_sigaction = park as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
    for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE] {
        // SAFETY: `park` has the signature that `SA_SIGINFO` asks for, and is async-signal-safe.
        if unsafe { libc::sigaction(signal, &action, ptr::null_mut()) } != 0 {
            return Err(Error::last_os_error());
        }
    }
    Ok(())
}

/// Waits until every sender of `running` is dropped, which should take about `expected`.
pub fn wait(running: &Receiver<()>, expected: Duration) -> Option<Stop> {
    let start = Instant::now();
    while running.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
        if FAULTED.swap(false, SeqCst) {
            return Some(Stop::Fault(ADDRESS.load(SeqCst)));
        }
        if start.elapsed() > 4 * expected + MAX_DELAY {
            return Some(Stop::Hang);
        }
    }
    None
}
