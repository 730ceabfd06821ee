// SPDX-License-Identifier: GPL-2.0

//! The allocation that a race's page belongs to, and the batch in which a call may be given the
//! page.

use crate::util::named;
use core::fmt;

named! {
    /// What the page is used as, which decides how it has to be freed.
    #[derive(Default, Hash)]
    PageType {
        #[default]
        Plain "plain",
        /// A folio on the LRU. It is also charged, and from order 2 on it is queued for a deferred
        /// split.
        Lru "lru",
        Charged "charged",
        PageFrag "page_frag",
        Hugetlb "hugetlb",
        Device "device",
        /// A slab page, which is frozen for as long as it is allocated.
        Slab "slab",
    }
}

impl PageType {
    /// Returns whether freeing such a page takes more than handing it to the page allocator.
    pub(crate) fn has_destructor(self) -> bool {
        !matches!(self, Self::Plain | Self::PageFrag)
    }
}

/// One allocation of `1 << order` pages. The race is about the first of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Block {
    pub(crate) order: u32,
    /// The other pages are not tail pages, so the first page does not record the order.
    pub(crate) noncompound: bool,
    pub(crate) page_type: PageType,
}

impl Block {
    /// Returns the block as it appears to code that reads only the first `struct page`.
    pub(crate) fn visible(self) -> Self {
        Self {
            order: if self.noncompound { 0 } else { self.order },
            noncompound: false,
            ..self
        }
    }
}

/// Writes the options that follow `start N` or `alloc` in a race file.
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

/// The entries that one call is given. The explorer generates all of them except the race's page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Batch {
    /// The number of entries, or 0 if the call takes no batch.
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

/// Writes the options that follow an operation in a race file.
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
