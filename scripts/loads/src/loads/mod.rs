// SPDX-License-Identifier: GPL-2.0

//! The loads. `scripts/folio_storm/loads/table.py` describes each, and says what it needs.

mod failure;
mod files;
mod fork;
mod gup;
mod hugetlb;
mod ksm;
mod limit;
mod memfd;
mod migration;
mod reclaim;
mod thp;
mod userfaultfd;

use crate::{
    memory::Kind,
    sys::{self, End},
};
use std::io::{Error, ErrorKind, Result};

pub struct Step {
    /// The operation that the kernel must do. Reports print it as "{work}, for {kind}".
    pub work: &'static str,
    pub kinds: &'static [Kind],
    /// The step is skipped unless all these files exist.
    pub needs: &'static [&'static str],
    /// Returns whether the work was done.
    pub run: fn(Kind) -> Result<bool>,
}

const fn step(work: &'static str, kinds: &'static [Kind], run: fn(Kind) -> Result<bool>) -> Step {
    Step {
        work,
        kinds,
        needs: &[],
        run,
    }
}

impl Step {
    const fn needing(self, needs: &'static [&'static str]) -> Self {
        Self { needs, ..self }
    }
}

pub fn steps(load: &str) -> Option<&'static [Step]> {
    Some(match load {
        "fork" => fork::STEPS,
        "tmpfs" => files::TMPFS,
        "disk" => files::DISK,
        "gup" => gup::STEPS,
        "swap" => reclaim::SWAP,
        "reclaim" => reclaim::STEPS,
        "memcg" => limit::STEPS,
        "split" => thp::SPLIT,
        "collapse" => thp::COLLAPSE,
        "compaction" => migration::COMPACTION,
        "migration" => migration::STEPS,
        "ksm" => ksm::STEPS,
        "userfaultfd" => userfaultfd::STEPS,
        "hugetlb" => hugetlb::STEPS,
        "memfd" => memfd::STEPS,
        "soft_offline" => failure::STEPS,
        "hotplug" => migration::HOTPLUG,
        // This load only sets the guest up, for the selftests and stress-ng.
        "none" => &[],
        _ => return None,
    })
}

/// Runs `work` in a child process, and returns its result.
fn in_child(work: impl FnOnce() -> Result<bool>) -> Result<bool> {
    const WRONG_DATA: u8 = 2;

    let child = sys::fork(|| match work() {
        Ok(done) => u8::from(!done),
        Err(error) if error.kind() == ErrorKind::InvalidData => WRONG_DATA,
        Err(_) => u8::MAX,
    })?;
    match child.wait()? {
        End::Exited(status @ (0 | 1)) => Ok(status == 0),
        End::Exited(WRONG_DATA) => Err(Error::new(
            ErrorKind::InvalidData,
            "a child process saw the data",
        )),
        _ => Err(Error::other("a child process failed")),
    }
}
