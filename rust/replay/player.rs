// SPDX-License-Identifier: GPL-2.0

//! Plays the lines of a race in the order in which they are written.
//!
//! An actor that has to wait falls behind. It catches up at its next line, or at the end.

use super::stage::Stage;
use crate::{
    checker::{
        race::{Budget, Outcome, Page, Play},
        Finding,
    },
    text::race::{Step, Verb, MAX_ACTORS},
};
use kernel::prelude::*;

pub(crate) struct Trace {
    pub(crate) step: Step,
    pub(crate) before: u32,
    pub(crate) after: u32,
    pub(crate) outcome: Outcome,
}

/// Runs `step` on behalf of `line`, which is that step or a `resume` of it.
fn run(
    play: &mut Play,
    stage: &mut Stage,
    trace: &mut KVVec<Trace>,
    line: Step,
    step: Option<&Step>,
) -> Result<Outcome> {
    let (before, mut budget) = (stage.word(), Budget(Some(line.pause).filter(|&n| n != 0)));
    stage.at = Some(line);
    let outcome = match step
        .map(|step| play.advance(step, &mut budget, stage))
        .transpose()?
    {
        Some(Outcome::Paused) if budget.0 != Some(0) => Outcome::Waiting,
        outcome => outcome.unwrap_or(Outcome::Skipped("not paused")),
    };
    stage.at = None;
    let entry = Trace {
        step: line,
        before,
        after: stage.word(),
        outcome,
    };
    trace.push(entry, GFP_KERNEL)?;
    Ok(outcome)
}

pub(super) struct Player<'a> {
    play: &'a mut Play,
    stage: &'a mut Stage,
    steps: &'a [Step],
    trace: KVVec<Trace>,
    /// For each actor, the index from which its lines have yet to begin.
    next: [usize; MAX_ACTORS],
    /// The steps that have begun but not ended, in the order in which they last stopped.
    stalled: KVec<Step>,
}

impl<'a> Player<'a> {
    pub(super) fn play(
        play: &'a mut Play,
        stage: &'a mut Stage,
        steps: &'a [Step],
    ) -> Result<KVVec<Trace>> {
        let mut player = Self {
            play,
            stage,
            steps,
            trace: KVVec::new(),
            next: [0; MAX_ACTORS],
            stalled: KVec::new(),
        };
        for (index, step) in steps.iter().enumerate() {
            player.catch_up(step.actor, index + 1)?;
        }
        player.close()?;
        Ok(player.trace)
    }

    /// Plays `line`. If its actor is stalled in a step, the line continues that step.
    fn perform(&mut self, line: Step) -> Result<Outcome> {
        let index = self.stalled.iter().position(|it| it.actor == line.actor);
        let stalled = index.and_then(|index| self.stalled.remove(index).ok());
        let step = stalled.or((line.verb != Verb::Resume).then_some(line));
        let outcome = run(self.play, self.stage, &mut self.trace, line, step.as_ref())?;
        if let (Some(step), Outcome::Paused | Outcome::Waiting) = (step, outcome) {
            self.stalled.push(step, GFP_KERNEL)?;
        }
        Ok(outcome)
    }

    /// Tries to finish the step that `actor` is stalled in, and returns whether it did.
    ///
    /// A repeated wait is not added to the trace again.
    fn wake(&mut self, actor: usize, line: usize) -> Result<bool> {
        let resume = Step {
            line,
            ..Step::new(actor, Verb::Resume, 0)
        };
        let waits = self.perform(resume)? == Outcome::Waiting;
        let mut own = self.trace.iter().rev().filter(|it| it.step.actor == actor);
        if waits && own.nth(1).is_some_and(|it| it.outcome == Outcome::Waiting) {
            self.trace.pop();
        }
        Ok(!waits)
    }

    /// Plays `actor`'s lines before `end`, unless it has to wait.
    fn catch_up(&mut self, actor: usize, end: usize) -> Result {
        while let Some(index) = (self.next[actor]..end).find(|&it| self.steps[it].actor == actor) {
            let line = self.steps[index];
            let stalled = self.stalled.iter().find(|it| it.actor == actor);
            if let Some(stalled) = stalled
                .map(|it| it.line)
                .filter(|_| line.verb != Verb::Resume)
            {
                if !self.wake(actor, stalled)? {
                    break;
                }
            }
            self.next[actor] = index + 1;
            self.perform(line)?;
        }
        Ok(())
    }

    /// Lets the stalled actors finish, and then closes the race.
    fn close(&mut self) -> Result {
        let mut still_waiting = 0;
        while let Some(&step) = self.stalled.first() {
            if still_waiting == self.stalled.len() {
                self.stage.at = Some(step);
                self.play.report(self.stage, Some(Finding::hang(step.verb)));
                return Ok(());
            }
            still_waiting += 1;
            if self.wake(step.actor, 0)? {
                self.catch_up(step.actor, self.steps.len())?;
                still_waiting = 0;
            }
        }
        let trace = &mut self.trace;
        self.play.close(self.stage, |play, step, stage| {
            if run(play, stage, trace, *step, Some(step))? == Outcome::Waiting {
                play.report(stage, Some(Finding::hang(step.verb)));
            }
            Ok(())
        })
    }
}
