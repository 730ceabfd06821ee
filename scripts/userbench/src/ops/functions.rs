// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the functions of `c/ops.c`, which is compiled into each tree's shared object.

use super::{
    fault::{self, Stop},
    Workload,
};
use crate::{loader::SharedObject, sys};
use std::{
    io::{Error, Result},
    mem::transmute,
    ops::Range,
    slice,
    sync::{atomic::AtomicU64, mpsc::channel},
    thread,
    time::Duration,
};

/// The number of copies of the code: one at each offset from the start of a cache line.
pub const PLACEMENTS: usize = 64;
/// `CONFIG_NR_CPUS` in `c/ops.config`.
const MOST_CPUS: usize = 512;
const ARCH_SET_GS: libc::c_int = 0x1001;

/// Room for a `struct folio`, on cache lines of its own.
#[repr(align(512))]
pub struct Folio(#[expect(dead_code, reason = "only the C reads it")] [AtomicU64; 64]);

impl Folio {
    pub fn new() -> Self {
        Self([const { AtomicU64::new(0) }; 64])
    }
}

type Loop = unsafe extern "C" fn(*const Folio, u64) -> u64;
type Loops = [Loop; Workload::ALL.len()];

/// One tree's object, ready to be timed.
///
/// # Invariants
///
/// The functions are those of `c/ops.c`, in an object that is never unloaded.
pub struct Object {
    placements: &'static [Loops],
    prepare: unsafe extern "C" fn(*const Folio, bool),
    count: unsafe extern "C" fn(*const Folio) -> i32,
    take_frees: unsafe extern "C" fn() -> u64,
    boot: Vec<unsafe extern "C" fn()>,
    /// The offset of each CPU's per-CPU variables.
    offsets: Vec<usize>,
    shared: SharedObject,
}

fn set_per_cpu_offset(offset: usize) {
    // SAFETY: Neither libc nor Rust uses GS on x86-64.
    let status = unsafe { libc::syscall(libc::SYS_arch_prctl, ARCH_SET_GS, offset) };
    assert_eq!(status, 0, "cannot set GS: {}", Error::last_os_error());
}

/// Reserves `bytes` of inaccessible addresses above `address`.
///
/// They must be above it because Linux refuses a negative offset in GS.
fn reserve_above(address: usize, bytes: usize) -> Result<usize> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    let access = libc::PROT_NONE;
    let starts = (address.next_multiple_of(1 << 21)..1 << 47).step_by(1 << 21);
    // SAFETY: With `MAP_FIXED_NOREPLACE` no other mapping is replaced.
    let map = |&start: &usize| unsafe { libc::mmap(start as _, bytes, access, flags, -1, 0) };
    let found = starts.take(1 << 16).find(|it| map(it) as usize == *it);
    found.ok_or_else(|| Error::other("no room for the per-CPU variables"))
}

/// Maps `size` zeroed bytes for each CPU's copy of the per-CPU variables at `start`.
///
/// A per-CPU variable that was not linked lies in `missing`, so each CPU's copy of it lies equally
/// far beyond that CPU's area. Those addresses are reserved too, so that an access faults and its
/// address identifies the variable.
fn cpu_areas(cpus: usize, start: usize, size: usize, missing: &Range<usize>) -> Result<Vec<usize>> {
    if start + size > missing.start {
        return Err(Error::other("the per-CPU variables are out of place"));
    }
    let stride = (missing.end - start).next_multiple_of(sys::page_size());
    let first = reserve_above(missing.end + sys::page_size(), cpus * stride)?;
    let open = |area: usize| {
        // SAFETY: These pages have just been reserved, and hold nothing.
        match unsafe { libc::mprotect(area as _, size, libc::PROT_READ | libc::PROT_WRITE) } {
            0 => Ok(area),
            _ => Err(Error::last_os_error()),
        }
    };
    (0..cpus).map(|cpu| open(first + cpu * stride)).collect()
}

