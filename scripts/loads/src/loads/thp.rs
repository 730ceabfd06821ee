// SPDX-License-Identifier: GPL-2.0

//! Splitting large folios, and collapsing small ones.

use super::{in_child, step, Step};
use crate::{
    machine::{self, THP},
    mapping::{Mapping, HUGE},
    memory::{Kind, Kind::*, Memory, Scratch, FIRST},
    sys,
};
use std::{
    io::{Result, Write},
    os::unix::fs::MetadataExt,
    process,
};

const SPLIT_FILE: &str = "/sys/kernel/debug/split_huge_pages";
const ANON: &[Kind] = &[Mthp, Thp, PteMappedThp];
const LARGE: &[Kind] = &[Mthp, Thp, PteMappedThp, HugeTmpfs, Ext4];
const ADVICE: [i32; 3] = [libc::MADV_COLD, libc::MADV_FREE, libc::MADV_PAGEOUT];

pub const SPLIT: &[Step] = &[
    step("split on request", LARGE, on_request).needing(&[SPLIT_FILE]),
    step("split a file on request", &[HugeTmpfs, Ext4], file).needing(&[SPLIT_FILE]),
    step("split for advice on a part", ANON, for_advice),
    step("refuse to split a folio in a pipe", ANON, while_busy),
    step("split after a part was unmapped", &[Thp], deferred).needing(&[machine::CGROUP]),
    step("split everything on request", &[Thp], everything).needing(&[SPLIT_FILE]),
    step(
        "split what lies beyond the end of a file",
        &[HugeTmpfs],
        beyond_the_end,
    ),
];

pub const COLLAPSE: &[Step] = &[
    step("collapse", &[Anon, Tmpfs], collapse).needing(&[THP]),
    step(
        "collapse with holes and swap",
        &[Anon, Tmpfs],
        collapse_sparse,
    )
    .needing(&[THP]),
    step("collapse in a child", &[Anon], collapse_shared).needing(&[THP]),
    step(
        "refuse to collapse a page in a pipe",
        &[Anon, Tmpfs],
        collapse_busy,
    )
    .needing(&[THP]),
];

/// Returns whether the folio of the first page was large before `work`, and is small after it.
fn splits(memory: &Memory, work: impl FnOnce() -> Result<()>) -> Result<bool> {
    let was_large = memory.is_large(0)?;
    machine::drain_batches();
    work()?;
    Ok(was_large && !memory.is_large(0)?)
}

fn on_request(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.sync()?;
    let range = format!(
        "{},{:#x},{:#x}",
        process::id(),
        memory.address,
        memory.at(16)
    );
    // The first request leaves folios of order 2, and the second splits those.
    let split = splits(&memory, || {
        machine::set(SPLIT_FILE, format!("{range},2"))?;
        memory.verify(FIRST)?;
        machine::set(SPLIT_FILE, format!("{range},0"))
    })?;
    memory.verify(FIRST).map(|()| split)
}

fn file(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.sync()?;
    let split = splits(&memory, || {
        machine::set(SPLIT_FILE, format!("{},0x0,0x20", memory.path()))
    })?;
    memory.verify(FIRST).map(|()| split)
}

/// Checks the data outside [`Memory::part()`], which `MADV_FREE` may have discarded.
fn verify_around(memory: &Memory) -> Result<()> {
    memory.verify_pages(
        FIRST,
        memory.pages().filter(|it| !memory.part().contains(it)),
    )
}

fn for_advice(kind: Kind) -> Result<bool> {
    ADVICE.iter().try_fold(true, |all, &advice| {
        let memory = Memory::new(kind)?;
        let split = splits(&memory, || memory.advise_pages(advice, memory.part()))?;
        verify_around(&memory).map(|()| all && split)
    })
}

fn while_busy(kind: Kind) -> Result<bool> {
    ADVICE.iter().try_fold(true, |all, &advice| {
        let (memory, (_from, to)) = (Memory::new(kind)?, sys::pipe()?);
        memory.vmsplice(&to, 0..1)?;
        machine::drain_batches();
        memory.advise_pages(advice, memory.part())?;
        verify_around(&memory)?;
        Ok(all && memory.is_large(0)?)
    })
}

fn deferred(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.advise_pages(libc::MADV_DONTNEED, memory.part())?;
    let split = splits(&memory, || {
        machine::reclaim("8M");
        Ok(())
    })?;
    verify_around(&memory).map(|()| split)
}

fn beyond_the_end(kind: Kind) -> Result<bool> {
    let mut scratch = Scratch::new(kind)?;
    scratch.file.write_all(&[1; 100])?;
    let before = scratch.file.metadata()?.blocks();
    machine::drain_batches();
    machine::shrink()?;
    Ok(scratch.file.metadata()?.blocks() < before)
}

/// Asks debugfs to split every huge page, which runs a real PFN walker.
fn everything(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let split = splits(&memory, || machine::set(SPLIT_FILE, 1))?;
    memory.verify(FIRST).map(|()| split)
}

/// Returns a huge page's worth of small folios, and any file that they are in.
fn small_folios(kind: Kind) -> Result<(Mapping, Option<Scratch>)> {
    let scratch = (kind != Anon).then(|| Scratch::new(kind)).transpose()?;
    let mapping = match &scratch {
        Some(it) => {
            it.file.set_len(HUGE as u64)?;
            Mapping::new(HUGE, HUGE, libc::MAP_SHARED, Some(&it.file))?
        }
        None => Mapping::private(HUGE)?,
    };
    mapping.fill(FIRST);
    Ok((mapping, scratch))
}

fn collapses(mapping: &Mapping) -> Result<bool> {
    machine::drain_batches();
    Ok(mapping.advise(libc::MADV_COLLAPSE).is_ok() && mapping.is_large(0)?)
}

fn collapse(kind: Kind) -> Result<bool> {
    let (mapping, _file) = small_folios(kind)?;
    let collapsed = collapses(&mapping)?;
    // A huge folio that is mapped by PTEs only needs its page table replaced.
    for access in [libc::PROT_READ, libc::PROT_READ | libc::PROT_WRITE] {
        mapping.apply(libc::SYS_mprotect, 0..1, &[access as usize])?;
        mapping.verify(FIRST)?;
    }
    let again = collapses(&mapping)?;
    mapping.verify(FIRST).map(|()| collapsed && again)
}

fn collapse_sparse(kind: Kind) -> Result<bool> {
    let (mapping, _file) = small_folios(kind)?;
    let advice = if kind == Anon {
        libc::MADV_DONTNEED
    } else {
        libc::MADV_REMOVE
    };
    mapping.advise_pages(advice, 400..500)?;
    mapping.read(410);
    machine::drain_batches();
    mapping.advise_pages(libc::MADV_PAGEOUT, 8..24)?;
    let collapsed = collapses(&mapping)?;
    mapping.verify_pages(FIRST, 0..400).map(|()| collapsed)
}

fn collapse_shared(kind: Kind) -> Result<bool> {
    let (mapping, _file) = small_folios(kind)?;
    let collapsed = in_child(|| Ok(collapses(&mapping)? && mapping.verify(FIRST).map(|()| true)?))?;
    mapping.verify(FIRST).map(|()| collapsed)
}

fn collapse_busy(kind: Kind) -> Result<bool> {
    let ((mapping, _file), (_from, to)) = (small_folios(kind)?, sys::pipe()?);
    mapping.vmsplice(&to, 100..101)?;
    let collapsed = collapses(&mapping)?;
    mapping.verify(FIRST).map(|()| !collapsed)
}
