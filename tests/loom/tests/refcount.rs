// SPDX-License-Identifier: GPL-2.0

//! The refcount protocols under loom.

use crate::explore::{assert_finds, catches, explore, race, DATA_RACE};
use crate::page::{Page, Setup, Start};
use crate::protocol::handoff::{Handoff, MAX_BATCH};
use crate::protocol::{cas::Cas, guess::Guess, locked_bit::LockedBit, planted::Bug, Protocol};
use std::rc::Rc;

/// The largest count that 31 bits hold.
const FULL: u32 = i32::MAX as u32;

/// Starts with `N` references.
fn owner<P: Protocol, const N: u32>(page: &Page<P>) {
    page.touch();
    page.put(N);
}

/// Acts like a PFN walker: takes `N` speculative references, whatever the page is now used for.
fn getter<P: Protocol, const N: u32>(page: &Page<P>) {
    if page.try_get(N) {
        owner::<P, N>(page);
    }
}

/// Starts with one reference, and migrates or splits the page.
fn freezer<P: Protocol>(page: &Page<P>) {
    if page.freeze(1) {
        page.rewrite_and_unfreeze(1);
    }
    page.put(1);
}

/// Acts like compaction: takes a speculative reference, and then tries to freeze the page.
fn isolator<P: Protocol>(page: &Page<P>) {
    if page.try_get(1) {
        freezer(page);
    }
}

/// Starts with the page frozen.
fn unfreezer<P: Protocol>(page: &Page<P>) {
    page.rewrite_and_unfreeze(1);
    page.put(1);
}

fn allocator<P: Protocol>(page: &Page<P>) {
    if page.alloc() {
        owner::<P, 1>(page);
    }
}

fn reader<P: Protocol>(page: &Page<P>) {
    if page.lookup() {
        owner::<P, 1>(page);
    }
}

struct Model<P> {
    name: &'static str,
    start: Start,
    actors: Vec<fn(&Page<P>)>,
}

/// Returns every model, with the cheap ones first.
#[rustfmt::skip]
fn models<P: Protocol>() -> Vec<Model<P>> {
    use Start::{FrozenAtBrink, Live};
    const HUGE: u32 = MAX_BATCH + 1;
    let model = |name, start, actors: &[fn(&Page<P>)]| Model { name, start, actors: actors.into() };
    let (put, get) = (owner::<P, 1>, getter::<P, 1>);
    vec![
        model("put_put", Live(4), &[put, put, owner::<P, 2>]),
        model("get_put", Live(1), &[put, get, get]),
        model("reuse", Live(1), &[put, get, allocator]),
        model("lookup", Live(1), &[Page::evict, reader, allocator]),
        model("reset", FrozenAtBrink, &[unfreezer, get, get]),
        model("freeze", Live(1), &[freezer, get, get]),
        model("drift", FrozenAtBrink, &[get, get, getter::<P, 3>]),
        model("isolate", Live(1), &[put, isolator, get]),
        model("batch", Live(1), &[put, getter::<P, 3>, getter::<P, 2>]),
        model("batch_huge", Live(1), &[put, getter::<P, HUGE>, getter::<P, 2>]),
        model("batch_reuse", Live(2), &[owner::<P, 2>, getter::<P, 3>, allocator]),
        model("batch_isolate", Live(1), &[put, getter::<P, 2>, isolator]),
        model("overflow", Live(FULL), &[owner::<P, FULL>, get, getter::<P, 2>]),
        model("get_put_4", Live(2), &[put, put, get, get]),
        model("reuse_4", Live(1), &[put, get, allocator, get]),
        model("lookup_4", Live(1), &[Page::evict, reader, allocator, reader]),
        model("freeze_4", Live(1), &[freezer, get, allocator, getter::<P, 2>]),
        model("batch_4", Live(1), &[put, getter::<P, 3>, allocator, getter::<P, 2>]),
        model("overflow_4", Live(FULL), &[owner::<P, FULL>, get, get, getter::<P, 2>]),
    ]
}

/// The most preemptions in an execution with three actors, and with four. `None` is no bound.
#[derive(Clone, Copy)]
struct Depth(Option<usize>, Option<usize>);

const BRIEF: Depth = Depth(Some(3), Some(2));
const QUICK: Depth = Depth(Some(5), Some(3));
const FAR: Depth = Depth(None, Some(3));
const DEEP: Depth = Depth(None, Some(5));
/// The guard adds a read to every get, which makes an unbounded search too slow even for three
/// actors. `test_loom.py` has the explorer search similar guarded races without a bound.
const DEEP_GUARDED: Depth = Depth(Some(6), Some(3));

impl<P: Protocol + 'static> Model<P> {
    fn check(self, setup: Setup, Depth(three, four): Depth) -> Result<(), String> {
        let bound = if self.actors.len() > 3 { four } else { three };
        let name = self.name;
        explore(bound, move || {
            let page = Rc::new(Page::new(self.start, setup));
            race(&page, &self.actors);
            page.audit();
        })
        .map_err(|why| format!("{why} (model {name})"))
    }
}

