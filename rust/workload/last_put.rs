// SPDX-License-Identifier: GPL-2.0

//! `last_put`: nothing but last puts, to price the claim.

use super::{boxed, frames::Frames, Needs, Row, Workload, FRAMES};
use crate::{
    checker::{Finding, Kind},
    engine::{Counter, Tally, Worker},
    refcount::{Job, Refcount},
};

pub(super) const ROW: Row = Row {
    name: "last_put",
    help: "each thread drops its own folios' last reference and sets it again",
    needs: Needs::Refcount,
    keys: &[FRAMES],
    create: |plan| boxed(LastPut(Frames::private(plan)?)),
};

struct LastPut(Frames);

impl Workload for LastPut {
    fn work(&self, worker: &Worker<'_>) {
        worker.dispatch(Loop(&self.0, worker));
    }

    fn settle(&self, controller: &Worker<'_>) {
        self.0.settle(controller);
    }

    fn missing_race(&self, _: &Tally) -> Option<&'static str> {
        None
    }

    fn memory_bytes(&self) -> u64 {
        self.0.memory_bytes()
    }
}

struct Loop<'a>(&'a Frames, &'a Worker<'a>);

impl Job for Loop<'_> {
    type Output = ();

    #[inline(never)]
    fn full<R: Refcount>(self, refcount: &R) {
        let Self(frames, worker) = self;
        let mut turns = frames.own(worker).iter().cycle();
        worker.drive(|n| {
            for frame in turns.by_ref().take(n as usize) {
                let folio = frame.cell.folio();
                if !refcount.put(folio, 1) {
                    frame.report(
                        worker,
                        Finding::new(Kind::Leak, "the last put did not free"),
                    );
                }
                refcount.set(folio, 1);
            }
            worker.tally().add(Counter::Frees, n.into());
            worker.tally().add(Counter::Ops, n.into());
        });
    }
}
