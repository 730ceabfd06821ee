// SPDX-License-Identifier: GPL-2.0

//! What the tracker remembers of one page, and the rules that need that memory.

use super::{ledger::Ledger, Event, Op, Role, Rule, Site, Sites, View, UNKNOWN_SITE};

const LATEST: usize = 6;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Life {
    /// No event has started or ended a life of this page yet.
    #[default]
    Unknown,
    Live,
    Frozen,
    Dead,
}

/// The folio has been a user's in this life, so its references can be accounted for.
const WAS_USER: u8 = 1 << 0;
const WAS_PAGE_TABLE: u8 = 1 << 1;
/// It was allocated with `__GFP_MOVABLE`, which is for a user's memory.
const MOVABLE: u8 = 1 << 2;
/// The same holds for the life that is about to start.
const NEXT_MOVABLE: u8 = 1 << 3;
/// A speculative get has shown that the event which makes it live is on its way.
const ABOUT_TO_LIVE: u8 = 1 << 4;
/// No more is reported of this life, because its fault is known or is older than the tracker.
const SUPPRESSED: u8 = 1 << 5;
/// A put has found the count too low, and that is being confirmed.
const SHORT: u8 = 1 << 6;
const TOUCHED: u8 = 1 << 7;

/// An event, in as few bytes as will still tell the story.
#[derive(Clone, Copy, Default)]
pub(crate) struct Past {
    pub(crate) op: Option<Op>,
    pub(crate) cpu: u8,
    pub(crate) site: Site,
    pub(crate) refs: i16,
    /// The count just afterwards.
    pub(crate) count: i16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Nothing,
    /// The folio has become a user's.
    Used,
    /// The folio's life has ended properly.
    Ended,
    /// The count is too low now, but another CPU may be about to raise it.
    Short,
    Broke(Rule),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    ledger: Ledger,
    latest: [Past; LATEST],
    /// The sum of all events. It carries over into the next life, where a late put may arrive.
    balance: i32,
    /// The site that started this life.
    pub(crate) allocator: Site,
    /// The put that first found the count too low.
    short_at: Site,
    /// Counts events, and wraps.
    pub(crate) sequence: u8,
    life: Life,
    flags: u8,
    /// How many scans have found it wrong since its last event.
    pub(crate) failed_passes: u8,
    /// For how many more accesses the tracker holds a spurious reference.
    pub(crate) spurious: u8,
    /// The put of the spurious reference was the last, and the folio has yet to be freed.
    pub(crate) unfreed: bool,
    next: u8,
}

fn narrow(value: i32) -> i16 {
    value.clamp(i16::MIN.into(), i16::MAX.into()) as i16
}

