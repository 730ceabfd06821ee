// SPDX-License-Identifier: GPL-2.0

//! Carries out the lines of a race, a few accesses at a time, and keeps the books as it goes.

use super::{
    mainline::{Mainline, CHECKED_LIMIT},
    Books, Call, Page, Progress, OTHERS,
};
use crate::{
    checker::{Finding, Kind},
    protocol::{planted::Bug, Op},
    text::race::{
        Block, Condition, Function, PageType, Race, Start, Step, Verb, MAX_ACTORS, MAX_KEPT,
    },
};

/// The result of a `_return` function that the tree lacks. It is `STORM_NO_COUNT` in
/// `rust/helpers/fallbacks.h`.
const NO_COUNT: u32 = 0x8bad_c0de;

impl Finding {
    /// Returns the finding for an actor that can never finish a step with this `verb`.
    pub(crate) fn hang(verb: Verb) -> Self {
        let detail = match verb {
            Verb::Lock => "an actor waits for a lock that is never unlocked",
            _ => "a loop does not end, and no other actor is left to end it",
        };
        Self::new(Kind::Hang, detail)
    }
}

/// How far a line has got. The text describes its result, or why it was skipped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done(&'static str),
    Skipped(&'static str),
    Paused,
    /// The actor is waiting for a lock.
    Waiting,
}

impl Outcome {
    /// Returns the `state` and the `outcome` fields for a result's trace.
    pub(crate) fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Done(outcome) => ("done", outcome),
            Self::Skipped(reason) => ("skipped", reason),
            Self::Paused => ("paused", "paused"),
            Self::Waiting => ("paused", "waits"),
        }
    }
}

/// A call that has begun.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Pending {
    verb: Verb,
    n: u32,
    /// The block as it was when the call began.
    knew: Block,
    freed: bool,
    /// The number of the block's other pages that the call has freed.
    other_pages: u32,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Actor {
    /// How many conditions of its current line have held.
    tested: u8,
    call: Option<Pending>,
    ok: bool,
    returned: bool,
    /// The actor had returned before the race began to close, so what it held has been judged.
    left: bool,
    /// A bit for each lock that it holds.
    locks: u16,
}

/// The changing state of a race, apart from the page itself and each actor's current line.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Play {
    books: Books,
    mainline: Mainline,
    actors: [Actor; MAX_ACTORS + 1],
    marks: u16,
    kept: [Option<u32>; MAX_KEPT],
    /// A bit for each actor that must end with nothing held.
    balanced: u16,
    /// Whether the race has pushed the count past 31 bits, after which a kernel warning is only a
    /// note. It is `None` in a race where every warning is a violation.
    overflowed: Option<bool>,
    guard: bool,
    readonly: bool,
    early_unfreeze: bool,
    /// The number of writes that [`Bug::EarlyUnfreeze`] has delayed until after the unfreeze.
    delayed_writes: u64,
}

/// The number of accesses that a line may still make before it pauses. With `None` it runs to its
/// end.
pub(crate) struct Budget(pub(crate) Option<u32>);

impl Budget {
    fn spend(&mut self, accesses: u32) {
        self.0 = self.0.map(|left| left.saturating_sub(accesses));
    }
}

impl Play {
    pub(crate) fn new(race: &Race, start: Start, bug: Option<Bug>) -> Self {
        let count = match start {
            Start::Live(count) => count,
            Start::Frozen(_) | Start::Free(_) => 0,
        };
        Self {
            books: Books::new(race, start),
            mainline: Mainline::new((race.linearizable == Some(true)).then_some(count)),
            actors: [Actor::default(); MAX_ACTORS + 1],
            marks: race.marked,
            kept: [None; MAX_KEPT],
            balanced: race.balanced.unwrap_or(0),
            overflowed: (race.linearizable == Some(true)).then_some(false),
            guard: race.guard == Some(true),
            readonly: race.readonly == Some(true),
            early_unfreeze: bug == Some(Bug::EarlyUnfreeze),
            delayed_writes: 0,
        }
    }

