// SPDX-License-Identifier: GPL-2.0

//! The text of a C file as clang reads it, which shows what the IR cannot: the macros, the types,
//! and the code that was compiled away.

pub(crate) mod outline;
pub(crate) mod tokens;

use crate::ir::Place;
use clang::source::SourceLocation;

fn place(location: SourceLocation<'_>) -> Place {
    let found = location.get_expansion_location();
    Place {
        line: found.line,
        column: found.column,
    }
}
