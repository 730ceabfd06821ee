// SPDX-License-Identifier: GPL-2.0

//! Reads the text of a C file through libclang. The text shows what the IR cannot: the macros, the
//! types, and the code that was compiled away.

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
