// SPDX-License-Identifier: GPL-2.0

//! The tracker's record of one page, and the rules that depend on that record.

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

/// The folio has been user memory ([`Role::User`]) in this life, so its references can be accounted
/// for.
const WAS_USER: u8 = 1 << 0;
const WAS_PAGE_TABLE: u8 = 1 << 1;
/// The folio was allocated with `__GFP_MOVABLE`, which is meant for user memory.
const MOVABLE: u8 = 1 << 2;
/// The life that is about to start was allocated with `__GFP_MOVABLE`.
const NEXT_MOVABLE: u8 = 1 << 3;
/// A speculative get has succeeded, so the folio is live although the event that made it so has not
/// arrived yet.
const ABOUT_TO_LIVE: u8 = 1 << 4;
/// Nothing more is reported in this life, because a bug has been reported already or because the
/// folio was held before the tracker started.
const SUPPRESSED: u8 = 1 << 5;
/// A put has found the count too low, and the tracker's thread has yet to confirm that.
const SHORT: u8 = 1 << 6;
const TOUCHED: u8 = 1 << 7;

/// A past event, in a compact form.
#[derive(Clone, Copy, Default)]
pub(crate) struct Past {
    pub(crate) op: Option<Op>,
    pub(crate) cpu: u8,
    pub(crate) site: Site,
    pub(crate) refs: i16,
    /// The count just after the event.
    pub(crate) count: i16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Nothing,
    /// The folio has become user memory.
    Used,
    /// The folio has been freed correctly.
    Ended,
    /// The count is too low now, but another CPU may be about to raise it.
    Short,
    Broke(Rule),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    ledger: Ledger,
    latest: [Past; LATEST],
    /// The sum of the changes of all events. It carries over into the next life, in which the event
    /// of a late put may arrive.
    balance: i32,
    /// The site that started this life.
    pub(crate) allocator: Site,
    /// The put that first found the count too low.
    short_at: Site,
    /// The number of events so far, modulo 256.
    pub(crate) sequence: u8,
    life: Life,
    flags: u8,
    /// The number of scan passes that have found the folio in error since its last event.
    pub(crate) failed_passes: u8,
    /// The number of further accesses for which the tracker keeps its spurious reference. It is 0
    /// if the tracker holds no reference.
    pub(crate) spurious: u8,
    /// Whether the put of the spurious reference was the last put, and the folio has yet to be
    /// freed.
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

    /// Returns the latest events, oldest first. Some may belong to an earlier life.
    pub(crate) fn latest(&self) -> impl DoubleEndedIterator<Item = &Past> + Clone {
        let (newer, older) = self.latest.split_at(usize::from(self.next) % LATEST);
        older.iter().chain(newer).filter(|it| it.op.is_some())
    }

    /// Returns the site that is known to have broken `rule`, if there is such a site.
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

    /// Returns the count without the tracker's own spurious reference.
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

    /// Drops the suspicion that the count is too low.
    pub(crate) fn clear_short(&mut self) {
        self.flags &= !SHORT;
        self.short_at = UNKNOWN_SITE;
    }

    /// Suppresses reports on a folio that had extra references when the tracker started. The
    /// tracker cannot know who holds them, so it must not call them a leak.
    pub(crate) fn suppress_if_held(&mut self, view: &View) {
        if self.life == Life::Unknown && view.role == Role::User && view.count > view.accounted {
            self.flags |= SUPPRESSED;
        }
    }

    /// Records that the page allocator is about to return the page for a `__GFP_MOVABLE`
    /// allocation.
    pub(crate) fn allocated_movable(&mut self) {
        self.flags |= NEXT_MOVABLE;
    }

    /// Records that the page has gone back to the allocator with a count of zero.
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

    /// Resets the record, because the count may have changed without an event. The tracker then
    /// knows as little about the page as when it started.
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

    /// Records the put of the spurious reference. `view` is the state after that put.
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

    /// Records `event`, and checks it against the rules. `view` is the state after the event.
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
            // The count may also be 0 because of another CPU's last put. But then that put's event
            // is still missing, and the balance is not 0.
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

    /// Ends the folio's life after its last put. The caller owns the folio, so `view` is stable.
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

    /// Returns [`Outcome::Broke`] if `broken` is true, at most once in each life. Poisoned and
    /// exempt pages are never reported: memory failure handling revives pages by design, and the
    /// owner of an exempt page may store any count.
    pub(crate) fn broke_if(&mut self, broken: bool, rule: Rule, view: &View) -> Outcome {
        if !broken || self.has(SUPPRESSED) || view.poisoned || view.role == Role::Exempt {
            return Outcome::Nothing;
        }
        self.flags |= SUPPRESSED;
        Outcome::Broke(rule)
    }

    /// Returns the rule that the folio breaks, given that nobody is using it and no batch holds it.
    ///
    /// `serves_users` says whether other folios from the same allocation site have become user
    /// memory.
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
        // Memory failure handling keeps one reference, so that the page is never used again.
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
