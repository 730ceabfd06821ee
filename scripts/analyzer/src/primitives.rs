// SPDX-License-Identifier: GPL-2.0

//! The functions that the analyzer knows by name. The table is in `primitives.txt`.

use rustc_hash::FxHashMap;
use serde::{de::IntoDeserializer, Deserialize};
use std::sync::LazyLock;

/// What a known function does. A role that ends in `N` takes the number of references from the next
/// argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    Get,
    GetN,
    /// Takes a reference if it returns true.
    TryGet,
    TryGetN,
    Put,
    PutN,
    /// Drops a reference that is not the last.
    Decrement,
    DecrementN,
    /// Drops a reference. If it returns true, the count is zero and the caller must free the folio.
    PutTest,
    PutTestN,
    Freeze,
    /// Sets the count to its next argument.
    Unfreeze,
    /// Stores a count of 1.
    FirstGet,
    /// Reads the count, which is safe without a reference.
    Count,
    /// Returns a new folio with one reference, or NULL.
    Allocate,
    AllocateFrozen,
    /// Frees a folio whose count is zero.
    Free,
    FreeBatch,
    /// Changes the count in a way that cannot be followed.
    Forget,
    /// Fills an array with references, and returns their number. Its two arguments are the number
    /// of pages requested and the array.
    Gup,
    /// Works like `Gup`, but takes pins.
    Pin,
    Unpin,
    UnpinAll,
    PutAll,
    BatchAdd,
    BatchInit,
    BatchCount,
    /// Does nothing to any reference.
    Ignore,
    /// May take over some of the caller's references.
    HandOver,
    /// May give the caller references that someone else held.
    TakeBack,
    /// Takes or drops a reference that belongs to the folio's own state, and not to the caller.
    Share,
    FromXarray,
    FromPageTable,
    FromPfn,
    /// Rereads the slot or the page table entry that a folio came from.
    Recheck,
    /// Returns another pointer to the same folio.
    Same,
    /// Tests a property of a folio that is assumed not to change while the caller runs.
    Stable,
    Lock,
    TryLock,
    Unlock,
    SpinLock,
    SpinUnlock,
    RcuLock,
    RcuUnlock,
    /// Returns its argument, which is an errno or 0.
    ErrorPointer,
    Identity,
    Zero,
    /// `Assertion` comes before the condition of a debug assertion, and `Asserted` after it.
    Assertion,
    Asserted,
    /// `Warning` comes before the condition of a `WARN_ON()`, and `Warned` after it.
    Warning,
    Warned,
    /// Prints, traces or checks, and changes nothing.
    Report,
}

impl Role {
    pub(crate) fn only_reports(self) -> bool {
        use Role::*;
        matches!(self, Assertion | Asserted | Warning | Warned | Report)
    }

    pub(crate) fn is_pure(self) -> bool {
        matches!(self, Self::ErrorPointer | Self::Identity | Self::Zero)
    }

    pub(crate) fn locks(self) -> bool {
        matches!(
            self,
            Self::SpinLock | Self::SpinUnlock | Self::RcuLock | Self::RcuUnlock
        )
    }

    /// Returns whether the function changes a folio's refcount.
    pub(crate) fn changes_count(self) -> bool {
        use Role::*;
        matches!(
            self,
            Get | GetN | TryGet | TryGetN | Put | PutN | Decrement | DecrementN
        ) || matches!(self, PutTest | PutTestN | Freeze | Unfreeze | FirstGet)
            || matches!(self, Unpin | UnpinAll | PutAll | Gup | Pin)
    }

    /// Returns whether the paths of a function that calls this primitive have to be followed.
    pub(crate) fn counts(self) -> bool {
        !self.locks() && !matches!(self, Self::Ignore | Self::BatchCount)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Primitive {
    pub(crate) role: Role,
    /// The positions of the arguments that it acts on.
    pub(crate) arguments: [usize; 2],
}

#[derive(Default)]
struct Table {
    names: FxHashMap<&'static str, Primitive>,
    prefixes: Vec<(&'static str, Primitive)>,
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let mut table = Table::default();
    for line in include_str!("primitives.txt")
        .lines()
        .filter(|it| !it.starts_with('#'))
    {
        let mut words = line.split_whitespace();
        let Some(mut head) = words.next().map(|it| it.split(':')) else {
            continue;
        };
        let role: Result<_, serde::de::value::Error> =
            Role::deserialize(head.next().unwrap_or_default().into_deserializer());
        let mut positions = head.map(|it| it.parse().expect("a position in primitives.txt"));
        let first = positions.next().unwrap_or(0);
        let primitive = Primitive {
            role: role.expect("a role in primitives.txt"),
            arguments: [first, positions.next().unwrap_or(first + 1)],
        };
        for name in words {
            match name.strip_suffix('*') {
                Some(prefix) => table.prefixes.push((prefix, primitive)),
                None => _ = table.names.insert(name, primitive),
            }
        }
    }
    table
});

pub(crate) fn find(name: &str) -> Option<Primitive> {
    let by_prefix = || {
        TABLE
            .prefixes
            .iter()
            .find(|it| name.starts_with(it.0))
            .map(|it| it.1)
    };
    TABLE.names.get(name).copied().or_else(by_prefix)
}

pub(crate) fn role(name: &str) -> Option<Role> {
    find(name).map(|it| it.role)
}
