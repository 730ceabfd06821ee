// SPDX-License-Identifier: GPL-2.0

//! The tracker's rules: what the tracker records about a folio, and when the record shows a bug.
//!
//! A tracepoint fires after the access that it reports, and its caller may be preempted in between.
//! So events from different CPUs arrive in any sequence, and an event may even arrive in the
//! folio's next life (the time from an allocation to the free). Only two kinds of event are
//! ordered, because their caller owns the folio: the event that ends a life, and the event that
//! starts the next. The rules rely on those two, and on the folio's real state. They use the other
//! events only to find the call site to blame.

mod ledger;
mod record;
mod suspects;

pub(crate) use record::{Outcome, Record};
pub(crate) use suspects::{is_helper, Ranking};

use super::Kind;
use crate::util::named;

/// The number of a call stack in the tracker's table.
pub(crate) type Site = u16;

/// The site of every stack that the table had no room for.
pub(crate) const UNKNOWN_SITE: Site = 0;

/// What the tracker knows about call sites, across all folios.
pub(crate) trait Sites {
    /// Returns how many of the folios that `site` has touched were later freed correctly.
    fn clean_frees(&self, site: Site) -> u32;
    /// Returns whether both sites have a close caller in common, as a get and its put often do.
    fn are_related(&self, one: Site, other: Site) -> bool;
}

named! {
    /// An operation on a refcount.
    Op {
        Set "set",
        Get "get",
        TryGet "try_get",
        /// A decrement that does not test for zero.
        Decrement "decrement",
        Put "put",
        LastPut "last_put",
        Freeze "freeze",
        Unfreeze "unfreeze",
        /// The page went back to the page allocator.
        Free "free",
    }
}

/// An operation that has succeeded.
#[derive(Clone, Copy)]
pub(crate) struct Event {
    pub(crate) op: Op,
    /// The value that a store wrote, or else the change to the count.
    pub(crate) refs: i32,
    pub(crate) site: Site,
    pub(crate) cpu: u32,
}

/// What a page is used for, as far as its `struct page` shows.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Role {
    /// Any other page. Its `struct page` does not show who should hold its references.
    #[default]
    Other,
    /// Anonymous memory, the page cache or hugetlb.
    User,
    PageTable,
    /// A page of any other page type, or a tail page.
    Typed,
    /// A reserved or offline page, whose owner may set the count to any value.
    Exempt,
}

/// The real state of a folio, read with no lock.
#[derive(Clone, Copy, Default)]
pub(crate) struct View {
    pub(crate) count: i32,
    /// What `folio_expected_ref_count()` returns.
    pub(crate) accounted: i32,
    pub(crate) mapcount: i32,
    pub(crate) order: u32,
    pub(crate) role: Role,
    pub(crate) anon: bool,
    pub(crate) swap_cache: bool,
    pub(crate) page_cache: bool,
    pub(crate) private: bool,
    pub(crate) locked: bool,
    pub(crate) poisoned: bool,
}

named! {
    /// A rule that a folio has broken.
    Rule {
        BelowAccounted "below_accounted",
        BelowZero "below_zero",
        StoreOverLive "store_over_live",
        DecrementToZero "decrement_to_zero",
        IncrementOfFree "increment_of_free",
        IncrementOfFrozen "increment_of_frozen",
        FreedWhileCounted "freed_while_counted",
        SpuriousLost "spurious_lost",
        Excess "excess",
        NeverUsed "never_used",
        LeftFrozen "left_frozen",
    }
}

impl Rule {
    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::BelowAccounted | Self::BelowZero => Kind::ExtraPut,
            Self::StoreOverLive | Self::SpuriousLost => Kind::LostReference,
            Self::DecrementToZero | Self::Excess | Self::NeverUsed => Kind::Leak,
            Self::IncrementOfFree => Kind::UseAfterFree,
            Self::IncrementOfFrozen => Kind::GetOnFrozen,
            Self::FreedWhileCounted => Kind::FreedWhileCounted,
            Self::LeftFrozen => Kind::LeftFrozen,
        }
    }

    pub(crate) fn detail(self) -> &'static str {
        match self {
            Self::BelowAccounted => "the count fell below what the mappings and caches account for",
            Self::BelowZero => "a put took the count below zero",
            Self::StoreOverLive => "a store overwrote the count of a live folio",
            Self::DecrementToZero => "a plain decrement reached zero, so nothing frees the folio",
            Self::IncrementOfFree => "a plain increment revived a folio after its last put",
            Self::IncrementOfFrozen => "a plain increment revived a frozen folio",
            Self::FreedWhileCounted => "a folio was freed while its count was not zero",
            Self::SpuriousLost => "the count reached zero while a speculative reference was held",
            Self::Excess => "a folio has more references than its mappings and caches account for",
            Self::NeverUsed => "a folio was allocated as user memory, but never used or freed",
            Self::LeftFrozen => "a folio that is in use was frozen, and never unfrozen",
        }
    }

    /// Returns whether the rule is about a count that is too high, so that a get is more likely to
    /// be at fault than a put.
    fn blames_gets(self) -> bool {
        matches!(self, Self::Excess | Self::NeverUsed)
    }
}
