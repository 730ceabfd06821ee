// SPDX-License-Identifier: GPL-2.0

//! Seeded property tests: longer histories than loom can afford, all sequentially consistent.
//!
//! The reference model is a list of who holds how many references. `FOLIO_STORM_SEED` picks other
//! histories, and `PROPTEST_CASES` more of them.

use crate::checker::books::Phase;
use crate::explore::assert_finds;
use crate::protocol::handoff::{Handoff, MAX_BATCH};
use crate::protocol::{cas::Cas, guess::Guess, locked_bit::LockedBit};
use crate::protocol::{planted::Tampered, Op, Protocol};
use crate::stepper::{alone, Stepper};
use proptest::test_runner::{Config, RngAlgorithm, TestError, TestRng, TestRunner};
use proptest::{collection::vec, prelude::*, sample::select};
use std::marker::PhantomData;

const OVERFLOW: u32 = 1 << 31;

#[derive(Default)]
struct Actor {
    holds: u32,
    /// The operation in progress, and the incarnation of the page in which it began.
    busy: Option<(Op, Stepper, u32)>,
}

/// The protocol's word beside the reference model.
struct World<P> {
    word: u32,
    phase: Phase,
    /// Who froze the page last.
    freezer: usize,
    incarnation: u32,
    actors: [Actor; 6],
    protocol: PhantomData<P>,
}

macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err(format!($($message)*));
        }
    };
}

impl<P: Protocol> World<P> {
    fn new(start: u32) -> Self {
        let mut actors: [Actor; 6] = Default::default();
        actors[0].holds = start;
        Self {
            word: start,
            phase: Phase::Live,
            freezer: 0,
            incarnation: 0,
            actors,
            protocol: PhantomData,
        }
    }

    fn held(&self) -> u32 {
        self.actors.iter().map(|actor| actor.holds).sum()
    }

    fn quiet(&self) -> bool {
        self.actors.iter().all(|actor| actor.busy.is_none())
    }

    /// Returns the operation most like `wish` that actor `who` may legally do now.
    fn legal(&self, who: usize, wish: Op) -> Op {
        let holds = self.actors[who].holds;
        match (self.phase, wish) {
            (Phase::Frozen, _) if self.freezer == who => Op::Unfreeze(holds),
            // An allocation.
            (Phase::Free, Op::Put(_)) => Op::Set(1),
            (_, Op::TryGet(_) | Op::TryGetGuarded(_)) => wish,
            _ if holds == 0 => Op::TryGet(1),
            (_, Op::Put(n)) => Op::Put(n.min(holds)),
            (_, Op::Get(_)) => wish,
            (_, Op::Freeze(_)) => Op::Freeze(holds),
            _ => Op::Put(holds),
        }
    }

    /// Lets `who` make one access. If it has no operation in progress, it starts on `wish`.
    fn step(&mut self, who: usize, wish: Op) -> Result<(), String> {
        let busy = self.actors[who].busy.take();
        let undisturbed = busy.is_none() && self.quiet();
        let (op, stepper, incarnation) = busy.unwrap_or_else(|| {
            let op = self.legal(who, wish);
            if let Op::Put(n) = op {
                self.actors[who].holds -= n;
            }
            (op, Stepper::default(), self.incarnation)
        });
        let apply = |word: &Stepper| Tampered::<P, _>::new(word, None).apply(op) != 0;
        let cannot_fail = matches!(op, Op::Get(_) | Op::Unfreeze(_) | Op::Set(_));
        match stepper
            .step(&mut self.word, apply)
            .map(|ok| ok || cannot_fail)
        {
            None => self.actors[who].busy = Some((op, stepper, incarnation)),
            Some(true) => self.succeeded(who, op, incarnation)?,
            Some(false) if undisturbed => self.may_fail(who, op)?,
            Some(false) => {}
        }
        self.audit()
    }

    fn succeeded(&mut self, who: usize, op: Op, incarnation: u32) -> Result<(), String> {
        match op {
            Op::TryGet(n) | Op::TryGetGuarded(n) | Op::Get(n) => {
                ensure!(self.phase == Phase::Live, "get_on_frozen");
                self.actors[who].holds += n;
            }
            Op::Put(_) => {
                ensure!(self.phase == Phase::Live, "double_free");
                ensure!(self.held() == 0, "use_after_free");
                ensure!(self.incarnation == incarnation, "wrong_destructor");
                self.phase = Phase::Free;
            }
            Op::Freeze(_) => {
                ensure!(self.held() == self.actors[who].holds, "freeze_while_shared");
                (self.phase, self.freezer) = (Phase::Frozen, who);
            }
            Op::Unfreeze(_) => self.phase = Phase::Live,
            Op::Count | Op::Dec(_) => unreachable!("no history has {op:?}"),
            Op::Set(_) => {
                self.phase = Phase::Live;
                self.incarnation += 1;
                self.actors[who].holds = 1;
            }
        }
        Ok(())
    }

