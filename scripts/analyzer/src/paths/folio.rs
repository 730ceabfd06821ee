// SPDX-License-Identifier: GPL-2.0

//! What a path has done to one folio's references.

/// An instruction of the function that is being followed.
pub(super) type Site = Option<u32>;

/// How the function obtained the folio.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Source {
    /// It came from the caller or from memory. Somebody holds a reference, possibly this function.
    #[default]
    Lent,
    /// It was allocated, so the function has the only reference.
    Allocated,
    /// A callee returned it with a reference for this function. Others may hold references too.
    Given,
    /// Another path puts it, so it is assumed to have come with a reference.
    Assumed,
    /// It is an element of a batch, which holds the reference.
    Element,
    /// This lookup and the next two give no reference, but a lock may keep the folio from being
    /// freed.
    Xarray,
    PageTable,
    Pfn,
}

impl Source {
    pub(super) fn is_owned(self) -> bool {
        matches!(self, Self::Allocated | Self::Given | Self::Assumed)
    }

    pub(super) fn is_unheld(self) -> bool {
        matches!(self, Self::Xarray | Self::PageTable | Self::Pfn)
    }
}

/// What keeps a folio from being freed, if it was looked up without a reference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Guard {
    /// Whichever lock the function's caller holds.
    #[default]
    Caller,
    /// The spinlock that the function took at this depth of nesting.
    Lock(u8),
    Nothing,
}

/// Whether a batch or an array holds references.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Fill {
    #[default]
    Unknown,
    Empty,
    Full,
    /// Its references have been put one by one.
    Drained,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Folio {
    pub(super) source: Source,
    /// The number of references that the function has gained, minus those that it has dropped.
    pub(super) held: i8,
    /// Further references whose number is not a constant, as a hash of the expression for it.
    pub(super) counted: Option<u64>,
    pub(super) fill: Fill,
    /// The references are pins.
    pub(super) pinned: bool,
    /// A page table or a list may have taken over a reference, so no leak can be reported.
    pub(super) handed: bool,
    /// The pointer has been stored, which may or may not hand over a reference.
    pub(super) stored: bool,
    /// The pointer was stored while the function held an extra reference, taken for that store.
    pub(super) backed: bool,
    /// The function may have taken over someone else's reference, so one more put is allowed.
    pub(super) spare: bool,
    /// The function has put a computed number of its caller's references.
    pub(super) put_many: bool,
    /// `spare` is only a guess, so a put may just as well drop the caller's reference.
    pub(super) maybe_spare: bool,
    /// A cache also holds the folio, so the folio lock keeps it from being freed.
    pub(super) shared: bool,
    /// The analysis has lost track of the folio, and reports nothing more about it.
    pub(super) lost: bool,
    /// What is known about the folio rests on a guess.
    pub(super) doubtful: bool,
    /// The folio went to a function pointer or to I/O, which is assumed to have only borrowed it.
    pub(super) assumed_borrowed: bool,
    /// Whether the folio is locked, or `None` until the function locks or unlocks it.
    pub(super) locked: Option<bool>,
    /// The function has passed its caller's folio to a free function.
    pub(super) freed: bool,
    /// The reference came from a speculative get.
    pub(super) speculative: bool,
    pub(super) guard: Guard,
    /// Where the folio was looked up or allocated.
    pub(super) found: Site,
    /// Where the function last went from holding no reference to holding one.
    pub(super) taken: Site,
    /// The speculative get that has not been followed by a recheck.
    pub(super) unchecked: Site,
    /// Where a page table or a cache gave up its reference, which has not been put since.
    pub(super) unmapped: Site,
    /// Where the refcount became zero.
    pub(super) frozen: Site,
    /// Where the function put its last reference, or released the lock that protected the folio.
    pub(super) released: Site,
    /// Where the folio was used while only the caller's locks could protect it.
    pub(super) touched: Site,
    /// Where the last pointer to the folio went out of use.
    pub(super) dropped: Site,
}

impl Folio {
    pub(super) fn holds(&self) -> bool {
        self.held > 0 || self.counted.is_some() || self.fill == Fill::Full
    }

    /// Returns whether other code may now be responsible for the function's references.
    pub(super) fn has_escaped(&self) -> bool {
        self.lost || self.put_many || self.handed || self.stored
    }

    /// Returns whether the function still has to put, unfreeze or return the folio.
    pub(super) fn is_pending(&self) -> bool {
        !self.has_escaped() && (self.holds() || self.frozen.is_some() || self.unmapped.is_some())
    }

    /// Hands a reference that was taken for a store over to the place where the folio was stored.
    pub(super) fn settle(&mut self) {
        let own = i8::from(self.source.is_owned());
        if (self.backed || self.stored)
            && !self.handed
            && (self.held > own || self.counted.is_some())
        {
            self.held -= i8::from(self.counted.take().is_none());
            // A loop that stores many pages takes a reference for each.
            if self.source == Source::Lent {
                self.held = self.held.min(0);
            }
            (self.stored, self.shared) = (false, true);
            self.doubtful |= self.held > 0;
        } else if self.backed && self.held > 0 {
            self.stored = true;
        }
        self.backed = false;
    }

    /// Returns the part of the state on which two paths must agree in order to be merged.
    pub(super) fn merge_key(&self) -> Self {
        let flag = |site: Site| site.map(|_| 0);
        Self {
            shared: false,
            doubtful: false,
            assumed_borrowed: false,
            found: None,
            touched: None,
            taken: if self.holds() {
                self.taken
            } else {
                flag(self.taken)
            },
            unchecked: flag(self.unchecked),
            unmapped: flag(self.unmapped),
            released: flag(self.released),
            locked: self.locked.filter(|_| !self.has_escaped()),
            ..*self
        }
    }

    /// Merges in the state from another path that has the same merge key.
    pub(super) fn merged(self, other: Self) -> Self {
        Self {
            shared: self.shared || other.shared,
            doubtful: self.doubtful && other.doubtful,
            assumed_borrowed: self.assumed_borrowed && other.assumed_borrowed,
            touched: self.touched.or(other.touched),
            ..self
        }
    }

    pub(super) fn lose(&mut self) {
        *self = Self {
            lost: true,
            ..Self::default()
        };
    }
}
