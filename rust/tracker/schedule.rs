// SPDX-License-Identifier: GPL-2.0

//! The settings that decide when the tracker takes a spurious reference or adds a delay.

use crate::sys::{irq::Word, trace::Symbol};
use core::ops::Range;
use kernel::sync::{atomic::Atomic, SetOnce};

/// The most functions that marked code may have been inlined into.
const MARKED_FUNCTIONS: usize = 128;

/// When to take spurious references, and when to delay. The path of an event only reads this.
pub(super) struct Schedule {
    pub(super) every: Word,
    pub(super) marked: Word,
    pub(super) delay_us: Word,
    pub(super) seed: Atomic<u64>,
    /// Above zero while a scan or a storm needs counts that nobody has tampered with.
    pub(super) pauses: Word,
    /// The functions in which a mark has been hit.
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
