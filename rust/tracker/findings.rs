// SPDX-License-Identifier: GPL-2.0

//! The tracker's findings. One finding is kept for each cause.

use super::stacks::Stacks;
use crate::{
    checker::track::{Ranking, Record, Rule, Site, View, UNKNOWN_SITE},
    sys::{irq::Word, memory},
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        SetOnce,
    },
};

/// The number of causes that are kept. Later findings are mostly consequences of the first, so they
/// are only counted.
const KEPT: usize = 16;

/// A snapshot of a folio at the moment when it broke a rule.
#[derive(Clone, Copy)]
pub(super) struct Finding {
    pub(super) rule: Rule,
    pub(super) pfn: usize,
    pub(super) view: View,
    pub(super) record: Record,
    pub(super) ranking: Ranking,
    /// The name of the task that caused the event. It is `None` for a finding of a scan.
    pub(super) task: Option<[u8; 16]>,
    pub(super) at_ns: u64,
}

impl Finding {
    pub(super) fn suspect(&self) -> Site {
        self.ranking.iter().next().unwrap_or(UNKNOWN_SITE)
    }

    /// Returns whether both findings break the same rule and blame the same call. The frames
    /// outside that call do not matter.
    pub(super) fn has_same_cause(&self, other: &Self, sites: &Stacks) -> bool {
        let call = |it: &Self| sites.callers(it.suspect()).next();

        self.rule == other.rule && (self.suspect() == other.suspect() || call(self) == call(other))
    }
}

struct Kept {
    finding: SetOnce<Finding>,
    repeats: Atomic<u64>,
}

/// The findings that come from events. The findings of a scan are in `Scan`.
pub(super) struct Findings {
    kept: KVVec<Kept>,
    unkept: Atomic<u64>,
    pub(super) warn: Word,
    pub(super) log_json: Word,
}

impl Findings {
    pub(super) fn new() -> Result<Self> {
        let empty = || Kept {
            finding: SetOnce::new(),
            repeats: Atomic::new(0),
        };
        Ok(Self {
            kept: memory::table(KEPT, empty)?,
            unkept: Atomic::new(0),
            warn: Word::default(),
            log_json: Word::default(),
        })
    }

    /// Keeps `finding` and returns its number if its cause is new. Otherwise only counts it.
    pub(super) fn add(&self, finding: &Finding, sites: &Stacks) -> Option<usize> {
        for (number, kept) in self.kept.iter().enumerate() {
            if kept.finding.populate(*finding) {
                return Some(number);
            }

            let earlier = kept.finding.as_ref();

            if earlier.is_some_and(|it| it.has_same_cause(finding, sites)) {
                kept.repeats.add(1, Relaxed);
                return None;
            }
        }
        self.unkept.add(1, Relaxed);
        None
    }

    pub(super) fn get(&self, number: usize) -> Option<&Finding> {
        self.kept.get(number)?.finding.as_ref()
    }

    /// Returns each finding, with the number of folios that had the same cause.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&Finding, u64)> + Clone {
        let kept = self.kept.iter();
        kept.filter_map(|it| Some((it.finding.as_ref()?, 1 + it.repeats.load(Relaxed))))
    }

    pub(super) fn unkept(&self) -> u64 {
        self.unkept.load(Relaxed)
    }
}
