// SPDX-License-Identifier: GPL-2.0

//! Checks that mainline's counter could have given the results of a race's calls.
//!
//! It could if each call can be assigned one instant, between its start and its return, at which it
//! acts on a plain counter and gives the result that it really gave. This is Herlihy and Wing's
//! linearizability. A *history* is one such assignment. The checker keeps every history that is
//! still possible, and extends them only when a call returns.
//!
//! The call at which the last history fails is often not the one at fault: a count that wrongly
//! read 0 comes to light only when a get succeeds later. So a history is also kept if one of the
//! known [`Case`]s would explain a result, and that case is then an *excuse* of the history. The
//! checker reports the smallest set of excuses that explains every result so far.

use crate::{
    text::race::{Verb, MAX_ACTORS},
    util::named,
};

/// This is enough for five overlapping calls. If there are more histories, those with the most
/// excuses are dropped first.
const MAX_HISTORIES: usize = 64;

/// Mainline's `FOLIO_REF_COUNT_LIMIT`, from which `folio_get_checked()` refuses.
pub(super) const CHECKED_LIMIT: u32 = 0x7fff_ffff - (1 << 26);

named! {
    /// The differences from mainline that a user may allow individually. The mildest comes first.
    Case {
        LastPutMoves "last_put_moves",
        CountZeroThenLive "count_zero_then_live",
        GetFailsOnLivePage "get_fails_on_live_page",
    }
}

impl Case {
    fn bit(self) -> u8 {
        1 << self as u8
    }

    fn detail(self) -> &'static str {
        match self {
            Self::LastPutMoves => {
                "the last put was made by a different caller than on mainline. That is safe only \
                 if every caller reads the page's order and type after its put, not before"
            }
            Self::CountZeroThenLive => {
                "the count read 0 on a page that was still live. On mainline a page at 0 stays \
                 dead until its owner revives it, and memory-failure and hugetlb rely on that"
            }
            Self::GetFailsOnLivePage => {
                "a get failed on a page that was live. On mainline that means frozen or freed, \
                 so a caller such as ksm_get_folio() treats the folio as gone"
            }
        }
    }
}

/// Describes a `result` of `verb` that no [`Case`] explains.
fn unexplained(verb: Option<Verb>, result: bool) -> &'static str {
    match (verb, result) {
        (Some(Verb::TryGet), true) => {
            "a get succeeded where mainline's count is 0, so its caller would use a page that is \
             being freed or moved"
        }
        (Some(Verb::GetChecked), true) => {
            "a checked get succeeded where mainline's fails, so its callers could make the \
             count overflow"
        }
        (Some(Verb::Freeze), false) => {
            "a freeze failed though the count was the expected one, so migration, splitting and \
             reclaim would give up on a folio that nobody else holds"
        }
        (Some(Verb::Freeze), true) => {
            "a freeze succeeded though the count was not the expected one, so a folio could be \
             moved or freed while a reference is held"
        }
        (Some(Verb::Count), true) => {
            "the count was not 0 on a page that is frozen or free, so callers that test for 0 \
             would take the page to be in use"
        }
        _ => "no interleaving of these calls on mainline's counter gives these results",
    }
}

/// The state that one sequence of the calls so far has led to.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct History {
    count: u32,
    /// A bit for each actor whose call has acted, but not yet returned.
    acted: u16,
    /// A bit for each of those calls whose result was true, or a count that is not zero.
    results: u16,
    /// A bit for each [`Case`] that this history needs as an excuse.
    excuses: u8,
}

/// Why a history cannot go on with a call.
enum Range {
    Overflow,
    Underflow,
}

