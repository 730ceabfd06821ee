// SPDX-License-Identifier: GPL-2.0

//! A table that gives each call stack a small number.
//!
//! The kernel's stack depot does the same job. But it allocates, which can fail inside the page
//! allocator, and it never frees. This table has a fixed size, and an entry is written only when
//! its stack is first seen.

use crate::{
    checker::track::{is_helper, Site, UNKNOWN_SITE},
    sys::{
        irq::Word,
        memory,
        trace::{Stack, Symbol},
    },
};
use kernel::{prelude::*, sync::SetOnce};

const PROBES: usize = 32;

#[derive(Default)]
struct Entry {
    stack: SetOnce<Stack>,
    /// Not 0 if the stack has changed a count, as opposed to only reading a count.
    changes: Word,
    /// Not 0 if a folio that the stack allocated has become user memory.
    serves_users: Word,
}

pub(crate) struct Stacks(KVVec<Entry>);

/// Sets `flag`. Only the first call writes to the cache line.
#[inline(always)]
fn raise(flag: &Word) {
    if flag.get() == 0 {
        flag.set(1);
    }
}

impl Stacks {
    pub(super) const ENTRY_BYTES: usize = size_of::<Entry>();
    pub(super) const MOST: usize = Site::MAX as usize + 1;

    /// Creates a table. `capacity` must be a power of two, and at most [`Self::MOST`].
    pub(crate) fn new(capacity: usize) -> Result<Self> {
        memory::table(capacity, Entry::default).map(Self)
    }

    /// Returns the number of `stack`, which is added if it is new, or [`UNKNOWN_SITE`] if there is
    /// no room. Two CPUs that add the same stack at once may get different numbers.
    #[inline(always)]
    pub(crate) fn number(&self, stack: &Stack, changes: bool) -> Site {
        // A kernel that cannot unwind gives empty stacks. As one site they would make every
        // allocation look like one of user memory.
        if stack[0] == 0 {
            return UNKNOWN_SITE;
        }
        let mix = |hash: u64, &frame: &usize| {
            (hash.rotate_left(5) ^ frame as u64).wrapping_mul(0x517c_c1b7_2722_0a95)
        };
        let start = (stack.iter().fold(0, mix) >> 40) as usize;
        for index in (start..start + PROBES).map(|it| it & (self.0.len() - 1)) {
            let entry = &self.0[index];
            let is_match = match entry.stack.as_ref() {
                Some(known) => known.iter().zip(stack).all(|(a, b)| a == b),
                None => index != usize::from(UNKNOWN_SITE) && entry.stack.populate(*stack),
            };
            if is_match {
                if changes {
                    raise(&entry.changes);
                }
                return index as Site;
            }
        }
        UNKNOWN_SITE
    }

    fn entry(&self, site: Site) -> Option<&Entry> {
        self.0
            .get(usize::from(site))
            .filter(|_| site != UNKNOWN_SITE)
    }

    /// Returns the site's return addresses, innermost first.
    pub(super) fn frames(&self, site: Site) -> impl Iterator<Item = usize> + Clone + '_ {
        let stack = self.entry(site).and_then(|it| it.stack.as_ref());
        stack
            .into_iter()
            .flatten()
            .copied()
            .take_while(|&it| it != 0)
    }

    /// Returns the site's frames, without the innermost frames that only act for their caller.
    pub(super) fn callers(&self, site: Site) -> impl Iterator<Item = usize> + Clone + '_ {
        self.frames(site).skip(self.helpers(site))
    }

    pub(super) fn helpers(&self, site: Site) -> usize {
        let is_caller = |frame| !is_helper(Symbol::of(frame).function());
        self.frames(site).position(is_caller).unwrap_or(0)
    }

    /// Returns whether the stacks have a common caller within a few frames, counted over both
    /// stacks.
    pub(super) fn are_related(&self, one: Site, other: Site) -> bool {
        const NEAR: usize = 6;

        let mut outer = self.frames(one).take(NEAR).enumerate().skip(1);
        outer.any(|(depth, frame)| {
            let mut near = self.frames(other).skip(1).take(NEAR - depth);
            near.any(|it| it == frame)
        })
    }

    pub(crate) fn serves_users(&self, site: Site) -> bool {
        self.entry(site)
            .is_some_and(|it| it.serves_users.get() != 0)
    }

    pub(crate) fn set_serves_users(&self, site: Site) {
        if let Some(entry) = self.entry(site) {
            raise(&entry.serves_users);
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Site> + '_ {
        let known = self.0.iter().enumerate();
        known.filter_map(|(site, it)| it.stack.as_ref().map(|_| site as Site))
    }

    pub(super) fn changes(&self, site: Site) -> bool {
        self.entry(site).is_some_and(|it| it.changes.get() != 0)
    }
}
