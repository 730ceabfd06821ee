// SPDX-License-Identifier: GPL-2.0

//! The operations of the race language.

macro_rules! verbs {
    ($($verb:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum Verb {
            $($verb,)*
        }

        impl Verb {
            pub(super) const ALL: &[Self] = &[$(Self::$verb,)*];
            pub(super) const NAMES: &[&str] = &[$($name,)*];
        }
    };
}

verbs! {
    TryGet "try_get",
    Get "get",
    Put "put",
    PutOwn "put_own",
    Dec "dec",
    Freeze "freeze",
    Unfreeze "unfreeze",
    Set "set",
    Alloc "alloc",
    Read "read",
    Write "write",
    Resume "resume",
    FreePages "free_pages",
    PutTestzero "put_testzero",
    Free "free",
    Count "count",
    Mark "mark",
    Clear "clear",
    Lock "lock",
    Unlock "unlock",
    Assert "assert",
    Return "return",
    GetChecked "get_checked",
}

impl Verb {
    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// Returns whether the operation is a put that frees the page when it drops the last reference.
    pub(crate) fn frees(self) -> bool {
        matches!(self, Self::Put | Self::PutOwn | Self::FreePages)
    }

    pub(crate) fn puts(self) -> bool {
        self.frees() || self == Self::PutTestzero
    }

    /// Returns whether the operation has a true or false result, which the condition `ok` tests.
    pub(crate) fn attempts(self) -> bool {
        self.puts() || matches!(self, Self::TryGet | Self::GetChecked | Self::Freeze)
    }

    pub(super) fn takes_name(self) -> bool {
        matches!(self, Self::Mark | Self::Clear | Self::Lock | Self::Unlock)
    }

    pub(super) fn needs_count(self) -> bool {
        matches!(self, Self::Freeze | Self::Unfreeze | Self::Set)
    }
}
