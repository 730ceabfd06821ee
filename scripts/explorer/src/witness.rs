// SPDX-License-Identifier: GPL-2.0

//! A witness: an interleaving that shows a violation, and the race file that makes a replay follow
//! it.

use crate::{
    checker::{
        race::{Case, Outcome},
        Kind, Violation,
    },
    litmus,
    program::{Program, VOCABULARY},
    subject::{Event, Site, Touch, WORD},
    text::race::{Step, Verb, MAX_ACTORS},
    util::display,
    world::{Detection, Move, Subkind},
};
use std::fmt::Display;

pub(crate) struct Witness {
    pub(crate) violation: Violation,
    pub(crate) subkind: Option<Subkind>,
    /// The line of the tree that is most likely at fault.
    pub(crate) site: Site,
    /// No interleaving shows this violation without showing another one first.
    pub(crate) consequence: bool,
    pub(crate) moves: Vec<Move>,
}

impl Move {
    pub(crate) fn ends_its_line(&self) -> bool {
        matches!(self.outcome, Outcome::Done(_) | Outcome::Skipped(_))
    }
}

/// The moves of one call that has returned.
struct Finished<'a> {
    moves: Vec<&'a Move>,
    step: Step,
    verb: Verb,
    succeeded: bool,
}

impl Finished<'_> {
    fn all(moves: &[Move]) -> Vec<Finished<'_>> {
        let (mut calls, mut open) = (Vec::new(), vec![Vec::new(); MAX_ACTORS + 1]);
        for made in moves {
            open[made.step.actor].push(made);
            if let Some((verb, succeeded)) = made.returned {
                calls.push(Finished {
                    moves: std::mem::take(&mut open[made.step.actor]),
                    step: made.step,
                    verb,
                    succeeded,
                });
            }
        }
        calls
    }

    /// Returns the source line of the call's last access that satisfies `wanted`.
    fn last(&self, wanted: fn(&Touch) -> bool) -> Site {
        let recorded_events = self.moves.iter().flat_map(|it| &it.recorded_events);
        recorded_events
            .rev()
            .find_map(|recorded| match recorded.event {
                Event::Touch(touch) if wanted(&touch) => touch.site,
                _ => None,
            })
    }

    /// Returns whether the call changed `_refcount` by an amount that does not match its result.
    fn is_unbalanced(&self) -> bool {
        let expected = match (self.verb, self.succeeded) {
            _ if self.step.kept_n.is_some() => return false,
            (Verb::Get, _) | (Verb::TryGet | Verb::GetChecked, true) => self.step.n,
            (Verb::TryGet | Verb::GetChecked | Verb::Freeze, false) => 0,
            (Verb::Dec, _) => self.step.n.wrapping_neg(),
            (verb, false) if verb.puts() => self.step.n.wrapping_neg(),
            _ => return false,
        };
        let changes = self.moves.iter().map(|it| it.after.wrapping_sub(it.before));
        changes.fold(0, u32::wrapping_add) != expected
    }
}

/// Returns the source line to blame, which is often not where the violation came to light.
fn blame(detection: &Detection, moves: &[Move]) -> Site {
    let calls = Finished::all(moves);
    let last_access = |wanted: &dyn Fn(&Finished<'_>) -> bool| {
        let call = calls.iter().rfind(|it| wanted(it))?;
        call.last(|it| it.location == WORD).or(call.last(|_| true))
    };
    let better = match (detection.violation.finding.kind, detection.subkind) {
        (_, Some(Subkind::Difference(Case::GetFailsOnLivePage))) => {
            last_access(&|it| matches!(it.verb, Verb::TryGet | Verb::GetChecked) && !it.succeeded)
        }
        (_, Some(Subkind::Difference(Case::CountZeroThenLive))) => {
            last_access(&|it| it.verb == Verb::Count && !it.succeeded)
        }
        (Kind::StalePayload | Kind::DiffersFromMainline, _) => last_access(&|_| true),
        _ => None,
    };
    let unbalanced = calls.iter().filter(|it| it.is_unbalanced());
    let actor = moves.last().map(|it| it.step.actor);
    let is_assertion = moves.last().is_some_and(|it| it.step.verb == Verb::Assert);
    better
        .or(detection.site)
        .or_else(|| last_access(&|it| is_assertion && Some(it.step.actor) == actor))
        .or_else(|| unbalanced.rev().find_map(|it| it.last(|_| true)))
        .or_else(|| calls.iter().rev().find_map(|it| it.last(Touch::writes)))
        .or_else(|| moves.iter().rev().find_map(|it| it.site))
}

impl Witness {
    pub(crate) fn new(detection: Detection, moves: Vec<Move>) -> Self {
        Self {
            site: blame(&detection, &moves),
            violation: detection.violation,
            subkind: detection.subkind,
            consequence: detection.consequence,
            moves,
        }
    }

    /// Returns a litmus test that shows the same violation, if this is a `stale_payload`.
    pub(crate) fn litmus(&self, program: &Program) -> Option<String> {
        let finding = self.violation.finding;
        let gap = match self.subkind {
            Some(Subkind::Ordering(gap)) => Some(gap),
            _ => None,
        };
        // All the closing steps of a race run together, so more moves may follow the violation.
        let is_its = |made: &Move| {
            let actor = made.step.actor.min(program.steps.len());
            (Some(actor), Some(made.step.line)) == (self.violation.thread, self.violation.line)
        };
        let moves = &self.moves[..=self.moves.iter().rposition(is_its)?];
        (finding.kind == Kind::StalePayload)
            .then(|| litmus::test(program, moves, gap, finding.detail))
    }

    /// Returns a race line for each run of moves that one actor makes within one step.
    fn steps(&self) -> Vec<Step> {
        // A replay adds the closing steps by itself.
        let written = self.moves.iter().take_while(|it| it.step.line != 0).count();
        let together = |a: &Move, b: &Move| a.step.actor == b.step.actor && !a.ends_its_line();
        let mut stretches = self.moves[..written].chunk_by(together).peekable();
        let (mut steps, mut paused) = (Vec::new(), [false; MAX_ACTORS]);
        while let Some(stretch @ [.., last]) = stretches.next() {
            let actor = last.step.actor;
            let pauses = last.outcome == Outcome::Paused && stretches.peek().is_some();
            let accesses = stretch.iter().map(|it| it.accesses).sum();
            if pauses && accesses == 0 {
                continue;
            }
            let resume = Step::new(actor, Verb::Resume, 0);
            let resumes = std::mem::replace(&mut paused[actor], !last.ends_its_line());
            steps.push(Step {
                pause: if pauses { accesses } else { 0 },
                ..if resumes { resume } else { last.step }
            });
        }
        steps
    }

    pub(crate) fn race<'a>(&'a self, program: &'a Program) -> impl Display + 'a {
        display(move |f| {
            let (race, finding) = (&program.race, self.violation.finding);
            writeln!(f, "# {}: {}", finding.kind.name(), finding.detail)?;
            write!(f, "{}", race.settings(&VOCABULARY))?;
            let line = |step: Step| writeln!(f, "{} {:#}", race.actor(step.actor), race.show(step));
            self.steps().into_iter().try_for_each(line)
        })
    }
}
