// SPDX-License-Identifier: GPL-2.0

//! The rules by which storms, races and the tracker judge a folio, and the violations and counters
//! that they report.
//!
//! This module uses no kernel types, so that programs on the host judge by the same rules as the
//! kernel module.

#![forbid(unsafe_code)]

pub(crate) mod books;
mod counter;
pub(crate) mod race;
pub(crate) mod track;
mod violation;

pub(crate) use counter::Counter;
pub(crate) use violation::{Defect, Finding, Kind, Verdict, Violation};