impl Object {
    pub fn load(path: &str, cpus: usize) -> Result<Self> {
        if !(1..=MOST_CPUS).contains(&cpus) {
            return Err(Error::other(format!("at most {MOST_CPUS} threads")));
        }
        let shared = SharedObject::open(path)?;
        let symbol = |name| shared.symbol(name);
        macro_rules! function {
            ($address:expr, fn $($signature:tt)*) => {
                // SAFETY: The C defines it with this signature.
                unsafe { transmute::<usize, unsafe extern "C" fn $($signature)*>($address) }
            };
        }

        let missing = shared.missing();
        // SAFETY: These pages hold nothing, and a use of them is meant to fault.
        if unsafe { libc::mprotect(missing.start as _, missing.len(), libc::PROT_NONE) } != 0 {
            return Err(Error::last_os_error());
        }

        let ends = function!(symbol("storm_placements")?, fn(bool) -> *const Loops);
        // SAFETY: Between its ends the section holds one table for each copy, which none writes.
        let placements = unsafe {
            slice::from_raw_parts(ends(false), ends(true).offset_from(ends(false)) as usize)
        };
        for workload in 0..Workload::ALL.len() {
            let offsets = placements.iter().map(|it| it[workload] as usize % 64);
            let seen = offsets.fold(0, |seen, offset| seen | 1 << offset);
            if (placements.len(), seen) != (PLACEMENTS, u64::MAX) {
                return Err(Error::other("the code is not at every alignment"));
            }
        }

        let start = function!(symbol("storm_cpu_start")?, fn() -> usize);
        let size = function!(symbol("storm_cpu_size")?, fn() -> usize);
        let add_cpu = function!(symbol("storm_add_cpu")?, fn(usize) -> usize);
        // SAFETY: These functions only compute a value, and use no per-CPU variable.
        let (start, size) = unsafe { (start(), size()) };
        let areas = cpu_areas(cpus, start, size, &missing)?;
        // SAFETY: Each area is zeroed, of that size and never unmapped, and the C has room for
        // `MOST_CPUS`.
        let offsets = areas.into_iter().map(|area| unsafe { add_cpu(area) });

        let boot = shared.boot_functions().into_iter();
        Ok(Self {
            placements,
            prepare: function!(symbol("storm_prepare")?, fn(*const Folio, bool)),
            count: function!(symbol("storm_count")?, fn(*const Folio) -> i32),
            take_frees: function!(symbol("storm_take_frees")?, fn() -> u64),
            boot: boot.map(|address| function!(address, fn())).collect(),
            offsets: offsets.collect(),
            shared,
        })
    }

    /// Makes the calls that the patch adds to the boot, and describes each that faulted or hung.
    pub fn boot(&self) -> Vec<String> {
        let call = |&function: &unsafe extern "C" fn()| {
            let ((sender, running), offset) = (channel(), self.offsets[0]);
            thread::spawn(move || {
                set_per_cpu_offset(offset);
                // SAFETY: It takes no argument, and this thread is CPU 0 now.
                unsafe { function() };
                drop(sender);
            });
            fault::wait(&running, Duration::ZERO).map(|stop| self.describe(stop))
        };
        self.boot.iter().filter_map(call).collect()
    }

    /// Describes `stop` as JSON: the number of the missing symbol that the code used, or else
    /// "hang" or "fault".
    pub fn describe(&self, stop: Stop) -> String {
        let Stop::Fault(address) = stop else {
            return r#""hang""#.into();
        };
        match self.shared.missing_symbol(address, &self.offsets) {
            Some(number) => number.to_string(),
            None => r#""fault""#.into(),
        }
    }

    /// Runs `work` with this thread acting as `cpu`. No other thread may use that CPU meanwhile.
    pub fn as_cpu<T>(&self, cpu: usize, work: impl FnOnce(&Cpu<'_>) -> T) -> T {
        set_per_cpu_offset(self.offsets[cpu]);
        work(&Cpu(self, std::ptr::null()))
    }
}

/// Proof that the current thread is set up as one of an object's CPUs.
///
/// # Invariants
///
/// GS holds one of the object's offsets. The pointer keeps this value on its thread.
pub struct Cpu<'a>(&'a Object, #[expect(dead_code)] *const ());

impl Cpu<'_> {
    /// Gives `folio` one reference, or freezes it.
    pub fn prepare(&self, folio: &Folio, frozen: bool) {
        // SAFETY: By the invariants, and `folio` is large enough and may be written.
        unsafe { (self.0.prepare)(folio, frozen) }
    }

    pub fn count(&self, folio: &Folio) -> i32 {
        // SAFETY: As in `prepare`.
        unsafe { (self.0.count)(folio) }
    }

    /// Returns the number of pages that this CPU has freed since the last call.
    pub fn take_frees(&self) -> u64 {
        // SAFETY: By the invariants.
        unsafe { (self.0.take_frees)() }
    }

    /// Does `n` operations, and returns how many had the wrong result.
    pub fn run(&self, workload: Workload, placement: usize, folio: &Folio, n: u64) -> u64 {
        // SAFETY: As in `prepare`.
        unsafe { self.0.placements[placement][workload as usize](folio, n) }
    }
}
