// SPDX-License-Identifier: GPL-2.0

//! Seals, which depend on a folio's exact count, and secret memory.

use super::{in_child, step, Step};
use crate::{
    mapping::{Mapping, HUGE},
    memory::{Kind, Kind::*, FIRST},
    sys,
};
use std::{fs::File, io::Result};

const KINDS: &[Kind] = &[Tmpfs, HugeTmpfs, SharedHugetlb];
const SECRETMEM: &str = "/sys/module/secretmem";

pub const STEPS: &[Step] = &[
    step("seal against writes", KINDS, seal),
    step("refuse to seal a page in a pipe", KINDS, seal_busy),
    step("keep secret memory", &[Anon], secret).needing(&[SECRETMEM]),
];

fn filled(file: &File, kind: Kind) -> Result<Mapping> {
    file.set_len(kind.size() as u64)?;
    let mapping = Mapping::new(kind.size(), HUGE, libc::MAP_SHARED, Some(file))?;
    if kind == HugeTmpfs {
        mapping.advise(libc::MADV_HUGEPAGE)?;
    }
    mapping.fill(FIRST);
    Ok(mapping)
}

/// Returns whether a write seal could be added. `hold` may first take references to the pages.
fn seals(kind: Kind, hold: impl FnOnce(&Mapping) -> Result<()>) -> Result<bool> {
    let huge = if kind == SharedHugetlb {
        libc::MFD_HUGETLB
    } else {
        0
    };
    let file = sys::new_file(
        libc::SYS_memfd_create,
        (libc::MFD_ALLOW_SEALING | huge) as usize,
    )?;
    hold(&filled(&file, kind)?)?;
    let request = [libc::F_ADD_SEALS as usize, libc::F_SEAL_WRITE as usize];
    let sealed = sys::on_file(libc::SYS_fcntl, &file, &request).is_ok();
    let copy = Mapping::private(kind.size())?;
    copy.transfer(libc::SYS_pread64, &file, 0..copy.length, 0)?;
    copy.verify(FIRST).map(|()| sealed)
}

fn seal(kind: Kind) -> Result<bool> {
    seals(kind, |_| Ok(()))
}

fn seal_busy(kind: Kind) -> Result<bool> {
    let (_from, to) = sys::pipe()?;
    Ok(!seals(kind, |mapping| {
        mapping.vmsplice(&to, 3..4).map(drop)
    })?)
}

fn secret(kind: Kind) -> Result<bool> {
    let (file, (_from, to)) = (sys::new_file(libc::SYS_memfd_secret, 0)?, sys::pipe()?);
    let mapping = filled(&file, kind)?;
    in_child(|| mapping.verify(FIRST).map(|()| true))?;
    // GUP must refuse it, after its fast path has taken a reference.
    Ok(mapping.vmsplice(&to, 0..4).is_err())
}