    /// Checks that the page's state justifies the failure of an operation that ran alone.
    fn may_fail(&self, who: usize, op: Op) -> Result<(), String> {
        let reason = match op {
            Op::TryGet(_) | Op::TryGetGuarded(_) => {
                self.phase != Phase::Live || self.held() >= OVERFLOW
            }
            Op::Freeze(_) => self.held() > self.actors[who].holds,
            _ => self.held() > 0,
        };
        ensure!(reason, "refused: {op:?}");
        Ok(())
    }

    /// Checks that the count covers every holder, and is exact when no operation is in progress.
    fn audit(&self) -> Result<(), String> {
        let count = P::decode(self.word);
        if self.phase != Phase::Live {
            ensure!(count == 0, "get_on_frozen: a dead page counts {count}");
            return Ok(());
        }
        ensure!(count >= self.held(), "lost_reference");
        ensure!(!self.quiet() || count == self.held() && count > 0, "leak");
        Ok(())
    }

    /// Checks `handoff`'s invariant: at most one putter has reached zero and not yet tried its
    /// claim, and there is such a putter whenever the raw value is 0.
    fn one_claimant(&self) -> Result<(), String> {
        // A put's accesses alternate between subtract and claim.
        let claims = |actor: &&Actor| match &actor.busy {
            Some((Op::Put(_), stepper, _)) => stepper.accesses() % 2 == 1,
            _ => false,
        };
        let claimants = self.actors.iter().filter(claims).count();
        ensure!(claimants <= 1, "claimants: {claimants}");
        ensure!(claimants == 1 || self.word != 0, "claimants: none at zero");
        ensure!(
            claimants == 0 || self.phase == Phase::Live,
            "claimants: dead page"
        );
        Ok(())
    }

    /// Lets everybody finish and drop everything. The page must then be free.
    fn close(&mut self) -> Result<(), String> {
        for who in 0..self.actors.len() {
            while self.actors[who].busy.is_some() || self.actors[who].holds > 0 {
                self.step(who, Op::Put(u32::MAX))?;
            }
        }
        ensure!(self.phase == Phase::Free, "leak");
        Ok(())
    }
}

/// Generates mostly single gets and puts of all that an actor holds, to keep the count near zero.
fn ops() -> impl Strategy<Value = Op> {
    let batch = || select(&[1, 1, 1, 2, 2, 3, MAX_BATCH, MAX_BATCH + 1][..]);
    prop_oneof![
        8 => Just(Op::Put(u32::MAX)),
        4 => batch().prop_map(Op::TryGet),
        1 => batch().prop_map(Op::TryGetGuarded),
        1 => batch().prop_map(Op::Get),
        1 => batch().prop_map(Op::Put),
        2 => Just(Op::Freeze(1)),
    ]
}

const LOW: &[u32] = &[1, 2];
const HIGH: &[u32] = &[OVERFLOW - MAX_BATCH, OVERFLOW - 2, OVERFLOW - 1];

/// How a history is run.
struct Run<P> {
    starts: &'static [u32],
    /// Whether operations interleave, or each runs to its end.
    interleave: bool,
    invariant: fn(&World<P>) -> Result<(), String>,
}

impl<P: Protocol> Run<P> {
    fn new(starts: &'static [u32], interleave: bool) -> Self {
        Self {
            starts,
            interleave,
            invariant: |_| Ok(()),
        }
    }

    fn history(&self, start: u32, actors: usize, steps: &[(usize, Op)]) -> Result<(), String> {
        let mut world = World::<P>::new(start);
        for &(who, wish) in steps {
            world.step(who % actors, wish)?;
            while !self.interleave && !world.quiet() {
                world.step(who % actors, wish)?;
            }
            (self.invariant)(&world)?;
        }
        world.close()
    }