impl History {
    fn then(self, actor: usize, (verb, n): (Verb, u32)) -> Result<Self, Range> {
        let (more, less) = (self.count.saturating_add(n), self.count.checked_sub(n));
        let (count, result) = match verb {
            Verb::TryGet | Verb::GetChecked if self.count == 0 => (0, false),
            Verb::GetChecked if self.count >= CHECKED_LIMIT => (self.count, false),
            Verb::TryGet | Verb::GetChecked => (more, true),
            Verb::Get => (more, false),
            Verb::Dec => (less.ok_or(Range::Underflow)?, false),
            Verb::Freeze if self.count == n => (0, true),
            Verb::Freeze => (self.count, false),
            // An excused last put must not carry a reference over into the page's next life.
            Verb::Alloc if self.excuses != 0 && self.count != 0 => return Err(Range::Underflow),
            Verb::Unfreeze | Verb::Set => (n, false),
            Verb::Alloc => (1, false),
            Verb::Count => (self.count, self.count != 0),
            _ => (less.ok_or(Range::Underflow)?, self.count == n),
        };
        let next = Self {
            count,
            acted: self.acted | 1 << actor,
            results: self.results | u16::from(result) << actor,
            ..self
        };
        (count < 1 << 31).then_some(next).ok_or(Range::Overflow)
    }

    fn excused(self, case: Case) -> Self {
        Self {
            excuses: self.excuses | case.bit(),
            ..self
        }
    }

    /// Returns whether this history makes `other` redundant, because it has the same state and
    /// needs no additional excuse.
    fn covers(self, other: Self) -> bool {
        let excuses = other.excuses;
        Self { excuses, ..self } == other && self.excuses & !excuses == 0
    }

    /// Returns a sort key that prefers fewer excuses, and then milder ones.
    fn cost(self) -> (u32, u8) {
        (self.excuses.count_ones(), self.excuses)
    }
}

/// A set of histories. It is kept sorted, so that equal sets compare equal.
#[derive(Clone, PartialEq, Eq)]
struct Histories {
    all: [History; MAX_HISTORIES],
    used: usize,
}

impl Histories {
    fn new() -> Self {
        Self {
            all: [History::default(); MAX_HISTORIES],
            used: 0,
        }
    }

    fn used(&self) -> &[History] {
        &self.all[..self.used]
    }

    fn remove(&mut self, at: usize) {
        self.all[at..self.used].rotate_left(1);
        self.used -= 1;
    }

    fn insert(&mut self, history: History) -> Result<(), Status> {
        if self.used().iter().any(|it| it.covers(history)) {
            return Ok(());
        }
        while let Some(at) = self.used().iter().position(|&it| history.covers(it)) {
            self.remove(at);
        }
        if self.used == MAX_HISTORIES {
            let worst = (0..self.used).max_by_key(|&at| self.all[at].cost());
            match worst.filter(|&at| self.all[at].cost() > history.cost()) {
                Some(at) => self.remove(at),
                None if self.all.iter().any(|it| it.cost() < history.cost()) => return Ok(()),
                None => return Err(Status::TooManyCalls),
            }
        }
        let at = self.used().partition_point(|it| *it < history);
        self.all[self.used] = history;
        self.used += 1;
        self.all[at..self.used].rotate_right(1);
        Ok(())
    }
}

impl core::hash::Hash for Histories {
    fn hash<H: core::hash::Hasher>(&self, state: &mut H) {
        self.used().hash(state);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Status {
    Judging,
    /// The race did not ask for the comparison, or the count went out of range, or a difference
    /// that has no excuse was already reported.
    Off,
    /// Too many calls overlapped.
    TooManyCalls,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Mainline {
    status: Status,
    histories: Histories,
    /// A bit for each [`Case`] that has been reported, and that every history may therefore use.
    reported: u8,
}

/// A call that has returned.
#[derive(Clone, Copy)]
struct Returned<'a> {
    actor: usize,
    result: bool,
    /// Returns the call that an actor is in. The call that has just returned still counts.
    call: &'a dyn Fn(usize) -> Option<(Verb, u32)>,
}

impl Returned<'_> {
    fn verb(self) -> Option<Verb> {
        (self.call)(self.actor).map(|(verb, _)| verb)
    }
}

impl Mainline {
    /// Starts the comparison from `count`. With `None`, nothing is compared.
    pub(super) fn new(count: Option<u32>) -> Self {
        let mut histories = Histories::new();
        let count = count.filter(|&count| count < 1 << 31);
        histories.all[0].count = count.unwrap_or(0);
        histories.used = 1;
        Self {
            status: count.map_or(Status::Off, |_| Status::Judging),
            histories,
            reported: 0,
        }
    }

