// SPDX-License-Identifier: GPL-2.0

//! CPUs, scheduling and clocks.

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

/// Returns the CPUs that are online now. CPU hotplug may change them at any time.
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

/// Calls `cond_resched()`. May sleep.
pub(crate) fn cond_resched() {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_cond_resched() }
}

/// Calls `yield()`, which may sleep. It guarantees no progress to other threads, but a storm only
/// wants a different interleaving.
pub(crate) fn yield_now() {
    // SAFETY: No preconditions.
    unsafe { kernel::bindings::yield_() }
}

/// Calls `smp_rmb()`, whose name in the kernel crate differs between kernel versions.
#[inline(always)]
pub(crate) fn read_barrier() {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_smp_rmb() }
}

pub(crate) fn sleep_ns(ns: u64) {
    fsleep(Delta::from_nanos(ns as i64));
}

/// Busy-waits. It may be called in any context.
pub(crate) fn delay_us(microseconds: u32) {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_udelay(microseconds) }
}

/// Returns the name of the current task, padded with NUL bytes.
pub(crate) fn task_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: `name` is valid for writes of that many bytes.
    unsafe { bindings::storm_task_name(name.as_mut_ptr().cast(), name.len()) };
    name
}

/// Returns the time as [`now_ns`] does. It may be called in an NMI, but may step back a little.
pub(crate) fn fast_now_ns() -> u64 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_fast_now_ns() }
}

/// Returns the monotonic time.
pub(crate) fn now_ns() -> u64 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_now_ns() }
}

/// Reads a high-resolution clock whose rate is unspecified.
#[inline(always)]
pub(crate) fn ticks() -> u64 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_ticks() }
}
