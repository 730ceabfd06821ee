// SPDX-License-Identifier: GPL-2.0

//! A real folio as the page of a race, and the record of what was found on it.

use super::{setup::Setup, stall::Stall};
use crate::{
    checker::{
        race::{Books, Call, Page, Progress, OTHERS},
        Counter, Finding, Violation,
    },
    engine::Log,
    refcount::{ProtocolId, Refcount},
    sys::{cpu, watch},
    text::race::{Step, Verb},
};
use kernel::{prelude::*, sync::Arc};

/// A call that has begun.
enum Running {
    /// The call will run to its end on the replay's own thread.
    Here(Call),
    Stalled(Stall),
}

pub(crate) struct Stage {
    pub(crate) setup: Arc<Setup>,
    pub(crate) log: Log,
    /// The reason why the replay is inconclusive even with no violation, such as a pause that could
    /// not be honoured.
    pub(super) doubt: Option<&'static str>,
    /// The line that is being played, to which violations are attributed.
    pub(super) at: Option<Step>,
    pub(super) began_ns: u64,
    actors: usize,
    /// The port whose known defects may explain a violation.
    port: Option<ProtocolId>,
    running: [Option<Running>; OTHERS + 1],
}

impl Stage {
    pub(super) fn new(setup: Setup, actors: usize, port: Option<ProtocolId>) -> Result<KBox<Self>> {
        let stage = Self {
            setup: Arc::new(setup, GFP_KERNEL)?,
            log: Log::new()?,
            doubt: None,
            at: None,
            began_ns: cpu::now_ns(),
            actors,
            port,
            running: [const { None }; OTHERS + 1],
        };
        Ok(KBox::new(stage, GFP_KERNEL)?)
    }
}

impl Page for Stage {
    type Error = Error;

    fn begin(&mut self, actor: usize, call: Call, pause: bool) -> Result {
        // The code of a user's kernel may wait for a paused actor, unlike this project's protocols.
        let may_wait = self.setup.protocol == ProtocolId::Kernel && watch::AVAILABLE;
        self.running[actor] = Some(match pause || may_wait {
            true => Running::Stalled(Stall::new(self.setup.clone(), actor, call)?),
            false => Running::Here(call),
        });
        Ok(())
    }

    fn advance(&mut self, actor: usize, accesses: Option<u32>) -> Result<Progress> {
        let report = match self.running[actor].as_mut().ok_or(EINVAL)? {
            Running::Here(call) => self.setup.call(actor, *call, None),
            Running::Stalled(stall) => stall.advance(accesses.unwrap_or(Stall::MAX_ACCESSES)),
        };
        self.doubt = self.doubt.or(accesses.and(report.unstoppable));
        if report.progress.result.is_some() {
            self.running[actor] = None;
        }
        Ok(report.progress)
    }

    fn returned(&mut self, _actor: usize, verb: Verb, succeeded: bool, _books: &Books) {
        let counters = &self.setup.counters;
        let count = |yes, no| counters.bump(if succeeded { yes } else { no });
        match verb {
            Verb::TryGet => count(Counter::Gets, Counter::FailedGets),
            Verb::Freeze => count(Counter::Freezes, Counter::FailedFreezes),
            _ if verb.puts() => {
                counters.bump(Counter::Ops);
                counters.add(Counter::Frees, (succeeded && verb.frees()).into());
            }
            _ => {}
        }
    }

    fn word(&self) -> u32 {
        self.setup.word()
    }

    fn imbalance(&mut self, references: u64) -> Result<Option<Finding>> {
        let (word, folio) = (self.word(), self.setup.cell.folio());
        // A user's kernel may keep more than the count in `_refcount`.
        let counts = word != 0 && u64::from(self.setup.plain().count(folio)) == references;
        Ok(Finding::imbalance(references, word).filter(|_| !counts || references == 0))
    }

    fn report(&mut self, finding: Finding, books: &Books) {
        let defect = |port| books.defect(finding.kind, port == ProtocolId::LockedBit);
        self.log.record(Violation {
            finding: finding.on(0, self.word()),
            defect: self.port.and_then(defect),
            thread: self.at.map(|step| step.actor.min(self.actors)),
            line: self.at.map(|step| step.line),
            at_ns: cpu::now_ns() - self.began_ns,
        });
    }
}
