// SPDX-License-Identifier: GPL-2.0

//! A race's books: the checker's own record of who holds the page, and of the page's state.
//!
//! They are kept from the results of the calls alone, and never depend on how a protocol encodes
//! the count.

use crate::{
    checker::{Defect, Finding, Kind},
    text::race::{Block, Condition, DeadWord, PageType, Race, Start, Step, Verb, MAX_ACTORS},
};

/// The owner of the references that no `holds` line names.
pub(crate) const OTHERS: usize = MAX_ACTORS;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Phase {
    Live,
    /// The given actor has frozen the page. With `None`, any actor may unfreeze it.
    Frozen(Option<usize>),
    /// This actor's plain decrement has reached zero. Mainline treats such a page as frozen, and it
    /// is a leak to leave it so.
    AtZero(usize),
    /// This actor dropped the last reference, and has yet to free the page.
    Dead(usize),
    Free,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Account {
    holds: u64,
    /// One of the actor's operations failed or was skipped, so the actor may hold fewer references
    /// than the race's author assumed.
    may_hold_less: bool,
    /// The actor's latest get, freeze, `put_testzero` or allocation failed or was skipped.
    attempt_failed: bool,
    /// The actor's latest freeze or `put_testzero` did not make it the owner of a dead page.
    ownership_denied: bool,
    /// The actor has read the payload since it took the references that it holds.
    has_read: bool,
    /// The actor knows the order of the block, and no owner has yet given the block back.
    owner: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Books {
    phase: Phase,
    pub(super) block: Block,
    /// The page has been allocated again since the race began.
    reused: bool,
    /// The number of non-compound blocks whose pages after the first are still allocated.
    unfreed_blocks: u32,
    /// The value that a read of the payload must return.
    pub(super) payload: u64,
    /// The first known defect whose precondition the race has met, as an index into `Defect::ALL`.
    defect_met: Option<u8>,
    accounts: [Account; MAX_ACTORS + 1],
}

fn has_separate_pages(block: Block) -> bool {
    block.noncompound && block.order != 0
}

fn found(kind: Kind, detail: &'static str) -> Option<Finding> {
    Some(Finding::new(kind, detail))
}

impl Books {
    pub(super) fn new(race: &Race, start: Start) -> Self {
        let mut books = Self {
            phase: match start {
                Start::Live(_) => Phase::Live,
                Start::Frozen(_) if race.block.page_type == PageType::Slab => {
                    Phase::Dead(race.holds.iter().position(|&n| n != 0).unwrap_or(OTHERS))
                }
                Start::Frozen(_) => Phase::Frozen(race.holds.iter().position(|&n| n != 0)),
                Start::Free(_) => Phase::Free,
            },
            block: race.block,
            reused: false,
            unfreed_blocks: 0,
            payload: 1,
            defect_met: None,
            accounts: [Account::default(); MAX_ACTORS + 1],
        };
        for (account, &holds) in books.accounts.iter_mut().zip(&race.holds) {
            account.holds = holds.into();
        }
        match start {
            Start::Live(count) => {
                books.accounts[OTHERS].holds = u64::from(count).saturating_sub(books.total());
                books.note_overflow(0);
            }
            Start::Frozen(DeadWord::Raw(0)) | Start::Free(DeadWord::Raw(0)) => {
                books.note_defect(Defect::RawZero);
            }
            _ => {}
        }
        books.unfreed_blocks =
            (books.phase != Phase::Free && has_separate_pages(race.block)).into();
        for account in &mut books.accounts {
            account.owner = account.holds != 0;
        }
        books
    }

    pub(super) fn holds(&self, actor: usize) -> u64 {
        self.accounts[actor].holds
    }

    pub(super) fn total(&self) -> u64 {
        self.accounts.iter().map(|account| account.holds).sum()
    }

    pub(super) fn is_live(&self) -> bool {
        self.phase == Phase::Live
    }

    /// Returns whether the page has no references, but an actor still owns it and has to free it.
    pub(super) fn is_dead(&self) -> bool {
        matches!(self.phase, Phase::Dead(_))
    }

    fn note_defect(&mut self, defect_met: Defect) {
        self.defect_met.get_or_insert(defect_met as u8);
    }

    /// Records an overflow if the references that are held, plus `pending` more, exceed 31 bits.
    pub(super) fn note_overflow(&mut self, pending: u64) {
        if self.is_live() && self.total() + pending > 0x7fff_ffff {
            self.note_defect(Defect::Overflow);
        }
    }

    /// Returns the known defect that explains a violation of `kind`, if there is one.
    ///
    /// This applies only to a protocol that marks dead pages with a range of frozen values.
    pub(crate) fn defect(&self, kind: Kind, locked_bit: bool) -> Option<Defect> {
        let defect_met = self.defect_met.map(|index| Defect::ALL[usize::from(index)]);
        match (kind, defect_met) {
            (Kind::WriteToReadonly, _) => Some(Defect::FailedGetWrites),
            (Kind::WrongDestructor, _) if locked_bit => Some(Defect::StolenZero),
            (Kind::StalePayload, None) if locked_bit => Some(Defect::RelaxedClaim),
            (_, Some(Defect::Overflow)) if !locked_bit => None,
            (_, defect_met) => defect_met,
        }
    }

    /// Returns whether the page is dead, and `actor` is entitled to revive it or to free it.
    pub(super) fn is_frozen_by(&self, actor: usize) -> bool {
        match self.phase {
            Phase::Frozen(freezer) => freezer.is_none_or(|freezer| freezer == actor),
            Phase::AtZero(owner) | Phase::Dead(owner) => owner == actor,
            Phase::Live | Phase::Free => false,
        }
    }

    /// Returns the reason to skip `step`, if it depends on something that did not happen.
    pub(super) fn skip(&mut self, step: &Step) -> Option<&'static str> {
        let frozen_by_it = self.is_frozen_by(step.actor);
        let account = &mut self.accounts[step.actor];
        let lacks = |n: u32| account.may_hold_less && account.holds < n.into();
        let reason = match step.verb {
            Verb::Alloc if self.phase != Phase::Free => "not free",
            _ if step.conditions.contains(&Some(Condition::Ok(false))) => return None,
            Verb::Dec | Verb::Freeze if lacks(step.n) => "not held",
            verb if verb.puts() && lacks(step.n) => "not held",
            Verb::Get | Verb::GetChecked | Verb::Read if lacks(1) && !frozen_by_it => "not held",
            Verb::Set | Verb::Write if account.attempt_failed => "attempt failed",
            Verb::Unfreeze | Verb::Free
                if !frozen_by_it && (account.ownership_denied || lacks(1)) =>
            {
                "not frozen"
            }
            _ => return None,
        };
        account.may_hold_less = true;
        account.attempt_failed |=
            matches!(step.verb, Verb::Freeze | Verb::PutTestzero | Verb::Alloc);
        account.ownership_denied |= matches!(step.verb, Verb::Freeze | Verb::PutTestzero);
        Some(reason)
    }

    /// Forgets that the actor's attempts failed, so that its remaining lines are not skipped.
    ///
    /// After `if ok return`, those lines are written for the case of failure.
    pub(super) fn forget_failures(&mut self, actor: usize) {
        let account = &mut self.accounts[actor];
        (
            account.may_hold_less,
            account.attempt_failed,
            account.ownership_denied,
        ) = (false, false, false);
    }

    /// Records the effects that `step` has as soon as it begins, and returns any misuse.
    ///
    /// A put gives up its references, and an unfreeze publishes the page, before the call's first
    /// access to `_refcount`.
    pub(super) fn begin(&mut self, step: &Step) -> Option<Finding> {
        let actor = step.actor;
        let misuse = match step.verb {
            Verb::Unfreeze if self.phase == Phase::Free => self.judge_use(actor),
            Verb::Unfreeze if self.is_live() => found(
                Kind::Assertion,
                "an actor unfroze a page that was not frozen",
            ),
            Verb::Get | Verb::GetChecked | Verb::Set | Verb::Freeze if self.is_live() => {
                self.judge_use(actor)
            }
            verb if verb.puts() || verb == Verb::Dec => self.judge_use(actor),
            _ => None,
        };
        match step.verb {
            Verb::Set if step.n == 0 => return misuse.or(self.set_to_zero(actor)),
            Verb::Unfreeze | Verb::Set => {
                if let (Verb::Unfreeze, Phase::Frozen(Some(freezer))) = (step.verb, self.phase) {
                    // One CPU may unfreeze what another has frozen.
                    self.accounts[freezer].holds = 0;
                }
                if self.phase == Phase::Free {
                    // The allocator has taken a compound page apart.
                    self.block = Block::default();
                }
                self.accounts[actor].holds = step.n.into();
                self.phase = Phase::Live;
            }
            Verb::Alloc if step.block.page_type == PageType::Slab => {
                let account = &mut self.accounts[actor];
                (account.attempt_failed, account.ownership_denied) = (false, false);
                (self.phase, self.block, self.reused) = (Phase::Dead(actor), step.block, true);
                self.unfreed_blocks += u32::from(has_separate_pages(step.block));
            }
            Verb::Alloc => {
                let account = &mut self.accounts[actor];
                (account.holds, account.attempt_failed, account.owner) =
                    (account.holds + 1, false, true);
                (self.phase, self.block, self.reused) = (Phase::Live, step.block, true);
                self.unfreed_blocks += u32::from(has_separate_pages(step.block));
            }
            Verb::Get if self.is_frozen_by(actor) => {
                // The owner of a dead page brings it back by an increment.
                self.accounts[actor].holds = 0;
                self.phase = Phase::Live;
                self.note_defect(Defect::ZeroIsDead);
            }
            verb if verb.puts() || verb == Verb::Dec => {
                let account = &mut self.accounts[actor];
                account.holds = account.holds.saturating_sub(step.n.into());
                account.has_read &= account.holds != 0;
                if matches!(verb, Verb::PutOwn | Verb::FreePages) {
                    self.accounts.iter_mut().for_each(|it| it.owner = false);
                }
            }
            _ => {}
        }
        misuse
    }

    fn set_to_zero(&mut self, actor: usize) -> Option<Finding> {
        self.note_defect(Defect::RawZero);
        if !self.is_live() {
            return None;
        }
        self.accounts[actor].holds = 0;
        self.phase = Phase::Dead(actor);
        self.holder_left("the count was set to zero while a reference was still held")
    }

    fn holder_left(&self, detail: &'static str) -> Option<Finding> {
        let finding = Finding::new(Kind::LostReference, detail).expected(self.total(), 0);
        (self.total() != 0).then_some(finding)
    }

    /// Records that a plain decrement by `actor` has left `_refcount` at zero.
    pub(super) fn decremented_to_zero(&mut self, actor: usize) {
        if self.is_live() && self.total() == 0 {
            self.phase = Phase::AtZero(actor);
            self.note_defect(Defect::ZeroIsDead);
        }
    }

    fn attempt(&mut self, actor: usize, succeeded: bool) -> bool {
        self.accounts[actor].attempt_failed = !succeeded;
        self.accounts[actor].may_hold_less |= !succeeded;
        succeeded
    }

    pub(super) fn get(&mut self, actor: usize, n: u32, succeeded: bool) -> Option<Finding> {
        if !self.attempt(actor, succeeded) {
            return None;
        }
        self.accounts[actor].holds += u64::from(n);
        match self.phase {
            Phase::Live => None,
            Phase::Free => found(Kind::UseAfterFree, "a get succeeded on a free page"),
            _ => found(Kind::GetOnFrozen, "a get succeeded on a frozen folio"),
        }
    }

    fn end_life(&mut self, phase: Phase) -> Option<Finding> {
        match core::mem::replace(&mut self.phase, phase) {
            Phase::Free => found(
                Kind::DoubleFree,
                "a page that was already free was freed again",
            ),
            Phase::Dead(_) => found(Kind::DoubleFree, "two puts each dropped the last reference"),
            _ => self.holder_left("the page was freed while a reference was still held"),
        }
    }

    pub(super) fn put_testzero(&mut self, actor: usize, last: bool) -> Option<Finding> {
        self.accounts[actor].ownership_denied = !last;
        self.attempt(actor, last)
            .then(|| self.end_life(Phase::Dead(actor)))?
    }

    /// Records that the first page was freed as the start of the block `taken`.
    ///
    /// `knew` is the block as it was when the caller began its call.
    pub(super) fn free(&mut self, taken: Block, knew: Block) -> Option<Finding> {
        let (other_pages, block) = (self.free_other_pages(taken), self.block);
        // A put that reads the order from a non-compound block finds 0, and is right to free only
        // one page.
        let right = [block.order, block.visible().order].contains(&taken.order)
            && (taken.order == 0 || taken.noncompound == block.noncompound);
        let detail = match knew != block && taken.order == knew.order {
            true => "the page was freed with the order of its previous allocation",
            false => "the page was freed with the wrong order",
        };
        let wrong_order = Finding::new(Kind::WrongDestructor, detail)
            .expected(block.order.into(), taken.order.into());
        let retyped = taken.page_type != block.page_type
            && (taken.page_type.has_destructor() || block.page_type.has_destructor());
        let detail = "the page was freed as the type that it had in its previous allocation";
        self.end_life(Phase::Free)
            .or((!right).then_some(wrong_order))
            .or(found(Kind::WrongDestructor, detail).filter(|_| retyped))
            .or(other_pages)
    }

    /// Records that the pages of `block` after the first were freed, if `block` is non-compound.
    pub(super) fn free_other_pages(&mut self, block: Block) -> Option<Finding> {
        match self
            .unfreed_blocks
            .checked_sub(has_separate_pages(block).into())
        {
            Some(unfreed_blocks) => self.unfreed_blocks = unfreed_blocks,
            None => return found(Kind::DoubleFree, "a block's other pages were freed twice"),
        }
        None
    }

    /// Carries out a `free` step.
    pub(super) fn free_owned(&mut self, actor: usize) -> Option<Finding> {
        if self.is_frozen_by(actor) {
            self.phase = Phase::Live;
        } else if self.is_live() && self.total() == self.holds(actor) {
            self.accounts[actor].holds = 0;
            self.free(self.block, self.block);
            return found(
                Kind::Assertion,
                "the page was freed while its count was not zero",
            );
        }
        self.accounts[actor].holds = 0;
        self.free(self.block, self.block)
    }

    pub(super) fn freeze(&mut self, actor: usize, succeeded: bool) -> Option<Finding> {
        self.accounts[actor].ownership_denied = !succeeded;
        if !self.attempt(actor, succeeded) {
            return None;
        }
        let shared = !self.is_live() || self.total() != self.holds(actor);
        self.phase = Phase::Frozen(Some(actor));
        found(
            Kind::FreezeWhileShared,
            "a freeze succeeded while another actor held the page",
        )
        .filter(|_| shared)
    }

    /// Judges a use of the page by an actor that assumes that it may use the page.
    ///
    /// An actor with no reference may rely on another actor's, but not once the page has been
    /// reallocated.
    fn judge_use(&self, actor: usize) -> Option<Finding> {
        let detail = match self.phase {
            Phase::Free => "an actor used a free page",
            _ if self.holds(actor) != 0 || self.is_frozen_by(actor) => return None,
            Phase::Dead(_) => "an actor used the page after another actor's last put",
            _ if self.reused => "an actor with no reference used the page after it was reallocated",
            _ => return None,
        };
        found(Kind::UseAfterFree, detail)
    }

    pub(super) fn read(&mut self, actor: usize, found: u64) -> Option<Finding> {
        self.accounts[actor].has_read = self.holds(actor) != 0;
        let stale = Finding::new(Kind::StalePayload, "a read returned stale data");
        let stale = (found != self.payload).then(|| stale.expected(self.payload, found));
        self.judge_use(actor).or(stale)
    }

    pub(super) fn write(&mut self, actor: usize) -> Option<Finding> {
        self.payload += 1;
        let mut accounts = self.accounts.iter().enumerate();
        let was_read = accounts.any(|(other, account)| other != actor && account.has_read);
        let intrudes = !self.is_live() && !self.is_frozen_by(actor) && self.holds(actor) == 0;
        let stale = found(
            Kind::StalePayload,
            "the data changed after a holder had read it",
        );
        let intrusion = found(
            Kind::UseAfterFree,
            "an actor wrote to a page that another actor had frozen",
        );
        self.judge_use(actor)
            .or(intrusion.filter(|_| intrudes))
            .or(stale.filter(|_| was_read))
    }

    /// Judges what an actor still holds, in a race that requires it to end with nothing.
    ///
    /// If the actor has `returned`, its references were judged then, and only a dead page is left
    /// to judge.
    ///
    /// Another actor may still revive or free a dead page, so a dead page is reported only when the
    /// race is `closing`.
    pub(super) fn held_at_end(
        &self,
        actor: usize,
        returned: bool,
        closing: bool,
    ) -> Option<Finding> {
        match self.phase {
            Phase::Frozen(Some(owner)) | Phase::AtZero(owner) if owner == actor => {
                found(Kind::Leak, "an actor ended with the page still frozen").filter(|_| closing)
            }
            Phase::Dead(owner) if owner == actor => {
                let detail = "an actor ended without freeing the dead page that it owned";
                found(Kind::Leak, detail).filter(|_| closing)
            }
            _ if returned || self.holds(actor) == 0 => None,
            _ => found(
                Kind::Leak,
                "an actor ended with a reference that it had not put",
            )
            .map(|it| it.expected(0, self.holds(actor))),
        }
    }

    /// Returns the step with which the owner of a dead page unfreezes or frees it at the end.
    pub(super) fn closing_step_of_dead_page(&self) -> Option<Step> {
        match self.phase {
            Phase::Frozen(freezer) => {
                let freezer = freezer.unwrap_or(OTHERS);
                let n = self.holds(freezer).clamp(1, u32::MAX.into());
                Some(Step::new(freezer, Verb::Unfreeze, n as u32))
            }
            Phase::Dead(owner) => Some(Step::new(owner, Verb::Free, 0)),
            _ => None,
        }
    }

    /// Returns the step with which `actor` drops its references at the end.
    ///
    /// The owner of a non-compound block uses `free_pages`, because a put would leak the other
    /// pages.
    pub(super) fn closing_put(&self, actor: usize) -> Option<Step> {
        let Account { holds, owner, .. } = self.accounts[actor];
        match holds {
            0 => None,
            _ if owner && has_separate_pages(self.block) => {
                Some(Step::new(actor, Verb::FreePages, 1))
            }
            _ => Some(Step::new(
                actor,
                Verb::Put,
                holds.min(u32::MAX.into()) as u32,
            )),
        }
    }

    /// Judges the page once every reference is gone.
    pub(super) fn leak(&self) -> Option<Finding> {
        if self.phase != Phase::Free {
            return found(
                Kind::Leak,
                "every reference was dropped, but the page was not freed",
            );
        }
        found(Kind::Leak, "only the first page of a block was freed")
            .filter(|_| self.unfreed_blocks != 0)
    }
}
