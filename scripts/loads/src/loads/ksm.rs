// SPDX-License-Identifier: GPL-2.0

//! The load for KSM, which merges identical pages.

use super::{migration, reclaim::push_out, step, Step};
use crate::{
    machine,
    mapping::{expect, stamp},
    memory::{Kind, Kind::*, Memory},
};
use std::{io::Result, thread, time::Duration};

const KSM: &str = "/sys/kernel/mm/ksm";

pub const STEPS: &[Step] = &[
    step("merge, and copy on write", &[Anon, Mthp], merge_and_write),
    step("merge, and swap", &[Anon], merge_and_swap).needing(&["/proc/swaps"]),
    step("merge, and migrate", &[Anon], merge_and_migrate).needing(migration::TWO_NODES),
];

/// Returns the content of a page. The first 16 pages are unique, and the rest share four contents.
fn content(page: usize) -> u64 {
    stamp(2, if page < 16 { page } else { 16 + page % 4 })
}

fn knob(name: &str, value: u32) -> Result<()> {
    machine::set(&format!("{KSM}/{name}"), value)
}

fn verify(memory: &Memory) -> Result<()> {
    let mut pages = memory.pages();
    pages.try_for_each(|it| expect(it, memory.read(it), content(it)))
}

/// Merges the memory, and does `work` with it. Afterwards nothing is left merged.
fn merged(kind: Kind, work: impl FnOnce(&Memory) -> Result<bool>) -> Result<bool> {
    let memory = Memory::new(kind)?;
    memory.pages().for_each(|it| memory.write(it, content(it)));
    memory.advise(libc::MADV_MERGEABLE)?;
    let scans = || machine::number(&format!("{KSM}/full_scans"), "");
    let first = scans()?;
    // With this limit one content needs several KSM folios. The write fails while any exist.
    let _ = knob("max_page_sharing", 8);
    knob("pages_to_scan", 256)
        .and(knob("sleep_millisecs", 1))
        .and(knob("run", 1))?;
    // The first scan takes checksums, the second merges, and later ones make up for busy pages.
    while scans()? < first + 5 {
        thread::sleep(Duration::from_millis(5));
    }
    knob("run", 0)?;
    let mut frames = memory.pfns()?;
    frames.sort_unstable();
    frames.dedup();
    let done = verify(&memory).and_then(|()| work(&memory));
    knob("run", 2).and(knob("run", 0))?;
    Ok(done? && 2 * frames.len() < memory.pages().len())
}

fn merge_and_write(kind: Kind) -> Result<bool> {
    merged(kind, |memory| {
        memory.advise_pages(libc::MADV_UNMERGEABLE, memory.part())?;
        verify(memory)?;
        memory.fill(3);
        memory.verify(3).map(|()| true)
    })
}

fn merge_and_swap(kind: Kind) -> Result<bool> {
    merged(kind, |memory| {
        // MADV_PAGEOUT passes over shared folios, so the cgroup is asked too.
        push_out(memory)?;
        machine::reclaim("4M");
        verify(memory).map(|()| true)
    })
}

fn merge_and_migrate(kind: Kind) -> Result<bool> {
    merged(kind, |memory| {
        Ok(migration::migrate_to_other_node(memory)? && verify(memory).map(|()| true)?)
    })
}