impl Record {
    fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    pub(crate) fn sums(&self) -> impl Iterator<Item = (Site, i32)> + Clone + '_ {
        self.ledger.iter()
    }

    /// The latest events, oldest first. They may reach back into an earlier life.
    pub(crate) fn latest(&self) -> impl DoubleEndedIterator<Item = &Past> + Clone {
        let (newer, older) = self.latest.split_at(usize::from(self.next) % LATEST);
        older.iter().chain(newer).filter(|it| it.op.is_some())
    }

    /// The site that is known to have broken `rule`, if one is.
    pub(super) fn known_culprit(&self, rule: Rule) -> Option<Site> {
        let last = |op| self.latest().rev().find(|it| it.op == Some(op));
        match rule {
            Rule::Excess | Rule::NeverUsed => None,
            Rule::BelowAccounted | Rule::BelowZero if self.short_at != UNKNOWN_SITE => {
                Some(self.short_at)
            }
            Rule::LeftFrozen => last(Op::Freeze).map(|it| it.site),
            _ => self.latest().next_back().map(|it| it.site),
        }
    }

    /// The count without the tracker's own reference.
    pub(crate) fn count(&self, view: &View) -> i32 {
        view.count.wrapping_sub(i32::from(self.spurious != 0))
    }

    pub(crate) fn is_touched(&self) -> bool {
        self.has(TOUCHED)
    }

    pub(crate) fn may_be_live(&self) -> bool {
        matches!(self.life, Life::Live | Life::Unknown)
    }

    pub(crate) fn is_short(&self, view: &View) -> bool {
        let judged = view.role == Role::User && !view.poisoned && !self.has(SUPPRESSED);
        judged && self.may_be_live() && view.count > 0 && self.count(view) < view.accounted
    }

    pub(crate) fn awaits_confirmation(&self) -> bool {
        self.has(SHORT)
    }

    /// The count that a put found too low has turned out to be right.
    pub(crate) fn clear_short(&mut self) {
        self.flags &= !SHORT;
        self.short_at = UNKNOWN_SITE;
    }

    /// A reference that is older than the tracker may be anybody's, and is not called a leak.
    pub(crate) fn suppress_if_held(&mut self, view: &View) {
        if self.life == Life::Unknown && view.role == Role::User && view.count > view.accounted {
            self.flags |= SUPPRESSED;
        }
    }

    /// The page allocator is about to hand the page out as a movable one.
    pub(crate) fn allocated_movable(&mut self) {
        self.flags |= NEXT_MOVABLE;
    }

    /// The page has gone back to the allocator with a count of zero.
    pub(crate) fn freed(&mut self) -> Outcome {
        let was_frozen = self.life == Life::Frozen && !self.has(SUPPRESSED);
        if self.may_be_live() {
            self.balance = 0;
        }
        self.life = Life::Dead;
        self.flags &= !(NEXT_MOVABLE | SHORT);
        if was_frozen {
            Outcome::Ended
        } else {
            Outcome::Nothing
        }
    }

    /// Stops judging the page until its next life. The count was changed behind our back.
    pub(crate) fn forget(&mut self) {
        *self = Self {
            spurious: self.spurious,
            unfreed: self.unfreed,
            ..Self::default()
        };
    }

    pub(crate) fn took_spurious(&mut self, accesses: u8) {
        self.spurious = accesses;
        self.balance = self.balance.wrapping_add(1);
    }

    /// `view` is from after the put.
    pub(crate) fn put_spurious(&mut self, last: bool, view: &View) -> Outcome {
        self.spurious = 0;
        self.unfreed = last;
        self.balance = self.balance.wrapping_sub(1);
        if last {
            self.end(view)
        } else {
            Outcome::Nothing
        }
    }

    /// `view` is from after the event.
    #[inline]
    pub(crate) fn apply(&mut self, event: Event, view: &View, known: &impl Sites) -> Outcome {
        let before = self.life;
        let starts_life = match event.op {
            Op::Set => event.refs != 0 && before != Life::Live,
            Op::Unfreeze => matches!(before, Life::Dead | Life::Unknown),
            _ => false,
        };
        if starts_life {
            self.begin(event.site);
        }
        self.note(event, view, known);
        let became_user = view.role == Role::User && !self.has(WAS_USER) && !starts_life;
        if became_user {
            self.flags |= WAS_USER;
        } else if view.role == Role::PageTable {
            self.flags |= WAS_PAGE_TABLE;
        }
        match self.judge(event, before, view) {
            Outcome::Nothing if became_user => Outcome::Used,
            outcome => outcome,
        }
    }

    fn begin(&mut self, site: Site) {
        if self.life == Life::Unknown {
            self.balance = 0;
        }
        self.flags = if self.has(NEXT_MOVABLE) { MOVABLE } else { 0 };
        self.ledger = Ledger::default();
        self.allocator = site;
        self.short_at = UNKNOWN_SITE;
    }

    #[inline]
    fn note(&mut self, event: Event, view: &View, known: &impl Sites) {
        let next = usize::from(self.next) % LATEST;
        self.latest[next] = Past {
            op: Some(event.op),
            cpu: event.cpu as u8,
            site: event.site,
            refs: narrow(event.refs),
            count: narrow(self.count(view)),
        };
        self.next = next as u8 + 1;
        self.sequence = self.sequence.wrapping_add(1);
        self.failed_passes = 0;
        self.flags |= TOUCHED;
        self.balance = self.balance.wrapping_add(event.refs);
        if event.refs != 0 {
            self.ledger.add(event.site, event.refs, known);
        }
    }

    #[inline]
    fn judge(&mut self, event: Event, before: Life, view: &View) -> Outcome {
        let is_gone = matches!(before, Life::Dead | Life::Frozen);
        match event.op {
            Op::Set | Op::Unfreeze => {
                self.flags &= !ABOUT_TO_LIVE;
                self.life = if event.refs == 0 {
                    Life::Dead
                } else {
                    Life::Live
                };
                if before == Life::Live || (before == Life::Unknown && event.refs == 0) {
                    self.balance = event.refs;
                }
                self.broke_if(before == Life::Live, Rule::StoreOverLive, view)
            }
            Op::TryGet if is_gone => {
                self.flags |= ABOUT_TO_LIVE;
                Outcome::Nothing
            }
            Op::Get if is_gone && !self.has(ABOUT_TO_LIVE) && view.count <= event.refs => {
                self.life = Life::Live;
                let rule = match before {
                    Life::Frozen => Rule::IncrementOfFrozen,
                    _ => Rule::IncrementOfFree,
                };
                self.broke_if(true, rule, view)
            }
            Op::Get | Op::TryGet => Outcome::Nothing,
            Op::Put | Op::Decrement if view.count < 0 && view.count >= event.refs => {
                self.broke_if(true, Rule::BelowZero, view)
            }
            // If another CPU's put reached zero, its event is still missing from the balance.
            Op::Decrement if before == Life::Live && view.count == 0 && self.balance == 0 => {
                self.life = Life::Dead;
                self.broke_if(true, Rule::DecrementToZero, view)
            }
            Op::Put | Op::Decrement if !self.has(SHORT) && self.is_short(view) => {
                self.flags |= SHORT;
                self.short_at = event.site;
                Outcome::Short
            }
            Op::Put | Op::Decrement => Outcome::Nothing,
            Op::LastPut => self.end(view),
            Op::Freeze => {
                if before == Life::Unknown {
                    self.balance = 0;
                }
                self.life = Life::Frozen;
                self.broke_if(self.spurious != 0, Rule::SpuriousLost, view)
            }
            Op::Free => {
                self.life = Life::Unknown;
                self.broke_if(true, Rule::FreedWhileCounted, view)
            }
        }
    }

    /// The last put has happened, so the caller owns the folio and `view` is stable.
    fn end(&mut self, view: &View) -> Outcome {
        if self.life == Life::Unknown {
            self.balance = 0;
        }
        self.life = Life::Dead;
        self.flags &= !SHORT;
        let in_use = view.role == Role::User && view.accounted > 0;
        match self.broke_if(in_use, Rule::BelowAccounted, view) {
            Outcome::Nothing if self.spurious != 0 => self.broke_if(true, Rule::SpuriousLost, view),
            Outcome::Nothing if !self.has(SUPPRESSED) => Outcome::Ended,
            outcome => outcome,
        }
    }

    /// Memory failure revives pages by design, and the owners of exempt pages store counts.
    pub(crate) fn broke_if(&mut self, broken: bool, rule: Rule, view: &View) -> Outcome {
        if !broken || self.has(SUPPRESSED) || view.poisoned || view.role == Role::Exempt {
            return Outcome::Nothing;
        }
        self.flags |= SUPPRESSED;
        Outcome::Broke(rule)
    }

    /// What is wrong with the folio, if nobody is working on it and no batch holds it.
    ///
    /// `serves_users` says whether other folios from the same allocator have become a user's.
    pub(crate) fn at_rest(&self, view: &View, serves_users: bool) -> Option<Rule> {
        if self.has(SUPPRESSED) || matches!(view.role, Role::Exempt | Role::Typed | Role::PageTable)
        {
            return None;
        }
        if self.life == Life::Frozen && view.count == 0 {
            return (view.role == Role::User && view.accounted > 0).then_some(Rule::LeftFrozen);
        }
        if self.is_short(view) {
            return Some(Rule::BelowAccounted);
        }
        // Memory failure keeps one reference, so that the page is never used again.
        let excess = self.count(view) > view.accounted.saturating_add(view.poisoned.into());
        if !excess || !self.may_be_live() {
            None
        } else if view.role == Role::User || self.has(WAS_USER | WAS_PAGE_TABLE) {
            Some(Rule::Excess)
        } else {
            (serves_users || self.has(MOVABLE)).then_some(Rule::NeverUsed)
        }
    }
}
