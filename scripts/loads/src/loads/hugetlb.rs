// SPDX-License-Identifier: GPL-2.0

//! hugetlb's own faults, page cache, page tables and pool.

use super::{fork, in_child, step, Step};
use crate::{
    machine,
    mapping::{expect, stamp, Mapping, HUGE, PAGE},
    memory::{Kind, Kind::*, Memory, Scratch, FIRST, HUGETLB},
    sys,
};
use std::{
    io::{Read, Result},
    thread,
    time::Duration,
};

pub const POOL: &str = "/proc/sys/vm/nr_hugepages";
/// The range that one PMD table maps. A table is shared only if both mappings cover all of it.
const TABLE: usize = 1 << 30;

pub const STEPS: &[Step] = &[
    step("copy on write after a fork", &[Hugetlb], fork::copy),
    step(
        "reuse on write once the child has gone",
        &[Hugetlb],
        fork::reuse,
    ),
    step(
        "copy on write in a private mapping",
        &[SharedHugetlb],
        fork::copy_from_file,
    ),
    step("read, allocate and punch", &[SharedHugetlb], file),
    step(
        "share a page table, and stop sharing it",
        &[SharedHugetlb],
        share,
    ),
    step("grow the pool, use it and shrink it", HUGETLB, pool),
    step(
        "take a folio from a child when the pool is empty",
        &[Hugetlb],
        exhausted,
    ),
    step(
        "free a page table that was shared",
        &[SharedHugetlb],
        free_table,
    ),
];

fn file(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.verify_file(FIRST)?;
    sys::on_file(libc::SYS_fallocate, memory.file()?, &[0, 0, 2 * HUGE])?;
    sys::punch(memory.file()?, 0, PAGE)?;
    sys::punch(memory.file()?, 0, HUGE)?;
    expect(1, memory.read(1), 0).map(|()| true)
}

fn whole_table(scratch: &Scratch) -> Result<Mapping> {
    let flags = libc::MAP_SHARED | libc::MAP_NORESERVE;
    Mapping::new(TABLE, TABLE, flags, Some(&scratch.file))
}

fn share(kind: Kind) -> Result<bool> {
    const SECOND: usize = HUGE / PAGE;

    let scratch = Scratch::new(kind)?;
    scratch.file.set_len(TABLE as u64)?;
    let map = || whole_table(&scratch);
    let first = map()?;
    first.write(0, stamp(2, 0));
    first.write(SECOND, stamp(2, SECOND));
    // The table is shared if a fault on one folio maps the other too.
    let shares = |mapping: &Mapping| -> Result<bool> {
        mapping.verify_pages(2, 0..1)?;
        Ok(mapping.pfns_of(SECOND..SECOND + 1)?[0] != 0)
    };
    let mut shared = in_child(|| shares(&map()?))?;
    for variant in 0..3 {
        let second = map()?;
        shared &= shares(&second)?;
        match variant {
            0 => second.apply(
                libc::SYS_mprotect,
                second.pages(),
                &[libc::PROT_READ as usize],
            )?,
            1 => second.apply(libc::SYS_munmap, 2 * SECOND..3 * SECOND, &[])?,
            _ => second.advise(libc::MADV_DONTNEED)?,
        }
        second.verify_pages(2, [0, SECOND].into_iter())?;
    }
    first
        .verify_pages(2, [0, SECOND].into_iter())
        .map(|()| shared)
}

/// Checks the number of page tables for a leak, since a table's refcount does not count sharers.
fn free_table(kind: Kind) -> Result<bool> {
    const ROUNDS: u64 = 12;

    let tables = || {
        // Tables are freed after a grace period, and are counted on each CPU.
        thread::sleep(Duration::from_millis(100));
        machine::set("/proc/sys/vm/stat_refresh", 1)?;
        machine::number("/proc/vmstat", "nr_page_table_pages")
    };
    let scratch = Scratch::new(kind)?;
    scratch.file.set_len(TABLE as u64)?;
    let before = tables()?;
    for _ in 0..ROUNDS {
        in_child(|| {
            let mappings = [whole_table(&scratch)?, whole_table(&scratch)?];
            mappings.iter().for_each(|it| it.write(0, 1));
            Ok(true)
        })?;
    }
    Ok(tables()? < before + ROUNDS / 2)
}

fn pool(kind: Kind) -> Result<bool> {
    machine::set(POOL, 3)?;
    let grown = machine::number(POOL, "")? == 3;
    let used = Memory::new(kind).and_then(|it| it.verify(FIRST));
    machine::set(POOL, 0)?;
    used?;
    Ok(grown && machine::number("/proc/meminfo", "HugePages_Total")? == 0)
}

/// Writes to a shared folio when no copy can be allocated, so the kernel unmaps it from the child.
fn exhausted(kind: Kind) -> Result<bool> {
    let (memory, (mut from, _to)) = (Memory::new(kind)?, sys::pipe()?);
    let before = memory.pfns()?;
    let _child = sys::fork(|| from.read(&mut [0]).map_or(1, |_| 0))?;
    machine::set(machine::SURPLUS, 0)?;
    memory.fill(2);
    while machine::set(machine::SURPLUS, machine::MOST_SURPLUS).is_err() {}
    memory.verify(2)?;
    Ok(!memory.has_moved(&before)?)
}
