// SPDX-License-Identifier: GPL-2.0

//! Checks that mainline's counter could have given a protocol's results, which KSM relies on.
//!
//! Every call is recorded with its result and the times of its first and last access. There must
//! be a sequence of the calls that gives the same results under [`Cas`], and in which a call that
//! ended before another began still comes first. Counts are compared only as zero or not zero.

use crate::explore::{assert_finds, catches, explore, race};
use crate::lkmm::Atomic;
use crate::page::brink;
use crate::protocol::handoff::{Handoff, MAX_BATCH};
use crate::protocol::planted::{Bug, Tampered};
use crate::protocol::{cas::Cas, guess::Guess, locked_bit::LockedBit};
use crate::protocol::{Op, Order, Protocol, Word};
use crate::stepper::{alone, Stepper};
use std::cell::{Cell, RefCell};
use std::{marker::PhantomData, ops::RangeInclusive, rc::Rc};

const DIFFERS: &str = "differs_from_mainline";

#[derive(Clone, Debug)]
struct Call {
    op: Op,
    result: bool,
    during: RangeInclusive<u32>,
}

/// Whether mainline's counter, which stands at `count`, can explain `calls`.
fn explains(count: u32, calls: &[Call]) -> bool {
    let comes_first = |index: usize| {
        let mut rest = calls.to_vec();
        let (call, mut count) = (rest.remove(index), count);
        let follows = |other: &Call| other.during.end() < call.during.start();
        let mainline = |word: &Stepper| Tampered::<Cas, _>::new(word, None).apply(call.op) != 0;
        !rest.iter().any(follows)
            && alone(&mut count, mainline) == call.result
            && explains(count, &rest)
    };
    calls.is_empty() || (0..calls.len()).any(comes_first)
}

/// The refcount as one call sees it. The call is taken to last only from its first access to its
/// last, which makes the check as strict as possible.
struct Timed<'a> {
    word: &'a Atomic,
    clock: &'a Cell<u32>,
    first: Cell<Option<u32>>,
}

impl Timed<'_> {
    fn tick<T>(&self, result: T) -> T {
        self.clock.set(self.clock.get() + 1);
        self.first.set(self.first.get().or(Some(self.clock.get())));
        result
    }
}

impl Word for Timed<'_> {
    /// Reads the newest value: a stale one would be blamed on the protocol.
    fn load(&self, _: Order) -> u32 {
        self.fetch_add(0, Order::Relaxed)
    }

    fn store(&self, value: u32, order: Order) {
        self.word.store(value, order);
        self.tick(());
    }

    fn fetch_add(&self, n: u32, order: Order) -> u32 {
        self.tick(self.word.fetch_add(n, order))
    }

    fn fetch_sub(&self, n: u32, order: Order) -> u32 {
        self.tick(self.word.fetch_sub(n, order))
    }

    fn cmpxchg(&self, old: u32, new: u32, order: Order) -> Result<(), u32> {
        self.tick(self.word.cmpxchg(old, new, order))
    }
}

struct History<P> {
    word: Atomic,
    clock: Cell<u32>,
    calls: RefCell<Vec<Call>>,
    bug: Option<Bug>,
    guard: bool,
    protocol: PhantomData<P>,
}

impl<P: Protocol> History<P> {
    fn call(&self, op: Op) -> bool {
        let word = Timed {
            word: &self.word,
            clock: &self.clock,
            first: Cell::new(None),
        };
        let op = match op {
            Op::TryGet(n) if self.guard => Op::TryGetGuarded(n),
            op => op,
        };
        let result = Tampered::<P, _>::new(&word, self.bug).apply(op) != 0;
        let during = word.first.get().expect("a call makes an access")..=self.clock.get();
        self.calls.borrow_mut().push(Call { op, result, during });
        result
    }
}

/// Starts with `N` references.
fn owner<P: Protocol, const N: u32>(history: &History<P>) {
    history.call(Op::Put(N));
}

fn getter<P: Protocol, const N: u32>(history: &History<P>) {
    if history.call(Op::TryGet(N)) {
        history.call(Op::Put(N));
    }
}

/// Keeps what it gets. As in `ksm_get_folio()`, a failure is followed by another try.
fn keeper<P: Protocol>(history: &History<P>) {
    let _ = history.call(Op::TryGet(1)) || history.call(Op::TryGet(1));
}