    /// Runs random histories. An error names the violation and the shortest history found for it.
    fn check(&self) -> Result<(), String> {
        let seed = std::env::var("FOLIO_STORM_SEED").map_or(1u64, |seed| seed.parse().unwrap());
        let rng = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4));
        let mut config = Config::default();
        config.cases = config.cases.max(3000);
        config.failure_persistence = None;
        let histories = (
            select(self.starts),
            2..=6usize,
            vec((0..60usize, ops()), 0..120),
        );
        let outcome = TestRunner::new_with_rng(config, rng).run(&histories, |(start, n, steps)| {
            self.history(start, n, &steps).map_err(TestCaseError::fail)
        });
        outcome.map_err(|error| match error {
            TestError::Fail(why, history) => format!("{why}, seed {seed}: {history:?}"),
            TestError::Abort(why) => panic!("{why}"),
        })
    }
}

#[test]
fn one_operation_at_a_time_every_protocol_is_a_counter() {
    Run::<Cas>::new(LOW, false).check().unwrap();
    Run::<Guess>::new(LOW, false).check().unwrap();
    Run::<LockedBit>::new(LOW, false).check().unwrap();
    Run::<Handoff>::new(LOW, false).check().unwrap();
}

#[test]
fn cas_follows_the_model() {
    for starts in [LOW, HIGH] {
        Run::<Cas>::new(starts, true).check().unwrap();
        Run::<Guess>::new(starts, true).check().unwrap();
    }
}

#[test]
fn handoff_follows_the_model_and_has_one_claimant() {
    for starts in [LOW, HIGH] {
        let mut run = Run::<Handoff>::new(starts, true);
        run.invariant = World::one_claimant;
        run.check().unwrap();
    }
}

#[test]
fn locked_bit_departs_from_the_model() {
    let mut run = Run::<LockedBit>::new(LOW, true);
    assert_finds(run.check(), "wrong_destructor");
    run.invariant = World::one_claimant;
    assert_finds(run.check(), "claimants");
    // A get fails on a live page, whose count it overflows.
    assert_finds(Run::<LockedBit>::new(HIGH, false).check(), "refused");
}

/// Stalls `getters` of the largest batch just after their adds. Returns the word that they leave.
fn stall(mut word: u32, getters: u32) -> u32 {
    for _ in 0..getters {
        Stepper::default().step(&mut word, |word| Handoff::try_get(word, MAX_BATCH));
    }
    word
}

#[test]
fn handoff_has_the_slack_that_it_claims() {
    let brink = Handoff::RESET_AT.unwrap() - 1;
    assert_eq!(Handoff::decode(stall(brink, 1 << 17)), 0);
    assert_ne!(Handoff::decode(stall(brink, (1 << 17) + 1)), 0);

    // Take the raw value as high as a large batch can.
    let mut full = OVERFLOW - 1;
    let batch = (1 << 29) + 1;
    assert!(!alone(&mut full, |word| Handoff::try_get(word, batch + 1)));
    assert!(alone(&mut full, |word| Handoff::try_get(word, batch)));
    assert_ne!(Handoff::decode(stall(full, (1 << 17) - 1)), 0);
    assert_eq!(Handoff::decode(stall(full, 1 << 17)), 0);
}

/// The known defect `failed_get_writes`.
#[test]
fn only_the_guard_keeps_a_failed_get_from_writing() {
    fn writes<P: Protocol>(guard: bool) -> bool {
        let mut word = P::FROZEN;
        let get = if guard {
            P::try_get_guarded
        } else {
            P::try_get
        };
        assert!(!alone(&mut word, |word| get(word, 1)));
        word != P::FROZEN
    }
    assert!(!writes::<Cas>(false));
    assert!(writes::<LockedBit>(false) && !writes::<LockedBit>(true));
    assert!(writes::<Handoff>(false) && !writes::<Handoff>(true));
}

/// The known defect `zero_is_dead`, which `handoff` shares.
#[test]
fn only_cas_lets_callers_take_zero_for_dead() {
    fn increment_revives<P: Protocol>() -> bool {
        let mut word = P::FROZEN;
        alone(&mut word, |word| P::get(word, 1));
        P::decode(word) == 1
    }
    fn decrement_kills<P: Protocol>() -> bool {
        let mut word = 1;
        alone(&mut word, |word| P::dec(word, 1));
        (0..2).all(|_| !alone(&mut word, |word| P::try_get(word, 1)))
    }
    assert!(increment_revives::<Cas>() && decrement_kills::<Cas>());
    assert!(!increment_revives::<LockedBit>() && !decrement_kills::<LockedBit>());
    assert!(!increment_revives::<Handoff>() && !decrement_kills::<Handoff>());
}
