// SPDX-License-Identifier: GPL-2.0

//! What the lines of a race mean, and how they are judged.
//!
//! A replay and the explorer share this code. They differ only in how they choose the next actor
//! and in how they run a call.

mod books;
mod call;
mod mainline;
mod play;

pub(crate) use books::{Books, OTHERS};
pub(crate) use call::{Call, Page, Progress};
#[allow(unused_imports, reason = "only the explorer tells the cases apart")]
pub(crate) use mainline::Case;
pub(crate) use play::{Budget, Outcome, Play};
