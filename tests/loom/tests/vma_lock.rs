// SPDX-License-Identifier: GPL-2.0

//! The per-VMA lock: one object, the owner that readers belong to, and another that exits.

use crate::explore::{catches, explore, race, DATA_RACE};
use crate::lkmm::{Atomic, Plain};
use crate::protocol::planted::{vma_lock::TamperedWorld, Bug};
use crate::protocol::vma_lock::*;
use crate::protocol::{Order, Word};
use crate::sleep::Queue;
use loom::sync::atomic::{fence, Ordering};
use std::{cell::Cell, rc::Rc};

const HOME: usize = 0;
const OTHER: usize = 1;

struct Model {
    refcnt: Atomic,
    vma_seq: Atomic,
    owner: Plain<usize>,
    contents: Plain<()>,
    mm_seqs: [Atomic; 2],
    /// The reference count of the other owner, which is freed when this reaches 0.
    users: Atomic,
    queue: Queue,

    freed: Cell<bool>,
    readers: Cell<u32>,
    writing: Cell<bool>,
    bug: Option<Bug>,
}

impl World for Model {
    type Vma = ();
    type Mm = usize;

    fn refcnt(&self, (): ()) -> impl Word {
        &self.refcnt
    }

    fn vma_seq(&self, (): ()) -> impl Word {
        &self.vma_seq
    }

    fn mm_seq(&self, mm: usize) -> impl Word {
        &self.mm_seqs[mm]
    }

    fn owner(&self, (): ()) -> usize {
        self.owner.get()
    }

    fn all_vmas(&self, mm: usize, mut visit: impl FnMut(()) -> bool) -> bool {
        self.owner.get() != mm || visit(())
    }

    fn pinned(&self, mm: usize, section: impl FnOnce()) {
        assert!(mm == OTHER && !self.freed.get(), "use_after_free: by a pin");
        self.users.fetch_add(1, Order::Relaxed);
        section();
        self.drop_other();
    }

    fn wait(&self, (): (), drained: impl Fn() -> bool) -> bool {
        while !drained() {
            self.queue.sleep_unless(&drained);
        }
        control_dependency();
        true
    }

    fn wake(&self, mm: usize) {
        fence(Ordering::SeqCst);
        // The exit also accesses `users`, so this load makes loom try both interleavings.
        self.users.load(Order::Relaxed);
        assert!(
            mm == HOME || !self.freed.get(),
            "use_after_free: by a wake-up"
        );
        if self.queue.is_active() {
            self.queue.wake_one();
        }
    }
}

/// Stands for a control dependency, which loom lacks. An acquire fence is stronger, and
/// `tests/litmus/vma_lock/reader-writes.litmus` shows what the real dependency does not order.
fn control_dependency() {
    fence(Ordering::Acquire);
}

impl Model {
    fn world(&self) -> TamperedWorld<'_, Self> {
        TamperedWorld::of_writer(self, self.bug)
    }

    fn readers_world(&self) -> TamperedWorld<'_, Self> {
        TamperedWorld::of_reader(self, self.bug)
    }

    fn drop_other(&self) {
        self.freed.set(self.users.fetch_sub(1, Order::Full) == 1);
    }

    fn write_section(&self, mm: usize, section: impl FnOnce()) {
        assert!(begin_write_all(&self.world(), mm));
        assert!(start_write(&self.world(), (), mm));
        assert!(self.readers.get() == 0, "broken_exclusion");
        self.writing.set(true);
        self.contents.set(());
        section();
        self.writing.set(false);
        end_write_all(&self.world(), mm);
    }

    fn unmap(&self) {
        assert!(detach(&self.world(), ()));
        control_dependency();
    }
}

fn reader(model: &Model) {
    if try_read(&model.readers_world(), (), HOME).is_ok() {
        assert!(!model.writing.get(), "broken_exclusion");
        assert!(model.owner.get() == HOME, "broken_exclusion: another's");
        model.readers.set(model.readers.get() + 1);
        model.contents.get();
        // This access lets loom switch threads inside the critical section.
        model.refcnt.load(Order::Relaxed);
        model.readers.set(model.readers.get() - 1);
        end_read(&model.readers_world(), ());
    }
    model.queue.finish();
}

/// Takes the read lock and never drops it. The model must have no writer.
fn lasting_reader(model: &Model) {
    let _ = try_read(&model.readers_world(), (), HOME);
    let word = model.refcnt.load(Order::Relaxed);
    assert!(word & WRITER == 0, "limit_overflow");
}

fn writer(model: &Model) {
    model.write_section(HOME, || ());
    model.queue.finish();
}

/// Writes once, wraps the sequence number, and writes again under the same number.
fn wrapping_writer(model: &Model) {
    model.write_section(HOME, || ());
    model.mm_seqs[HOME].store(LAST_SEQ, Order::Release);
    writer(model);
}

/// Unmaps the object, and maps it for the other owner.
fn recycler(model: &Model) {
    model.write_section(HOME, || model.unmap());
    model.write_section(OTHER, || {
        model.owner.set(OTHER);
        attach(&model.world(), ());
    });
    model.queue.finish();
}

/// The other owner unmaps the object, and is freed.
fn exit(model: &Model) {
    model.write_section(OTHER, || model.unmap());
    model.drop_other();
    model.queue.finish();
}

/// The refcount and the owner at the start, the actors, and the expected refcount at the end.
type Race = (u32, usize, &'static [fn(&Model)], u32);

const WRITE: Race = (1, HOME, &[writer, reader], 1);
const WRAP: Race = (1, HOME, &[wrapping_writer, reader], 1);
const RECYCLE: Race = (1, HOME, &[recycler, reader], 1);
const EXIT: Race = (1, OTHER, &[exit, reader], 0);
const LAST_PLACE: Race = (LIMIT - 1, HOME, &[lasting_reader, lasting_reader], LIMIT);

fn check(case: Race, preemptions: Option<usize>, bug: Option<Bug>) -> Result<(), String> {
    let (word, owner, actors, end) = case;
    explore(preemptions, move || {
        let model = Rc::new(Model {
            refcnt: Atomic::new(word),
            vma_seq: Atomic::new(UNLOCKED),
            owner: Plain::new(owner),
            contents: Plain::new(()),
            mm_seqs: [Atomic::new(0), Atomic::new(10)],
            users: Atomic::new(1),
            queue: Queue::new(actors.len()),
            freed: Cell::new(false),
            readers: Cell::new(0),
            writing: Cell::new(false),
            bug,
        });
        race(&model, actors);
        assert!(model.refcnt.load(Order::Relaxed) == end, "leak");
    })
}

#[test]
fn two_actors() {
    for case in [WRITE, RECYCLE, EXIT, LAST_PLACE] {
        check(case, None, None).unwrap();
    }
    check(WRAP, Some(2), None).unwrap();
}

#[test]
fn two_readers_against_the_writer() {
    check((1, HOME, &[writer, reader, reader], 1), Some(2), None).unwrap();
    check((1, OTHER, &[exit, reader, reader], 0), Some(2), None).unwrap();
}

#[test]
fn planted_in_vma_lock() {
    for (bug, kind, case) in [
        (Bug::NoWakeup, "lost_wakeup", WRITE),
        (Bug::NoLimit, "limit_overflow", LAST_PLACE),
        (Bug::FreedOwner, "use_after_free", EXIT),
        // The writer does not wait for the reader, so nothing orders their accesses.
        (Bug::SeqWrap, DATA_RACE, WRAP),
    ] {
        catches(bug, kind, || check(case, None, Some(bug)));
    }
}
