// SPDX-License-Identifier: GPL-2.0

//! What the lines of a race mean, and how they are judged.
//!
//! A replay and the explorer differ only in who goes next and in how a call is run.

mod books;
mod call;
mod mainline;
mod play;

pub(crate) use books::{Books, OTHERS};
pub(crate) use call::{Call, Page, Progress};
#[allow(unused_imports, reason = "only the explorer tells the cases apart")]
pub(crate) use mainline::Case;
pub(crate) use play::{Budget, Outcome, Play};
