// SPDX-License-Identifier: GPL-2.0

//! The error paths on which a new folio cannot be charged to its cgroup, and has to be put.

use super::{in_child, reclaim::push_out, step, userfaultfd, Step};
use crate::{
    machine::{self, NO_MEMORY},
    mapping::{Mapping, HUGE, PAGE},
    memory::{Kind, Kind::*, Memory, FIRST},
    sys,
};
use std::{
    fs::File,
    io::{Result, Write},
};

const NEEDS: &[&str] = &[NO_MEMORY];
const SOME: &[Kind] = &[Anon, Mthp, Thp, Tmpfs, HugeTmpfs, Ext2, Ext4];

pub const STEPS: &[Step] = &[
    step("refuse a fault beyond a limit", SOME, fault).needing(NEEDS),
    step(
        "refuse a read and a write beyond a limit",
        &[Ext2, Ext4],
        read_and_write,
    )
    .needing(NEEDS),
    step("refuse a copy on write beyond a limit", &[Tmpfs], copy).needing(NEEDS),
    step("refuse a collapse beyond a limit", &[Anon], collapse).needing(&[NO_MEMORY, machine::THP]),
    step(
        "refuse userfaultfd's copy beyond a limit",
        &[Anon, Tmpfs],
        monitor,
    )
    .needing(&[NO_MEMORY, userfaultfd::KNOB]),
];

/// Returns whether the closure that `prepare` returns fails in a cgroup with a memory limit of 0.
///
/// Both closures run in a child, which exits inside that cgroup because leaving would take memory.
fn is_refused<W: Fn() -> Result<()>>(prepare: impl FnOnce() -> Result<W>) -> Result<bool> {
    in_child(|| {
        // A fault on the child's own stack or heap could never be served.
        // SAFETY: The call takes a number, and changes no data.
        unsafe { sys::call(libc::SYS_mlockall, &[libc::MCL_CURRENT as usize]) }?;
        let work = prepare()?;
        // With nobody for the OOM killer to kill, the charge just fails.
        machine::set("/proc/self/oom_score_adj", -1000)?;
        // Writing 0 moves the writer itself into the cgroup.
        let mut members = File::create(format!("{NO_MEMORY}/cgroup.procs"))?;
        members.write_all(b"0")?;
        sys::exit(u8::from(work().is_ok()))
    })
}

/// Returns empty memory whose page table exists already, so that the folio's charge is what fails.
fn empty(kind: Kind) -> Result<Memory> {
    let memory = Memory::empty(kind)?;
    if kind != Thp {
        memory.write(memory.pages().end - 1, 0);
    }
    if let Ok(file) = memory.file() {
        file.set_len(0).and(file.set_len(memory.length as u64))?;
    }
    Ok(memory)
}

/// Returns a file with data. Children do not inherit its mapping, so `mlockall()` leaves it alone.
fn hidden_file(kind: Kind) -> Result<Memory> {
    let memory = Memory::new(kind)?;
    memory.advise(libc::MADV_DONTFORK).map(|()| memory)
}

fn write_fault(mapping: &Mapping) -> Result<()> {
    mapping.advise_pages(libc::MADV_POPULATE_WRITE, 0..1)
}

fn fault(kind: Kind) -> Result<bool> {
    is_refused(|| empty(kind).map(|memory| move || write_fault(&memory)))
}

fn read_and_write(kind: Kind) -> Result<bool> {
    let (memory, buffer) = (hidden_file(kind)?, Mapping::private(PAGE)?);
    let (file, buffer) = (memory.file()?, &buffer);
    buffer.fill(FIRST);
    push_out(&memory)?;
    let refuses = |call| is_refused(|| Ok(move || buffer.transfer(call, file, 0..PAGE, 0)));
    let refused = refuses(libc::SYS_pread64)? & refuses(libc::SYS_pwrite64)?;
    memory.verify(FIRST).map(|()| refused)
}

fn copy(kind: Kind) -> Result<bool> {
    let shared = hidden_file(kind)?;
    let refused = is_refused(|| {
        let private = shared.alias(libc::MAP_PRIVATE)?;
        private.write(1, 0);
        Ok(move || write_fault(&private))
    })?;
    shared.verify(FIRST).map(|()| refused)
}

fn collapse(_: Kind) -> Result<bool> {
    is_refused(|| {
        let mapping = Mapping::private(HUGE)?;
        mapping.write(0, 1);
        Ok(move || mapping.advise(libc::MADV_COLLAPSE))
    })
}

fn monitor(kind: Kind) -> Result<bool> {
    is_refused(|| {
        let (target, source) = (empty(kind)?, Mapping::private(PAGE)?);
        let monitor = userfaultfd::register(&target, userfaultfd::MODE_MISSING)?;
        source.fill(2);
        Ok(move || userfaultfd::copy_pages(&monitor, &target, &source))
    })
}
