// SPDX-License-Identifier: GPL-2.0

//! A call that stalls between two of its accesses.
//!
//! The call runs on a thread of its own, whose stack keeps its place in the real code, Rust or C.
//! That thread and the replay take strict turns, so a replay is deterministic.

use super::setup::{Report, Setup};
use crate::{checker::race::Call, sys::kthread::Thread};
use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    sync::{Arc, CondVar, Mutex},
};

#[derive(Clone, Copy)]
struct Turn {
    /// The number of accesses that the call may still make. At 0, it is the replay's turn.
    granted: u32,
    /// What the call has done in its turn.
    report: Report,
}

#[pin_data]
struct Handover {
    #[pin]
    turn: Mutex<Turn>,
    #[pin]
    passed: CondVar,
}

impl Handover {
    /// Passes `report` to the replay. Unless the call has finished, waits until it may make another
    /// access.
    fn report_and_wait(&self, report: Report) {
        let mut turn = self.turn.lock();
        turn.report.add(report);
        let finished = report.progress.result.is_some();
        turn.granted = match finished {
            true => 0,
            false => turn.granted.saturating_sub(report.progress.accesses),
        };
        if turn.granted == 0 {
            self.passed.notify_all();
        }
        while turn.granted == 0 && !finished {
            self.passed.wait(&mut turn);
        }
    }
}

/// A call on its own thread.
///
/// Dropping this lets the call finish. If the call does not finish, its thread sleeps for good.
pub(super) struct Stall {
    handover: Arc<Handover>,
    thread: Option<Thread>,
    finished: bool,
}

impl Stall {
    /// A call that makes this many accesses in a row is taken to be waiting for another actor.
    pub(super) const MAX_ACCESSES: u32 = 10_000;

    /// Stalls `call` before its first access.
    pub(super) fn new(setup: Arc<Setup>, actor: usize, call: Call) -> Result<Self> {
        let turn = Turn {
            granted: 0,
            report: Report::default(),
        };
        let handover = pin_init!(Handover {
            turn <- new_mutex!(turn),
            passed <- new_condvar!(),
        });
        let handover = Arc::pin_init(handover, GFP_KERNEL)?;
        let theirs = handover.clone();
        let thread = Thread::spawn(actor, move || {
            theirs.report_and_wait(Report::default());
            theirs.report_and_wait(setup.call(
                actor,
                call,
                Some(&|report| theirs.report_and_wait(report)),
            ));
        })?;
        Ok(Self {
            handover,
            thread: Some(thread),
            finished: false,
        })
    }

    /// Lets the call make that many more `accesses`, which must not be 0.
    pub(super) fn advance(&mut self, accesses: u32) -> Report {
        let mut turn = self.handover.turn.lock();
        turn.granted = accesses;
        self.handover.passed.notify_all();
        while turn.granted != 0 {
            self.handover.passed.wait(&mut turn);
        }
        self.finished = turn.report.progress.result.is_some();
        core::mem::take(&mut turn.report)
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        if !self.finished {
            self.advance(Self::MAX_ACCESSES);
        }
        if let Some(thread) = self.thread.take_if(|_| !self.finished) {
            thread.abandon();
        }
    }
}
