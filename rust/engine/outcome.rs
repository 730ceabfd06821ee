// SPDX-License-Identifier: GPL-2.0

//! The verdict on a storm.

use super::{latency::Latency, Removal, Run};
use crate::{
    checker::{Counter, Verdict},
    sys::counters::Counters,
};
use core::fmt::{self, Display};
use kernel::sync::atomic::Relaxed;

/// How a run ended.
pub(crate) struct Outcome {
    pub(crate) verdict: Verdict,
    pub(crate) reason: Option<Reason>,
    pub(crate) totals: Counters,
    pub(crate) elapsed_ns: u64,
    pub(crate) latency: Option<Latency>,
    pub(crate) removal: Option<Removal>,
}

/// Why a run is inconclusive.
#[derive(Clone, Copy)]
pub(crate) enum Reason {
    Never(&'static str),
    /// The race did happen, but fewer than this many times.
    Rarely(&'static str, u64),
}

impl Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Never(missing) => f.write_str(missing),
            Self::Rarely(missing, times) => {
                write!(
                    f,
                    "{missing}, or it happened fewer than {times} times, which proves little"
                )
            }
        }
    }
}

impl Outcome {
    pub(super) fn new(run: &Run) -> Self {
        let totals = run.totals();
        let missing = match totals.any(Counter::Ops) {
            true => run.workload.missing_race(&totals),
            false => Some("no operation completed"),
        };
        let verdict = if run.log.total() != 0 {
            Verdict::Fail
        } else if run.stopped.load(Relaxed) != 0 {
            Verdict::Stopped
        } else if missing.is_some() {
            Verdict::Inconclusive
        } else {
            Verdict::Pass
        };
        let samplers = run
            .threads()
            .iter()
            .filter_map(|state| state.sampler.as_ref());
        Self {
            verdict,
            reason: missing
                .filter(|_| verdict == Verdict::Inconclusive)
                .map(Reason::Never),
            totals,
            elapsed_ns: run.finished.lock().1.saturating_sub(run.warmup_ns()),
            latency: run.sampler.as_ref().map(|all| all.summary(samplers)),
            removal: run.workload.removal(),
        }
    }

    /// Turns a pass into `inconclusive` if the race happened only a few times.
    ///
    /// The KUnit suites skip this step, because their storms only show that each path can be
    /// reached.
    pub(crate) fn discount_rare(mut self, run: &Run) -> Self {
        let times = run.workload.often();
        let missing = run.workload.missing_race(&self.totals.at_least(times));
        if let (Verdict::Pass, Some(missing)) = (self.verdict, missing) {
            self.verdict = Verdict::Inconclusive;
            self.reason = Some(Reason::Rarely(missing, times));
        }
        self
    }
}
