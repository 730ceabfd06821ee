// SPDX-License-Identifier: GPL-2.0

//! What a path has done to one folio's references.

/// An instruction of the function that is being followed.
pub(super) type Site = Option<u32>;

/// How the function came by the folio.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Source {
    /// From its caller, or from memory. Somebody holds a reference, and it may be this function.
    #[default]
    Lent,
    /// With the only reference.
    Allocated,
    /// With a reference of its own, beside those of others.
    Given,
    /// Another path puts it, so it is taken to have come with a reference.
    Assumed,
    /// From a batch, which holds the reference.
    Element,
    /// These three give no reference. A lock may keep the folio in place.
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

/// What keeps a folio in place that was found without a reference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Guard {
    /// Whatever the function's caller holds.
    #[default]
    Caller,
    /// The spinlock that the function took as its nth.
    Lock(u8),
    Nothing,
}

/// For a batch or an array: whether it holds references.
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
    /// The references that the function has gained, less those that it has dropped.
    pub(super) held: i8,
    /// A further number of references, known only by the expression that computes it.
    pub(super) counted: Option<u64>,
    pub(super) fill: Fill,
    /// Its references are pins.
    pub(super) pinned: bool,
    /// A page table or a list may have taken over a reference, so none is known to leak.
    pub(super) handed: bool,
    /// It has been stored, which may or may not hand over a reference.
    pub(super) stored: bool,
    /// It has been stored while the function held a reference that it had taken for the purpose.
    pub(super) backed: bool,
    /// Someone else's reference may have come to the function, so one more put is in order.
    pub(super) spare: bool,
    /// The function has put a number of its caller's references that it computes.
    pub(super) put_many: bool,
    /// That spare reference is only a guess, so a put may as well be of the caller's.
    pub(super) maybe_spare: bool,
    /// A cache holds it too, so its lock keeps it in place.
    pub(super) shared: bool,
    /// Nothing more is known of it, and nothing more is reported.
    pub(super) lost: bool,
    /// What is known of it rests on a guess.
    pub(super) doubtful: bool,
    /// It went to a function pointer, which is taken to have only borrowed it.
    pub(super) lent_blindly: bool,
    /// None until the function locks or unlocks it.
    pub(super) locked: Option<bool>,
    /// The function has passed its caller's folio to a free function.
    pub(super) freed: bool,
    /// Its reference came from a speculative get.
    pub(super) speculative: bool,
    pub(super) guard: Guard,
    /// Where it was found or allocated.
    pub(super) found: Site,
    /// Where its latest reference was taken.
    pub(super) taken: Site,
    /// The speculative get that has not been followed by a recheck.
    pub(super) unchecked: Site,
    /// Where a page table or a cache gave up its reference, which has not been put since.
    pub(super) unmapped: Site,
    /// Where its count was made zero.
    pub(super) frozen: Site,
    /// Where the function's last reference went, or the lock that stood in for one.
    pub(super) released: Site,
    /// Where it was used while only the caller's locks could keep it in place.
    pub(super) touched: Site,
    /// Where the last pointer to it went out of use.
    pub(super) dropped: Site,
}

impl Folio {
    pub(super) fn holds(&self) -> bool {
        self.held > 0 || self.counted.is_some() || self.fill == Fill::Full
    }

    /// Whether someone else may now be responsible for the function's references.
    pub(super) fn is_out_of_sight(&self) -> bool {
        self.lost || self.put_many || self.handed || self.stored
    }

    /// Whether returning now, without the folio, would leave something undone.
    pub(super) fn is_pending(&self) -> bool {
        !self.is_out_of_sight()
            && (self.holds() || self.frozen.is_some() || self.unmapped.is_some())
    }

    /// Gives a reference that was taken for a store to the place where the folio was stored.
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

    /// What two paths must agree on to be merged.
    pub(super) fn essence(&self) -> Self {
        let flag = |site: Site| site.map(|_| 0);
        Self {
            shared: false,
            doubtful: false,
            lent_blindly: false,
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
            locked: self.locked.filter(|_| !self.is_out_of_sight()),
            ..*self
        }
    }

    /// With what another path, of the same essence, adds.
    pub(super) fn merged(self, other: Self) -> Self {
        Self {
            shared: self.shared || other.shared,
            doubtful: self.doubtful && other.doubtful,
            lent_blindly: self.lent_blindly && other.lent_blindly,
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
