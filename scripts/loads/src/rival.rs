// SPDX-License-Identifier: GPL-2.0

//! A process that truncates, reclaims and reuses a load's folios while the load works on them.

use crate::{
    machine,
    mapping::{Mapping, HOLES, HUGE, PAGE},
    sys::{self, Child},
};
use std::{fs::File, io::Result, sync::atomic::Ordering::Relaxed, thread, time::Duration};

/// No load uses this salt, so a folio that was freed too early shows as wrong data.
const SALT: u8 = 0xff;

fn round(number: usize) -> Result<()> {
    for entry in machine::files() {
        if let Ok(file) = File::options().write(true).open(entry.path()) {
            let _ = sys::punch(&file, number % 16 * 8 * PAGE, HUGE >> (number % 8));
            let _ = sys::fadvise(&file, libc::POSIX_FADV_DONTNEED);
        }
    }
    machine::reclaim("512K");
    Mapping::private(32 * PAGE)?.fill(SALT);
    Ok(())
}

/// Starts the rival process, which runs until the returned [`Child`] is dropped.
pub fn start() -> Result<Child> {
    HOLES.store(true, Relaxed);
    sys::fork(|| {
        for number in 0.. {
            let _ = round(number);
            thread::sleep(Duration::from_millis(1));
        }
        0
    })
}
