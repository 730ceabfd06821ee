// SPDX-License-Identifier: GPL-2.0

//! Small utilities that use no kernel types, so that programs on the host can compile them too.

#![forbid(unsafe_code)]

pub(crate) mod json;

use core::fmt::{self, Display};

/// Defines an enum whose variants have names.
macro_rules! named {
    ($(#[$meta:meta])* $enum:ident { $($(#[$doc:meta])* $variant:ident $name:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $enum {
            $($(#[$doc])* $variant,)*
        }

        impl $enum {
            #[allow(dead_code)]
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];
            #[allow(dead_code)]
            pub(crate) const NAMES: &[&str] = &[$($name,)*];

            #[allow(dead_code)]
            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}
pub(crate) use named;

/// Returns a value that displays whatever the closure writes.
pub(crate) fn display(write: impl Fn(&mut fmt::Formatter<'_>) -> fmt::Result) -> impl Display {
    struct Closure<F>(F);

    impl<F: Fn(&mut fmt::Formatter<'_>) -> fmt::Result> Display for Closure<F> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.0(f)
        }
    }

    Closure(write)
}

/// Sorts `items` with a Shell sort. The sorts in `core` make objtool warn about functions that do
/// not return.
#[allow(dead_code)]
pub(crate) fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    let mut gap = items.len();
    while gap > 1 {
        gap = gap / 3 + 1;
        for mut at in gap..items.len() {
            while at >= gap && key(&items[at - gap]) > key(&items[at]) {
                items.swap(at - gap, at);
                at -= gap;
            }
        }
    }
}