    /// Returns the reason why the race is inconclusive even if it shows no violation.
    pub(crate) fn doubt(&self) -> Option<&'static str> {
        let doubt = "too many calls overlapped to compare them with mainline's";
        self.mainline.had_too_many_calls().then_some(doubt)
    }

    #[allow(dead_code, reason = "only the explorer asks")]
    pub(crate) fn is_dead(&self) -> bool {
        !self.books.is_live()
    }

    #[allow(dead_code, reason = "only the explorer asks")]
    pub(crate) fn has_returned(&self, actor: usize) -> bool {
        self.actors[actor].returned
    }

    pub(crate) fn report(&self, page: &mut impl Page, finding: Option<Finding>) {
        if let Some(finding) = finding {
            page.report(finding, &self.books);
        }
    }

    /// Starts or continues `step`. Its actor must run no other step until this one is done or
    /// skipped.
    pub(crate) fn advance<P: Page>(
        &mut self,
        step: &Step,
        budget: &mut Budget,
        page: &mut P,
    ) -> Result<Outcome, P::Error> {
        let outcome = self.line(step, budget, page)?;
        if matches!(outcome, Outcome::Done(_) | Outcome::Skipped(_)) {
            self.actors[step.actor].tested = 0;
        }
        Ok(outcome)
    }

    fn line<P: Page>(
        &mut self,
        step: &Step,
        budget: &mut Budget,
        page: &mut P,
    ) -> Result<Outcome, P::Error> {
        let actor = step.actor;
        if self.actors[actor].returned {
            return Ok(Outcome::Skipped("returned"));
        }
        loop {
            if budget.0 == Some(0) {
                return Ok(Outcome::Paused);
            }
            let index = usize::from(self.actors[actor].tested);
            let Some(condition) = step.condition(index) else {
                return self.act(step, budget, page);
            };
            if !self.knows(condition) {
                return Ok(Outcome::Skipped("count not read"));
            }
            let Some(holds) = self.test(step, condition, budget, page)? else {
                return Ok(Outcome::Paused);
            };
            if step.asserts(index) {
                let finding = Finding::new(Kind::Assertion, "the race's assertion does not hold");
                self.report(page, (!holds).then_some(finding));
                return Ok(Outcome::Done(if holds { "holds" } else { "fails" }));
            }
            if !holds {
                if (condition, step.verb) == (Condition::Ok(true), Verb::Return) {
                    self.books.forget_failures(actor);
                }
                return Ok(Outcome::Skipped("condition false"));
            }
            self.actors[actor].tested += 1;
        }
    }

    /// Returns whether the kept counts that `condition` compares have been read.
    fn knows(&self, condition: Condition) -> bool {
        match condition {
            Condition::Ok(_) | Condition::Mark(..) => true,
            Condition::Count(_, n) => n.given(&self.kept).is_some(),
            Condition::Kept(left, _, right) => left
                .given(&self.kept)
                .and(right.given(&self.kept))
                .is_some(),
        }
    }

    /// Evaluates `condition`. Returns `None` while a read of the count is still in progress.
    fn test<P: Page>(
        &mut self,
        step: &Step,
        condition: Condition,
        budget: &mut Budget,
        page: &mut P,
    ) -> Result<Option<bool>, P::Error> {
        Ok(match condition {
            Condition::Ok(wanted) => {
                // If the step makes a call, `pause` counts only the accesses inside that call.
                budget.spend((!step.calls()).into());
                Some(self.actors[step.actor].ok == wanted)
            }
            Condition::Mark(mark, wanted) => {
                budget.spend(1);
                Some((self.marks & 1 << mark != 0) == wanted)
            }
            Condition::Count(comparison, n) => self
                .call(&Step::new(step.actor, Verb::Count, 0), budget, page)?
                .zip(n.given(&self.kept))
                .map(|(count, n)| comparison.holds(count, n)),
            Condition::Kept(left, comparison, right) => {
                budget.spend((!step.calls()).into());
                let values = left.given(&self.kept).zip(right.given(&self.kept));
                values.map(|(left, right)| comparison.holds(left, right))
            }
        })
    }

    fn act<P: Page>(
        &mut self,
        step: &Step,
        budget: &mut Budget,
        page: &mut P,
    ) -> Result<Outcome, P::Error> {
        let actor = step.actor;
        let n = step.kept_n.map_or(Some(step.n), |n| n.given(&self.kept));
        let step = &Step {
            n: n.unwrap_or(0),
            ..*step
        };
        if self.actors[actor].call.is_none() {
            let skip = match n {
                None => Some("count not read"),
                Some(0) if step.kept_n.is_some() && step.verb != Verb::Set => Some("no references"),
                Some(_) => self.books.skip(step),
            };
            if let Some(reason) = skip {
                self.actors[actor].ok &= !step.verb.attempts();
                return Ok(Outcome::Skipped(reason));
            }
        }
        if !step.calls() {
            return Ok(self.act_without_call(step, page));
        }
        let Some(result) = self.call(step, budget, page)? else {
            return Ok(Outcome::Paused);
        };
        if let Some(index) = step.keeps {
            let unknown = result == NO_COUNT && step.via.is_some_and(|it| it.returns);
            self.kept[usize::from(index)] = (!unknown).then_some(result);
        }
        Ok(Outcome::Done(match (step.verb, result != 0) {
            (Verb::Get, _) | (Verb::TryGet | Verb::GetChecked, true) => "got",
            (Verb::Freeze, true) => "frozen",
            (Verb::TryGet | Verb::GetChecked | Verb::Freeze, false) => "failed",
            (Verb::Count, true) => "not zero",
            (Verb::Count, false) => "zero",
            (Verb::PutTestzero, true) => "last",
            (verb, true) if verb.puts() => "freed",
            (verb, false) if verb.puts() => "not last",
            _ => "done",
        }))
    }

    /// Carries out a step that calls no refcount function.
    fn act_without_call(&mut self, step: &Step, page: &mut impl Page) -> Outcome {
        let (actor, bit) = (step.actor, 1 << (step.n % u16::BITS));
        let (mut outcome, mut finding) = ("done", None);
        match step.verb {
            Verb::Read => {
                finding = self
                    .books
                    .read(actor, self.books.payload - self.delayed_writes);
                page.used_payload(actor);
                outcome = "read";
            }
            Verb::Write => {
                finding = self.books.write(actor);
                page.used_payload(actor);
                let delayed = self.early_unfreeze && self.books.is_frozen_by(actor);
                self.delayed_writes = if delayed { self.delayed_writes + 1 } else { 0 };
                outcome = if delayed { "delayed" } else { "written" };
            }
            Verb::Free => (outcome, finding) = ("freed", self.books.free_owned(actor)),
            Verb::Mark => self.marks |= bit,
            Verb::Clear => self.marks &= !bit,
            Verb::Lock if self.actors.iter().any(|it| it.locks & bit != 0) => {
                return Outcome::Waiting;
            }
            Verb::Lock => self.actors[actor].locks |= bit,
            Verb::Unlock => {
                let unheld = Finding::new(
                    Kind::Assertion,
                    "an actor released a lock that it did not hold",
                );
                finding = (self.actors[actor].locks & bit == 0).then_some(unheld);
                self.actors[actor].locks &= !bit;
            }
            Verb::Alloc => {
                finding = self.books.begin(step);
                page.allocated(step.block);
            }
            Verb::Return => {
                finding = self.held_at_end(actor, step.line == 0);
                (self.actors[actor].returned, self.actors[actor].locks) = (true, 0);
            }
            _ => {}
        }
        self.report(page, finding);
        Outcome::Done(outcome)
    }

    /// Reports what `actor` still holds at its end, if the race requires it to hold nothing.
    fn held_at_end(&self, actor: usize, closing: bool) -> Option<Finding> {
        if actor >= MAX_ACTORS || self.balanced & 1 << actor == 0 {
            return None;
        }
        let Actor { locks, left, .. } = self.actors[actor];
        let locked = Finding::new(Kind::Leak, "an actor ended with a lock still held");
        let held = self.books.held_at_end(actor, left, closing);
        held.or((locks != 0).then_some(locked))
    }

    /// Notes whether the references that are held or in a call still fit 31 bits.
    fn note_overflow(&mut self) {
        let calls = self.actors.iter().filter_map(|actor| actor.call);
        let sum = |wanted: fn(Verb) -> bool| -> u64 {
            let chosen = calls.clone().filter(|call| wanted(call.verb));
            chosen.map(|call| u64::from(call.n)).sum()
        };
        let gets = sum(|verb| matches!(verb, Verb::TryGet | Verb::Get | Verb::GetChecked));
        let puts = sum(|verb| verb.puts() || verb == Verb::Dec);
        self.books.note_overflow(gets);
        let past = self.books.total() + gets + puts > 0x7fff_ffff;
        self.overflowed = self.overflowed.map(|earlier| earlier || past);
    }

    fn begin<P: Page>(
        &mut self,
        step: &Step,
        pause: bool,
        page: &mut P,
    ) -> Result<Pending, P::Error> {
        let (mut function, n) = (step.function(), step.n);
        // put_page() must leave a slab alone, so the books treat it as a read of the count.
        let ignored = self.books.block.page_type == PageType::Slab
            && self.books.is_dead()
            && function.is_some_and(|it| it.name == "put_page");
        let verb = if ignored { Verb::Count } else { step.verb };
        let misuse = self.books.begin(&Step { verb, ..*step });
        self.report(page, misuse);
        if verb == Verb::Alloc {
            page.allocated(step.block);
        }
        let op = match verb {
            Verb::TryGet if self.guard => Op::TryGetGuarded(n),
            Verb::TryGet => Op::TryGet(n),
            Verb::GetChecked if !self.books.is_live() => Op::Count,
            Verb::GetChecked if self.books.total() >= CHECKED_LIMIT.into() => Op::Count,
            Verb::Get | Verb::GetChecked => Op::Get(n),
            Verb::Dec => Op::Dec(n),
            Verb::Freeze => Op::Freeze(n),
            // The misuse has been reported. Store the count instead, because the tree's unfreeze
            // would only report it again, perhaps with a `BUG()`.
            Verb::Unfreeze if misuse.is_some() => {
                function = Function::usual(Verb::Set, n);
                Op::Set(n)
            }
            Verb::Unfreeze => Op::Unfreeze(n),
            Verb::Set => Op::Set(n),
            Verb::Alloc => Op::Set(1),
            Verb::Count => Op::Count,
            _ => Op::Put(n),
        };
        let pending = Pending {
            verb,
            n,
            knew: self.books.block,
            freed: false,
            other_pages: 0,
        };
        self.actors[step.actor].call = Some(pending);
        self.note_overflow();
        if let Some(function) = function {
            let call = Call {
                verb,
                op,
                n,
                function,
                block: pending.knew,
                batch: step.batch,
                helper: step.helper && !ignored,
            };
            page.begin(step.actor, call, pause)?;
        }
        Ok(pending)
    }

    /// Starts or continues the call of `step`, and returns its result once it has one.
    fn call<P: Page>(
        &mut self,
        step: &Step,
        budget: &mut Budget,
        page: &mut P,
    ) -> Result<Option<u32>, P::Error> {
        let actor = step.actor;
        let mut pending = match self.actors[actor].call {
            Some(pending) => pending,
            None => self.begin(step, budget.0.is_some(), page)?,
        };
        let progress = page.advance(actor, budget.0)?;
        budget.spend(progress.accesses);
        self.judge(actor, &mut pending, &progress, page);
        self.actors[actor].call = Some(pending);
        let Some(mut result) = progress.result else {
            return Ok(None);
        };
        if pending.verb.puts() {
            result |= u32::from(pending.freed);
        }
        self.finish(
            actor,
            pending,
            result != 0,
            progress.other_pages.is_some(),
            page,
        );
        self.actors[actor].call = None;
        Ok(Some(result))
    }

    /// Judges what a call has just done, whether or not it has returned.
    fn judge(&mut self, actor: usize, call: &mut Pending, did: &Progress, page: &mut impl Page) {
        if did.asserted && self.overflowed == Some(true) {
            page.warned_of_overflow();
        } else if did.asserted {
            let detail = "one of the tree's own assertions failed";
            self.report(page, Some(Finding::new(Kind::Assertion, detail)));
        }
        let owns = self.books.is_frozen_by(actor) && call.verb != Verb::TryGet;
        if did.wrote && self.readonly && !self.books.is_live() && !owns {
            let detail = match call.verb {
                Verb::TryGet => "a get wrote to the read-only _refcount of a dead page",
                _ => "a call wrote to the read-only _refcount of a dead page",
            };
            self.report(page, Some(Finding::new(Kind::WriteToReadonly, detail)));
        }
        if did.wrote && call.verb == Verb::Dec && page.word() == 0 {
            self.books.decremented_to_zero(actor);
        }
        for _ in 0..did.frees {
            call.freed = true;
            // The explorer's stand-ins check the type, by which destructor ran. So only the order
            // is checked here.
            let taken = Block {
                order: did.order,
                page_type: self.books.block.page_type,
                ..self.taken_for(call)
            };
            let finding = self.books.free(taken, call.knew);
            self.report(page, finding);
        }
        self.report(page, did.finding);
        call.other_pages = call
            .other_pages
            .saturating_add(did.other_pages.unwrap_or(0));
    }

    /// Returns the block that `call` frees if it drops the last reference.
    ///
    /// An owner frees the block that it knew of, and any other put reads the block from the page.
    fn taken_for(&self, call: &Pending) -> Block {
        match call.verb {
            Verb::PutOwn | Verb::FreePages => call.knew,
            _ => self.books.block.visible(),
        }
    }

    /// Judges a call that has returned `result`.
    ///
    /// `watched` is true if the call's frees of a block's other pages could be observed.
    fn finish(
        &mut self,
        actor: usize,
        call: Pending,
        result: bool,
        watched: bool,
        page: &mut impl Page,
    ) {
        let finding = match call.verb {
            Verb::TryGet | Verb::GetChecked => self.books.get(actor, call.n, result),
            Verb::Get => self.books.get(actor, call.n, true),
            Verb::Freeze => self.books.freeze(actor, result),
            Verb::PutTestzero if !call.freed => self.books.put_testzero(actor, result),
            verb if verb.frees() && result && !call.freed => {
                self.books.free(self.taken_for(&call), call.knew)
            }
            Verb::FreePages
                if !result && (!watched || call.other_pages + 1 == 1 << call.knew.order) =>
            {
                self.books.free_other_pages(call.knew)
            }
            Verb::Unfreeze | Verb::Set | Verb::Alloc => {
                self.delayed_writes = 0;
                None
            }
            _ => None,
        };
        self.report(page, finding);
        if call.other_pages != 0 && (result || !call.knew.noncompound) {
            let detail = "a call separately freed pages that are freed with the block's first page";
            let finding = Finding::new(Kind::DoubleFree, detail);
            self.report(page, Some(finding));
        }
        if call.verb.attempts() {
            self.actors[actor].ok = result;
        }

        let actors = &self.actors;
        let calls = |actor: usize| actors[actor].call.map(|call| (call.verb, call.n));
        let returns = call.verb.attempts() || call.verb == Verb::Count;
        for (case, detail) in self.mainline.differences(actor, result && returns, &calls) {
            let finding = Finding::new(Kind::DiffersFromMainline, detail);
            page.report_case(finding, case, &self.books);
        }
        page.returned(actor, call.verb, result, &self.books);
    }

    /// Closes a race in which every actor has finished: a frozen page is unfrozen, every holder
    /// puts its references, and the page must then be free.
    ///
    /// `run` must run each of those steps to its end.
    pub(crate) fn close<P: Page>(
        &mut self,
        page: &mut P,
        mut run: impl FnMut(&mut Self, &Step, &mut P) -> Result<(), P::Error>,
    ) -> Result<(), P::Error> {
        for actor in 0..MAX_ACTORS {
            let state = &mut self.actors[actor];
            state.left = core::mem::take(&mut state.returned);
            if self.held_at_end(actor, true).is_some() {
                run(self, &Step::new(actor, Verb::Return, 0), page)?;
                self.actors[actor].returned = false;
            }
        }
        if let Some(step) = self.books.closing_step_of_dead_page() {
            run(self, &step, page)?;
        }
        let imbalance = match self.books.is_live() {
            true => page.imbalance(self.books.total())?,
            false => None,
        };
        self.report(page, imbalance);
        for actor in 0..=OTHERS {
            // An owner needs two steps: `free_pages` drops one reference, and a put drops the rest.
            for _ in 0..2 {
                if let Some(step) = self.books.closing_put(actor) {
                    run(self, &step, page)?;
                }
            }
        }
        self.report(page, self.books.leak().filter(|_| imbalance.is_none()));
        Ok(())
    }
}
