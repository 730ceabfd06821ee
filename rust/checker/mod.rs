// SPDX-License-Identifier: GPL-2.0

//! What can go wrong, and the log of what did.

pub(crate) mod book;

use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        SetOnce,
    },
};

/// Defines an enum whose variants have names.
macro_rules! named {
    ($(#[$meta:meta])* $enum:ident { $($(#[$doc:meta])* $variant:ident $name:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $enum {
            $($(#[$doc])* $variant,)*
        }

        impl $enum {
            #[allow(dead_code)]
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}
pub(crate) use named;

named! {
    /// `Documentation/debugfs.rst` says what each means.
    Kind {
        UseAfterFree "use_after_free",
        DoubleFree "double_free",
        Leak "leak",
        LostReference "lost_reference",
        WrongDestructor "wrong_destructor",
        GetOnFrozen "get_on_frozen",
        FreezeWhileShared "freeze_while_shared",
        StalePayload "stale_payload",
        WrongFolio "wrong_folio",
        LostWakeup "lost_wakeup",
        Hang "hang",
        WriteToReadonly "write_to_readonly",
        BrokenExclusion "broken_exclusion",
        LimitOverflow "limit_overflow",
    }
}

named! {
    /// A defect that `Documentation/protocols.rst` describes.
    Defect {
        StolenZero "stolen_zero",
        Overflow "overflow",
        RawZero "raw_zero",
        ZeroIsDead "zero_is_dead",
        FailedGetWrites "failed_get_writes",
    }
}

named! {
    Verdict {
        Pass "pass",
        Fail "fail",
        Stopped "stopped",
        Inconclusive "inconclusive",
    }
}

/// What a checker saw.
#[derive(Clone, Copy)]
pub(crate) struct Finding {
    pub(crate) kind: Kind,
    pub(crate) detail: &'static str,
    /// The folio's index in the workload, and its raw word just afterwards.
    pub(crate) folio: Option<(usize, u32)>,
    /// What the books expected, and what was found.
    pub(crate) mismatch: Option<(u64, u64)>,
}

impl Finding {
    pub(crate) fn new(kind: Kind, detail: &'static str) -> Self {
        Self {
            kind,
            detail,
            folio: None,
            mismatch: None,
        }
    }

    pub(crate) fn on(self, folio: usize, word: u32) -> Self {
        Self {
            folio: Some((folio, word)),
            ..self
        }
    }

    pub(crate) fn expected(self, expected: u64, found: u64) -> Self {
        Self {
            mismatch: Some((expected, found)),
            ..self
        }
    }

    /// Compares the raw word of a live folio at rest with the references in the books.
    pub(crate) fn imbalance(books: u64, word: u32) -> Option<Self> {
        let finding = match word.wrapping_sub(books as u32) as i32 {
            0 => return None,
            1.. => Self::new(Kind::Leak, "the word has more references than the books"),
            _ => Self::new(
                Kind::LostReference,
                "the word has fewer references than the books",
            ),
        };
        Some(finding.expected(books, word.into()))
    }
}

/// A finding, with who made it and when.
pub(crate) struct Violation {
    pub(crate) finding: Finding,
    pub(crate) defect: Option<Defect>,
    /// The thread or actor; none when the books are closed.
    pub(crate) thread: Option<usize>,
    /// In a replay, the line of the race.
    pub(crate) line: Option<usize>,
    pub(crate) at_ns: u64,
}

/// Counts every violation and keeps the first few. Takes no lock, so interrupts may use it.
pub(crate) struct Log {
    /// New violations, then known ones: a flood of a known defect must not hide a new one.
    kept: KVec<SetOnce<Violation>>,
    totals: [Atomic<u64>; 2],
}

impl Log {
    const KEPT: usize = 16;

    pub(crate) fn new() -> Result<Self> {
        let mut kept = KVec::with_capacity(2 * Self::KEPT, GFP_KERNEL)?;
        for _ in 0..2 * Self::KEPT {
            kept.push(SetOnce::new(), GFP_KERNEL)?;
        }
        Ok(Self {
            kept,
            totals: [const { Atomic::new(0) }; 2],
        })
    }

    pub(crate) fn record(&self, violation: Violation) {
        let half = usize::from(violation.defect.is_some());
        let index = self.totals[half].fetch_add(1, Relaxed);
        if index < Self::KEPT as u64 {
            self.kept[half * Self::KEPT + index as usize].populate(violation);
        }
    }

    pub(crate) fn kept(&self) -> impl Iterator<Item = &Violation> + Clone {
        self.kept.iter().filter_map(SetOnce::as_ref)
    }

    /// Those that no documented defect explains.
    pub(crate) fn unknown(&self) -> u64 {
        self.totals[0].load(Relaxed)
    }

    pub(crate) fn total(&self) -> u64 {
        self.unknown() + self.totals[1].load(Relaxed)
    }
}
