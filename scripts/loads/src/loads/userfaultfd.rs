// SPDX-License-Identifier: GPL-2.0

//! The ioctls with which a monitor fills in pages. `linux/userfaultfd.h` has the numbers.

use super::{reclaim::push_out, step, Step};
use crate::{
    machine,
    mapping::{expect, Mapping},
    memory::{Kind, Kind::*, Memory, FIRST},
    sys,
};
use std::{fs::File, io::Result};

pub const KNOB: &str = "/proc/sys/vm/unprivileged_userfaultfd";
const API: u32 = 0xc018_aa3f;
const REGISTER: u32 = 0xc020_aa00;
const COPY: u32 = 0xc028_aa03;
const ZEROPAGE: u32 = 0xc020_aa04;
const MOVE: u32 = 0xc028_aa05;
const CONTINUE: u32 = 0xc020_aa07;
pub const MODE_MISSING: usize = 1;
const MODE_MINOR: usize = 4;
/// With no monitor, a fault on a page that is still missing has to be an error.
const FEATURE_SIGBUS: usize = 1 << 7;

const TARGETS: &[Kind] = &[Anon, Tmpfs, Hugetlb, SharedHugetlb];
const MINOR: &[Kind] = &[Tmpfs, SharedHugetlb];

pub const STEPS: &[Step] = &[
    step("copy into missing pages", TARGETS, copy),
    step(
        "copy from pages that are not mapped",
        TARGETS,
        copy_unmapped,
    ),
    step("fill missing pages with zeroes", &[Anon, Tmpfs], zero),
    step("map what the page cache has", MINOR, minor).needing(&[machine::HUGETLBFS]),
    step("move pages", &[Anon, Mthp, Thp], move_pages),
    step("move swap entries", &[Anon], move_swapped).needing(&["/proc/swaps"]),
    step(
        "leave a missing page to the monitor",
        &[Anon, Thp, Tmpfs, Hugetlb],
        missing,
    ),
    step("leave a cached page to the monitor", MINOR, cached).needing(&[machine::HUGETLBFS]),
];

pub fn register(mapping: &Mapping, mode: usize) -> Result<File> {
    let monitor = sys::new_file(libc::SYS_userfaultfd, 0)?;
    sys::ioctl(&monitor, API, &mut [0xaa, FEATURE_SIGBUS, 0])?;
    sys::ioctl(
        &monitor,
        REGISTER,
        &mut [mapping.address, mapping.length, mode, 0],
    )?;
    Ok(monitor)
}

fn ask(monitor: &File, request: u32, target: &Mapping, source: Option<&Mapping>) -> Result<()> {
    let mut words = match source {
        Some(it) => [target.address, it.address, it.length, 0, 0],
        None => [target.address, target.length, 0, 0, 0],
    };
    sys::ioctl(monitor, request, &mut words).map(drop)
}

pub fn copy_pages(monitor: &File, target: &Mapping, source: &Mapping) -> Result<()> {
    ask(monitor, COPY, target, Some(source))
}

/// Returns whether a fault was refused, after the kernel had found or allocated a folio for it.
fn refuses_a_fault(mapping: &Mapping, mode: usize) -> Result<bool> {
    let _monitor = register(mapping, mode)?;
    Ok(mapping.advise(libc::MADV_POPULATE_WRITE).is_err())
}

fn missing(kind: Kind) -> Result<bool> {
    let memory = Memory::empty(kind)?;
    refuses_a_fault(&memory, MODE_MISSING)
}

fn cached(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    refuses_a_fault(&memory.alias(libc::MAP_SHARED)?, MODE_MINOR)
}

/// Fills `target` with `request`. Returns whether the same request is then refused, as it must be.
fn fill(request: u32, target: &Mapping, source: Option<&Mapping>, mode: usize) -> Result<bool> {
    let monitor = register(target, mode)?;
    let once = || ask(&monitor, request, target, source);
    once()?;
    Ok(once().is_err())
}

fn all_zero(mapping: &Mapping) -> Result<()> {
    mapping
        .pages()
        .try_for_each(|it| expect(it, mapping.read(it), 0))
}

fn copy(kind: Kind) -> Result<bool> {
    let (target, source) = (Memory::empty(kind)?, Mapping::private(kind.size())?);
    source.fill(2);
    let refused = fill(COPY, &target, Some(&source), MODE_MISSING)?;
    target.verify(2).map(|()| refused)
}

/// Copies from a source that faults, so the kernel drops its locks and retries with its new folio.
fn copy_unmapped(kind: Kind) -> Result<bool> {
    let (target, source) = (Memory::empty(kind)?, Mapping::private(kind.size())?);
    let monitor = register(&target, MODE_MISSING)?;
    let nowhere = Mapping::private(kind.size())?;
    nowhere.apply(
        libc::SYS_mprotect,
        nowhere.pages(),
        &[libc::PROT_NONE as usize],
    )?;
    let refused = copy_pages(&monitor, &target, &nowhere).is_err();
    copy_pages(&monitor, &target, &source)?;
    drop(monitor);
    all_zero(&target).map(|()| refused)
}

fn zero(kind: Kind) -> Result<bool> {
    let target = Memory::empty(kind)?;
    let refused = fill(ZEROPAGE, &target, None, MODE_MISSING)?;
    all_zero(&target).map(|()| refused)
}

fn minor(kind: Kind) -> Result<bool> {
    let memory = Memory::new(kind)?;
    let alias = memory.alias(libc::MAP_SHARED)?;
    let refused = fill(CONTINUE, &alias, None, MODE_MINOR)?;
    alias.verify(FIRST).map(|()| refused)
}

fn move_from(source: &Memory, kind: Kind) -> Result<bool> {
    let target = Memory::empty(kind)?;
    let refused = fill(MOVE, &target, Some(source), MODE_MISSING)?;
    target.verify(FIRST).and(all_zero(source)).map(|()| refused)
}

fn move_pages(kind: Kind) -> Result<bool> {
    let source = Memory::new(kind)?;
    machine::drain_batches();
    move_from(&source, kind)
}

fn move_swapped(kind: Kind) -> Result<bool> {
    let source = Memory::new(kind)?;
    let gone = push_out(&source)?;
    source.advise_pages(libc::MADV_WILLNEED, source.part())?;
    Ok(move_from(&source, kind)? && gone)
}