/// Checks the models that `wanted` names, up to the first failure.
fn check<P: Protocol + 'static>(
    setup: Setup,
    depth: Depth,
    wanted: impl Fn(&str) -> bool,
) -> Result<(), String> {
    let mut models = models::<P>();
    models.retain(|model| wanted(model.name));
    assert!(!models.is_empty());
    let check = |model: Model<P>| model.check(setup, depth);
    models.into_iter().try_for_each(check)
}

const PLAIN: Setup = Setup {
    bug: None,
    guard: false,
    acquire_claim: false,
};
const GUARD: Setup = Setup {
    guard: true,
    ..PLAIN
};
const ACQUIRE_CLAIM: Setup = Setup {
    acquire_claim: true,
    ..PLAIN
};

fn all(_: &str) -> bool {
    true
}

#[test]
fn cas_passes() {
    check::<Cas>(PLAIN, BRIEF, all).unwrap();
}

#[test]
fn guess_passes() {
    check::<Guess>(PLAIN, BRIEF, all).unwrap();
}

#[test]
fn handoff_passes() {
    check::<Handoff>(PLAIN, QUICK, all).unwrap();
}

#[test]
fn handoff_passes_with_the_guard() {
    check::<Handoff>(GUARD, BRIEF, all).unwrap();
}

#[test]
#[ignore = "slow"]
fn deep_cas_passes() {
    check::<Cas>(PLAIN, FAR, all).unwrap();
}

#[test]
#[ignore = "slow"]
fn deep_handoff_passes() {
    check::<Handoff>(PLAIN, DEEP, all).unwrap();
}

#[test]
#[ignore = "slow"]
fn deep_handoff_passes_with_the_guard() {
    check::<Handoff>(GUARD, DEEP_GUARDED, all).unwrap();
}

/// The known defect `stolen_zero`. Neither the guard nor an ordered claim helps.
#[test]
fn locked_bit_frees_by_the_wrong_destructor() {
    for guard in [false, true] {
        let setup = Setup {
            guard,
            ..ACQUIRE_CLAIM
        };
        let outcome = check::<LockedBit>(setup, QUICK, |name| name == "reuse");
        assert_finds(outcome, "wrong_destructor");
    }
}

/// The known defect `overflow`.
#[test]
fn locked_bit_leaks_on_overflow() {
    let outcome = check::<LockedBit>(ACQUIRE_CLAIM, QUICK, |name| name == "overflow");
    assert_finds(outcome, "leak");
}

/// The known defect `raw_zero`, which `handoff` shares.
#[test]
fn only_cas_keeps_getters_off_a_free_page_at_zero() {
    fn walk<P: Protocol + 'static>() -> Result<(), String> {
        let model = Model::<P> {
            name: "free_at_zero",
            start: Start::FreeAtZero,
            actors: vec![getter::<P, 1>; 3],
        };
        model.check(PLAIN, QUICK)
    }
    walk::<Cas>().unwrap();
    assert_finds(walk::<LockedBit>(), "use_after_free");
    assert_finds(walk::<Handoff>(), "use_after_free");
}

/// The known defect `relaxed_claim`.
#[test]
fn locked_bit_claims_without_acquire() {
    let outcome = check::<LockedBit>(PLAIN, QUICK, |name| name == "get_put");
    assert_finds(outcome, DATA_RACE);
}

#[test]
fn locked_bit_passes_with_an_acquire_claim_and_no_reuse_or_overflow() {
    let sound = |name: &str| {
        let reuses = name.contains("reuse") || name == "lookup";
        !reuses && name != "overflow" && !name.ends_with("_4")
    };
    check::<LockedBit>(ACQUIRE_CLAIM, FAR, sound).unwrap();
}

#[test]
fn planted_in_handoff() {
    use Bug::*;
    for (bug, kind, model) in [
        (NoClaim, "use_after_free", "get_put"),
        // The free races with what a holder did before its put.
        (ClaimByOr, DATA_RACE, "get_put"),
        (UndoFailedGet, "drift", "drift"),
        (ResetByStore, "leak", "reset"),
        (NoReset, "drift", "drift"),
        (FreezeToZero, "get_on_frozen", "freeze"),
        // A holder comes and goes between the read and the store, unordered with the freezer.
        (FreezeByStore, DATA_RACE, "freeze"),
        (UnfreezeByAdd, "leak", "reset"),
        (NoRepeat, "leak", "get_put"),
        (FreeAtZero, "use_after_free", "get_put"),
        (RelaxedUnfreeze, DATA_RACE, "freeze"),
        (RelaxedPut, DATA_RACE, "put_put"),
        (EarlyUnfreeze, DATA_RACE, "freeze"),
        (NoRecheck, "wrong_folio", "lookup"),
    ] {
        let setup = Setup {
            bug: Some(bug),
            ..PLAIN
        };
        catches(bug, kind, || {
            check::<Handoff>(setup, BRIEF, |name| name == model)
        });
    }
}
