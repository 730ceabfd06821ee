// SPDX-License-Identifier: GPL-2.0

//! The kinds of violation, the known defects and the verdicts.

use crate::util::{
    json::{nullable, string, Object},
    named,
};
use core::fmt;

named! {
    /// A kind of violation. `Documentation/debugfs.rst` describes the kinds.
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
        DiffersFromMainline "differs_from_mainline",
        Assertion "assertion",
        GettableDeadPage "gettable_dead_page",
        Crash "crash",
        ExtraPut "extra_put",
        FreedWhileCounted "freed_while_counted",
        LeftFrozen "left_frozen",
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
        RelaxedClaim "relaxed_claim",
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

/// An error that a checker has found.
#[derive(Clone, Copy)]
pub(crate) struct Finding {
    pub(crate) kind: Kind,
    pub(crate) detail: &'static str,
    /// The folio's index in the workload, and the raw value of its `_refcount` just afterwards.
    pub(crate) folio: Option<(usize, u32)>,
    /// The value that the checker expected, and the value that it found.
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

    /// Compares `word`, the raw `_refcount` of a live folio that nobody is using, with `books`, the
    /// number of references that the checker counted.
    pub(crate) fn imbalance(books: u64, word: u32) -> Option<Self> {
        let finding = match word.wrapping_sub(books as u32) as i32 {
            0 => return None,
            1.. => Self::new(
                Kind::Leak,
                "_refcount is higher than the number of references that the checker counted",
            ),
            _ => Self::new(
                Kind::LostReference,
                "_refcount is lower than the number of references that the checker counted",
            ),
        };
        Some(finding.expected(books, word.into()))
    }
}

/// A finding, with the thread that made it and the time.
pub(crate) struct Violation {
    pub(crate) finding: Finding,
    pub(crate) defect: Option<Defect>,
    /// The thread or actor. It is `None` for a finding of the final check, after the threads have
    /// ended.
    pub(crate) thread: Option<usize>,
    /// The line of the race, if the violation comes from a replay.
    pub(crate) line: Option<usize>,
    pub(crate) at_ns: u64,
}

impl Violation {
    /// Writes the violation's JSON fields. They are a public interface: add new fields, but never
    /// change an existing field.
    pub(crate) fn write(&self, out: &mut Object<'_, '_>) -> fmt::Result {
        let Finding {
            folio, mismatch, ..
        } = self.finding;
        let defect = self.defect.map(|defect| string(defect.name()));
        out.field("kind", string(self.finding.kind.name()))?;
        out.field("known", defect.is_some())?;
        out.field("defect", nullable(defect))?;
        out.field("detail", string(self.finding.detail))?;
        out.field("thread", nullable(self.thread))?;
        out.field("line", nullable(self.line))?;
        out.field("folio", nullable(folio.map(|folio| folio.0)))?;
        out.field("word", nullable(folio.map(|folio| folio.1)))?;
        out.field("expected", nullable(mismatch.map(|values| values.0)))?;
        out.field("found", nullable(mismatch.map(|values| values.1)))?;
        out.field("at_ns", self.at_ns)
    }
}
