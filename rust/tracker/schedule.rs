// SPDX-License-Identifier: GPL-2.0

//! The settings that decide when the tracker takes a spurious reference or adds a delay.

use crate::sys::{irq::Word, trace::Symbol};
use core::ops::Range;
use kernel::sync::{atomic::Atomic, SetOnce};

/// The limit on the number of functions that contain marks, inlined or not.
const MARKED_FUNCTIONS: usize = 128;

/// The settings of spurious references and delays. Events read them, and do not write them.
pub(super) struct Schedule {
    pub(super) every: Word,
    pub(super) marked: Word,
    pub(super) delay_us: Word,
    pub(super) seed: Atomic<u64>,
    /// The number of scans and storms in progress. They need counts without spurious references.
    pub(super) pauses: Word,
    /// The address ranges of the functions in which a mark has been hit.
    functions: [SetOnce<Range<usize>>; MARKED_FUNCTIONS],
}

impl Schedule {
    pub(super) fn new() -> Self {
        Self {
            every: Word::default(),
            marked: Word::default(),
            delay_us: Word::default(),
            seed: Atomic::new(0),
            pauses: Word::default(),
            functions: core::array::from_fn(|_| SetOnce::new()),
        }
    }

    #[inline(always)]
    pub(super) fn is_on(&self) -> bool {
        self.every.get() | self.marked.get() != 0
    }

    pub(super) fn is_marked(&self, frame: usize) -> bool {
        let mut functions = self.functions.iter().map_while(SetOnce::as_ref);
        functions.any(|it| it.contains(&frame))
    }

    #[cold]
    pub(super) fn add_function(&self, frame: usize) {
        if let Some(extent) = Symbol::of(frame).extent() {
            let _ = self.functions.iter().any(|it| it.populate(extent.clone()));
        }
    }
}