    pub(super) fn had_too_many_calls(&self) -> bool {
        self.status == Status::TooManyCalls
    }

    /// Records that `actor`'s call has returned `result`, and returns the differences that this
    /// reveals.
    ///
    /// `call` returns the call that an actor is in. It must still return this call for `actor`.
    pub(super) fn differences(
        &mut self,
        actor: usize,
        result: bool,
        call: &dyn Fn(usize) -> Option<(Verb, u32)>,
    ) -> impl Iterator<Item = (Option<Case>, &'static str)> {
        let returned = Returned {
            actor,
            result,
            call,
        };
        let earlier = self.reported;
        let other = (!self.admits(returned)).then(|| (None, unexplained(returned.verb(), result)));
        let new = self.reported & !earlier;
        let cases = Case::ALL.iter().filter(move |it| new & it.bit() != 0);
        cases.map(|&it| (Some(it), it.detail())).chain(other)
    }

    /// Returns false if no history explains the result, even with excuses.
    fn admits(&mut self, returned: Returned<'_>) -> bool {
        // The closing put of the holders that are not actors is judged only by the books.
        if self.status != Status::Judging || returned.actor >= MAX_ACTORS {
            self.status = self.status.or_off();
            return true;
        }
        let mut next = Histories::new();
        let extended = self.histories.used().iter().try_for_each(|&history| {
            self.extend(history, returned, &mut next)?;
            // A call that wrongly finds the page dead has changed nothing, so it need not act.
            let case = match returned.verb() {
                _ if returned.result || history.acted & 1 << returned.actor != 0 => return Ok(()),
                Some(Verb::TryGet | Verb::GetChecked) => Case::GetFailsOnLivePage,
                Some(Verb::Count) => Case::CountZeroThenLive,
                _ => return Ok(()),
            };
            next.insert(history.excused(case))
        });
        let best = next.used().iter().min_by_key(|it| it.cost());
        self.histories.used = 0;
        match (extended, best) {
            (Ok(()), Some(best)) => self.reported = best.excuses,
            _ => {
                self.status = extended.err().unwrap_or(Status::Off);
                return extended.is_err();
            }
        }
        for &history in next.used() {
            let excuses = history.excuses | self.reported;
            // This cannot fail, because `next` held all of these histories.
            let _ = self.histories.insert(History { excuses, ..history });
        }
        true
    }

    /// Extends `history` with every sequence of pending calls that ends with the `returned` one.
    fn extend(
        &self,
        history: History,
        returned: Returned<'_>,
        next: &mut Histories,
    ) -> Result<(), Status> {
        /// The work grows as the factorial of this.
        const MAX_OVERLAP: usize = 6;

        let bit = 1 << returned.actor;
        if history.acted & bit != 0 {
            let over = History {
                acted: history.acted & !bit,
                results: history.results & !bit,
                ..history
            };
            return match (history.results & bit != 0) == returned.result {
                true => next.insert(over),
                false if returned.verb().is_some_and(Verb::puts) => {
                    next.insert(over.excused(Case::LastPutMoves))
                }
                false => Ok(()),
            };
        }
        let waiting = (0..MAX_ACTORS).filter(|other| history.acted & 1 << other == 0);
        let mut calls = waiting.filter_map(|other| Some((other, (returned.call)(other)?)));
        if calls.clone().count() > MAX_OVERLAP {
            return Err(Status::TooManyCalls);
        }
        calls.try_for_each(|(other, call)| match history.then(other, call) {
            Ok(longer) => self.extend(longer, returned, next),
            // The race itself has left the range that is judged.
            Err(Range::Overflow) if history.excuses == self.reported => Err(Status::Off),
            Err(Range::Underflow) if history.excuses == 0 => Err(Status::Off),
            Err(_) => Ok(()),
        })
    }
}

impl Status {
    fn or_off(self) -> Self {
        match self {
            Self::Judging => Self::Off,
            other => other,
        }
    }
}
