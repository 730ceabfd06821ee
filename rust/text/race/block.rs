// SPDX-License-Identifier: GPL-2.0

//! What the page of a race is, and the batch that a call may find it in.

use crate::util::named;
use core::fmt;

named! {
    /// What the page is used as, which decides how it has to be freed.
    #[derive(Default, Hash)]
    PageType {
        #[default]
        Plain "plain",
        /// It is charged too, and from order 2 on it is queued for a deferred split.
        Lru "lru",
        Charged "charged",
        PageFrag "page_frag",
        Hugetlb "hugetlb",
        Device "device",
        /// It is frozen for as long as it is allocated.
        Slab "slab",
    }
}

impl PageType {
    /// Whether it takes more to free such a page than to hand it to the allocator.
    pub(crate) fn has_destructor(self) -> bool {
        !matches!(self, Self::Plain | Self::PageFrag)
    }
}

/// What was allocated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Block {
    pub(crate) order: u32,
    /// Its other pages are not tails, and its first page does not know of them.
    pub(crate) noncompound: bool,
    pub(crate) page_type: PageType,
}

impl Block {
    /// What a look at the first page finds.
    pub(crate) fn visible(self) -> Self {
        Self {
            order: if self.noncompound { 0 } else { self.order },
            noncompound: false,
            ..self
        }
    }
}

/// As it follows `start N` or `alloc`.
impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.order != 0 {
            write!(f, " order={}", self.order)?;
        }
        if self.page_type != PageType::Plain {
            write!(f, " type={}", self.page_type.name())?;
        }
        f.write_str(if self.noncompound { " noncompound" } else { "" })
    }
}

/// The entries that one call is given. The explorer makes up all of them but the race's page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Batch {
    /// It is 0 if the page is alone.
    pub(crate) size: u8,
    /// The index of the race's page.
    pub(crate) at: u8,
    /// Some entries are NULL.
    pub(crate) holes: bool,
}

impl Batch {
    /// `scripts/explorer/c/batches.c` has room for this many entries.
    pub(super) const MAX_SIZE: u8 = 64;
}

/// As it follows an operation.
impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.size != 0 {
            write!(f, " batch={}", self.size)?;
        }
        if self.at != 0 {
            write!(f, " at={}", self.at)?;
        }
        f.write_str(if self.holes { " holes" } else { "" })
    }
}
