// SPDX-License-Identifier: GPL-2.0

//! Where and when the current thread runs.

use crate::bindings;
use kernel::{
    cpu::{nr_cpu_ids, CpuId},
    time::{delay::fsleep, Delta},
};

pub(crate) const NSEC_PER_USEC: u64 = 1_000;
pub(crate) const NSEC_PER_MSEC: u64 = 1_000_000;

pub(crate) fn is_online(cpu: u32) -> bool {
    // SAFETY: `cpu` is below `nr_cpu_ids`.
    cpu < nr_cpu_ids() && unsafe { bindings::storm_cpu_online(cpu) }
}

/// The CPUs that are online now; hotplug may change that at any time.
pub(crate) fn online() -> impl Iterator<Item = u32> {
    (0..nr_cpu_ids()).filter(|&cpu| is_online(cpu))
}

pub(crate) fn current() -> u32 {
    CpuId::current().as_u32()
}

/// Moves the current thread to `cpu` and keeps it there, unless `cpu` is offline. May sleep.
pub(crate) fn pin_to(cpu: u32) {
    if is_online(cpu) {
        // SAFETY: `cpu` is below `nr_cpu_ids`. If it has gone offline since, the call just fails.
        unsafe { bindings::storm_pin_to(cpu) };
    }
}

pub(crate) fn set_lowest_priority() {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_set_lowest_priority() }
}

/// May sleep.
pub(crate) fn cond_resched() {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_cond_resched() }
}

/// May sleep. It promises no progress; a storm only wants another interleaving.
pub(crate) fn yield_now() {
    // SAFETY: No preconditions.
    unsafe { kernel::bindings::yield_() }
}

/// `smp_rmb()`, whose Rust name differs between kernel versions.
#[inline(always)]
pub(crate) fn read_barrier() {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_smp_rmb() }
}

pub(crate) fn sleep_ns(ns: u64) {
    fsleep(Delta::from_nanos(ns as i64));
}

/// Spins, so it may be called in any context.
pub(crate) fn delay_us(microseconds: u32) {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_udelay(microseconds) }
}

/// The name of the current task, padded with NUL bytes.
pub(crate) fn task_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: `name` is valid for writes of that many bytes.
    unsafe { bindings::storm_task_name(name.as_mut_ptr().cast(), name.len()) };
    name
}

/// As [`now_ns`], but it may be called in an NMI, and may step back a little.
pub(crate) fn fast_now_ns() -> u64 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_fast_now_ns() }
}

/// Monotonic time.
pub(crate) fn now_ns() -> u64 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_now_ns() }
}

/// A fine clock of unspecified rate.
#[inline(always)]
pub(crate) fn ticks() -> u64 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_ticks() }
}
