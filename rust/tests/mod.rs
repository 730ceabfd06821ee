// SPDX-License-Identifier: GPL-2.0

//! KUnit suites. They run when the module is loaded, on a kernel with `CONFIG_KUNIT=y`.
//!
//! A failed `assert!` skips destructors, and an `assert!` on another thread does not fail the test.
//! So plain functions do the work and log what is wrong, and the tests assert on what those
//! functions return.

mod agreement;
mod boundaries;
mod concurrent;
mod family;
mod pagecache;
mod parsers;
mod planted;
mod races;
mod reporting;
mod spec;
mod tracker;
mod verdicts;

use crate::{
    plan::Refusal,
    protocol::{planted::Bug, Op},
    refcount::{Probed, ProtocolId},
    sys::{buffer::render, counters::Counters, folio::FolioCell},
};
use core::cell::Cell;
use kernel::{prelude::*, sync::atomic::Relaxed};

/// A test fixture that runs one protocol on a folio of its own.
struct Bench {
    protocol: ProtocolId,
    bug: Option<Bug>,
    cell: FolioCell,
    counters: Counters,
}

impl Bench {
    fn new(protocol: ProtocolId, bug: Option<Bug>) -> Result<Self> {
        Ok(Self {
            protocol,
            bug,
            cell: FolioCell::new(0)?,
            counters: Counters::new(),
        })
    }

    fn word(&self) -> u32 {
        self.cell.folio().word().load(Relaxed)
    }

    fn start(&self, word: u32) -> &Self {
        self.cell.folio().word().store(word, Relaxed);
        self
    }

    /// Applies `op` as `thread` would, calling `pause` with the number of each access.
    fn apply(&self, thread: usize, op: Op, pause: impl Fn(u32)) -> u32 {
        let accesses = Cell::new(0);
        let refcount = Probed {
            protocol: self.protocol.for_thread(thread),
            bug: self.bug,
            counters: &self.counters,
            pause: &|_| {
                accesses.set(accesses.get() + 1);
                pause(accesses.get());
            },
        };
        refcount.apply(self.cell.folio(), op)
    }

    /// Returns the result of `op`, and the raw `_refcount` afterwards.
    fn outcome(&self, op: Op) -> (u32, u32) {
        (self.apply(0, op, drop), self.word())
    }
}

/// Returns whether the refusal is `EINVAL`, with a message that starts with `message`.
fn says(refusal: Option<Refusal>, message: &str) -> bool {
    let Some(refusal) = refusal.filter(|refusal| refusal.errno == EINVAL) else {
        return false;
    };
    render(&refusal).is_ok_and(|text| text.starts_with(message.as_bytes()))
}

/// Returns every operation, with `n` as its number of references.
fn operations(n: u32) -> [Op; 9] {
    [
        Op::Count,
        Op::TryGet(n),
        Op::TryGetGuarded(n),
        Op::Get(n),
        Op::Put(n),
        Op::Dec(n),
        Op::Freeze(n),
        Op::Unfreeze(n),
        Op::Set(n),
    ]
}

/// The raw values on both sides of every boundary between a protocol's zones.
#[rustfmt::skip]
const BOUNDARIES: [u32; 22] = [
    0, 1, 2, 3,
    0x7fff_fffe, 0x7fff_ffff, 0x8000_0000, 0x8000_0001,
    0xbfff_fffd, 0xbfff_fffe, 0xbfff_ffff, 0xc000_0000, 0xc000_0001,
    0xcfff_ffff, 0xd000_0000, 0xd000_0001,
    0xdfff_fffe, 0xdfff_ffff, 0xe000_0000,
    0xffff_fffd, 0xffff_fffe, 0xffff_ffff,
];