fn counter<P: Protocol>(history: &History<P>) {
    history.call(Op::Count);
    history.call(Op::Count);
}

/// A getter that, if it frees the page, allocates it and puts it again.
fn recycler<P: Protocol>(history: &History<P>) {
    if history.call(Op::TryGet(1)) && history.call(Op::Put(1)) {
        unfreezer(history);
    }
}

fn isolator<P: Protocol>(history: &History<P>) {
    if history.call(Op::TryGet(1)) && history.call(Op::Freeze(1)) {
        history.call(Op::Unfreeze(1));
    }
}

/// Starts with the page dead.
fn unfreezer<P: Protocol>(history: &History<P>) {
    history.call(Op::Unfreeze(1));
    history.call(Op::Put(1));
}

/// A name, the count at the start, and the actors.
type Model<P> = (&'static str, u32, Vec<fn(&History<P>)>);

#[rustfmt::skip]
fn models<P: Protocol>() -> Vec<Model<P>> {
    const HUGE: u32 = MAX_BATCH + 1;
    const FULL: u32 = i32::MAX as u32 - HUGE - 2;
    let model = |name, count, actors: &[fn(&History<P>)]| (name, count, actors.into());
    let (put, get) = (owner::<P, 1>, getter::<P, 1>);
    vec![
        model("ksm", 1, &[put, keeper]),
        model("count", 1, &[put, get, counter]),
        model("get_put", 1, &[put, get, keeper]),
        model("reuse", 1, &[put, recycler, keeper]),
        model("isolate", 1, &[put, isolator, keeper]),
        model("batch", 2, &[owner::<P, 2>, getter::<P, 2>, keeper]),
        model("batch_count", 1, &[put, getter::<P, 2>, counter]),
        model("batch_isolate", 1, &[put, getter::<P, 2>, isolator]),
        model("batch_huge", 1, &[put, getter::<P, HUGE>, keeper]),
        model("full", FULL, &[owner::<P, FULL>, getter::<P, HUGE>, getter::<P, 2>]),
        model("reset", 0, &[unfreezer, get, keeper]),
    ]
}

/// Checks the models that `wanted` names, up to the first failure.
fn check<P: Protocol + 'static>(
    bug: Option<Bug>,
    guard: bool,
    preemptions: Option<usize>,
    wanted: impl Fn(&str) -> bool,
) -> Result<(), String> {
    let mut models = models::<P>();
    models.retain(|model| wanted(model.0));
    assert!(!models.is_empty());
    models.into_iter().try_for_each(|(name, count, actors)| {
        explore(preemptions, move || {
            let history = Rc::new(History {
                word: Atomic::new(if count == 0 { brink::<P>() } else { count }),
                clock: Cell::new(0),
                calls: RefCell::default(),
                bug,
                guard,
                protocol: PhantomData,
            });
            race(&history, &actors);
            let calls = history.calls.take();
            assert!(explains(count, &calls), "{DIFFERS}: {name}: {calls:?}");
        })
    })
}

#[test]
fn cas_and_guess_are_mainline() {
    check::<Cas>(None, false, Some(2), |_| true).unwrap();
    check::<Guess>(None, false, Some(2), |_| true).unwrap();
}

#[test]
fn handoff_is_mainline() {
    for guard in [false, true] {
        check::<Handoff>(None, guard, Some(4), |_| true).unwrap();
    }
}

#[test]
#[ignore = "slow"]
fn deep_handoff_is_mainline() {
    for guard in [false, true] {
        check::<Handoff>(None, guard, None, |_| true).unwrap();
    }
}

/// The locked bit's count can read 0, and then be positive again.
#[test]
fn locked_bit_is_not_mainline() {
    let outcome = check::<LockedBit>(None, false, None, |name| name == "count");
    assert_finds(outcome, DIFFERS);
}

#[test]
fn planted_in_handoff() {
    let bug = Bug::FailAtZero;
    let run = |guard, model| check::<Handoff>(Some(bug), guard, None, |name| name == model);
    catches(bug, DIFFERS, || run(false, "ksm"));
    // Try each other operation that can find a zero: a batch, a guarded get and a count.
    for (guard, model) in [
        (false, "batch_huge"),
        (true, "batch_count"),
        (false, "count"),
    ] {
        assert_finds(run(guard, model), DIFFERS);
    }
}
