// SPDX-License-Identifier: GPL-2.0

//! Soft offline and memory failure. Each step unpoisons its page afterwards.

use super::{step, Step};
use crate::{
    machine,
    mapping::PAGE,
    memory::{Kind, Kind::*, Memory, FIRST, HUGETLB},
    sys,
};
use std::{
    io::{Error, Result},
    os::unix::fs::FileExt,
};

const SOFT_OFFLINE: &str = "/sys/devices/system/memory/soft_offline_page";
const CORRUPT: &str = "/sys/kernel/debug/hwpoison/corrupt-pfn";
const UNPOISON: &str = "/sys/kernel/debug/hwpoison/unpoison-pfn";
const NEEDS: &[&str] = &[SOFT_OFFLINE, UNPOISON];
const KINDS: &[Kind] = &[Anon, Thp, Tmpfs, HugeTmpfs, Ext2, Hugetlb];

pub const STEPS: &[Step] = &[
    step("soft offline", KINDS, soft_offline).needing(NEEDS),
    step(
        "refuse to soft offline a page in a pipe",
        &[Anon, Thp],
        busy,
    )
    .needing(NEEDS),
    step(
        "soft offline what is cached and not mapped",
        &[Ext2],
        unmapped,
    )
    .needing(NEEDS),
    step("recover from a failure in a clean page", &[Ext2], clean).needing(NEEDS),
    step(
        "poison a page in use",
        &[Anon, Thp, Tmpfs, Hugetlb, SharedHugetlb],
        dirty,
    )
    .needing(NEEDS),
    step("poison a free page", &[Thp, Hugetlb], free).needing(NEEDS),
];

/// Returns whether `work` poisoned the page, and the page could then be unpoisoned. Unpoisoning
/// works only if memory failure has kept exactly one reference.
fn poisons(pfn: u64, work: impl FnOnce() -> Result<()>) -> Result<bool> {
    let poisoned = || machine::number("/proc/meminfo", "HardwareCorrupted");
    let before = poisoned()?;
    let worked = work();
    let during = poisoned();
    machine::drain_batches();
    let undone = machine::set(UNPOISON, pfn);
    worked.and(undone)?;
    Ok(during? > before && poisoned()? == before)
}

fn soft_offline(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.sync()?;
    let pfn = memory.pfns()?[0];
    let advise = || memory.advise_pages(libc::MADV_SOFT_OFFLINE, 0..1);
    let poisoned = poisons(pfn, advise)?;
    memory.verify(FIRST)?;
    Ok(poisoned && memory.pfns()?[0] != pfn)
}

fn busy(kind: Kind) -> Result<bool> {
    let (memory, (_from, to)) = (Memory::new(kind)?, sys::pipe()?);
    memory.vmsplice(&to, 0..1)?;
    let refused = memory.advise_pages(libc::MADV_SOFT_OFFLINE, 0..1).is_err();
    memory.verify(FIRST).map(|()| refused)
}

/// Writes the memory back to its disk, and returns the PFN of its first page, which is now clean.
fn clean_page(memory: &Memory) -> Result<u64> {
    memory.sync()?;
    Ok(memory.pfns()?[0])
}

fn unmapped(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let pfn = clean_page(&memory)?;
    memory.advise(libc::MADV_DONTNEED)?;
    let poisoned = poisons(pfn, || machine::set(SOFT_OFFLINE, pfn * PAGE as u64))?;
    memory.verify(FIRST).map(|()| poisoned)
}

fn clean(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let pfn = clean_page(&memory)?;
    let poisoned = poisons(pfn, || memory.advise_pages(libc::MADV_HWPOISON, 0..1))?;
    memory.verify(FIRST).map(|()| poisoned)
}

fn dirty(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let pfn = memory.pfns()?[0];
    poisons(pfn, move || {
        machine::drain_batches();
        // The first injection returns an error if the page cannot be taken from its user, but it
        // still poisons the page. The second, and every access to the lost data, must leave the
        // refcount unchanged.
        for _ in 0..2 {
            let _ = machine::set(CORRUPT, pfn);
        }
        let _ = machine::set(SOFT_OFFLINE, pfn * PAGE as u64);
        let mut is_lost = memory.advise_pages(libc::MADV_POPULATE_READ, 0..1).is_err();
        if let Ok(file) = memory.file() {
            is_lost &= file.read_at(&mut [0], 0).is_err() && file.write_at(&[0], 0).is_err();
        }
        if !HUGETLB.contains(&kind) {
            memory.verify_pages(FIRST, memory.pages().skip(1))?;
        }
        is_lost
            .then_some(())
            .ok_or(Error::other("the lost data could still be reached"))
    })
}

/// Poisons a page in the middle of a huge page that was just freed, so that it is not yet reused.
fn free(kind: Kind) -> Result<bool> {
    // With a fixed pool, a freed hugetlb folio stays in the pool and not in the page allocator.
    let pool = |pages| drop(machine::set(super::hugetlb::POOL, pages));
    let mut all = true;
    for (file, unit) in [(SOFT_OFFLINE, PAGE as u64), (CORRUPT, 1)] {
        pool(u32::from(kind == Hugetlb));
        let pfn = Memory::new(kind)?.pfns()?[300];
        machine::drain_batches();
        all &= poisons(pfn, || machine::set(file, pfn * unit))?;
        pool(0);
    }
    Ok(all)
}
