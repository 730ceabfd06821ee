// SPDX-License-Identifier: GPL-2.0

//! The code under test, as a function from a [`Frame`] and a [`Memory`] to the next frame and
//! memory.
//!
//! Both are small numbers that stand for data which the subject stores. So a state of the race is
//! cheap to copy, and when two interleavings reach the same state, it is explored only once.

use crate::{
    checker::{
        race::{Call, Progress, OTHERS},
        Finding,
    },
    protocol::{Op, Order},
    text::race::{Batch, Block, DeadWord, Function, Start, Verb},
};
use std::{collections::HashMap, hash::Hash, rc::Rc};

/// A snapshot of the memory that the actors share.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Memory(pub(crate) u32);

/// A call that is about to make its next access.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Frame(pub(crate) u32);

/// An index into the host command's table of source lines.
pub(crate) type Site = Option<u32>;

/// The location of `_refcount`.
pub(crate) const WORD: usize = 0;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Access {
    Read,
    Write,
    /// An atomic read-modify-write.
    Update,
    FailedCas,
}

impl Access {
    /// Returns whether `smp_mb__before_atomic()` and `smp_mb__after_atomic()` apply to this access.
    pub(crate) fn is_rmw(self) -> bool {
        matches!(self, Self::Update | Self::FailedCas)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Fence {
    Full,
    Read,
    Write,
    BeforeAtomic,
    AfterAtomic,
}

#[derive(Clone, Copy)]
pub(crate) struct Touch {
    pub(crate) access: Access,
    pub(crate) order: Order,
    pub(crate) location: usize,
    /// The access returns a value, unlike an update such as `atomic_inc()`.
    pub(crate) has_result: bool,
    /// The expected value, if the access is a compare-and-swap.
    pub(crate) expects: Option<u32>,
    /// The access is an `xchg()`, so the value that it writes does not depend on the one it reads.
    pub(crate) exchanges: bool,
    /// The access is part of a debug assertion, so a production kernel does not make it.
    pub(crate) debug: bool,
    pub(crate) site: Site,
}

impl Touch {
    pub(crate) fn writes(&self) -> bool {
        matches!(self.access, Access::Write | Access::Update)
    }

    /// Returns the ordering that the access provides. A failed compare-and-swap provides none.
    pub(crate) fn ordering(&self) -> Order {
        match self.access {
            Access::FailedCas => Order::Relaxed,
            _ => self.order,
        }
    }

    /// Returns whether the access needs `_refcount` to be writable, as even a failed
    /// compare-and-swap does.
    pub(crate) fn writes_the_word(&self) -> bool {
        self.location == WORD && self.access != Access::Read
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Event {
    Touch(Touch),
    Fence(Fence),
    /// The page has gone to a destructor.
    Freed,
}

/// One step of a call: at most one access to shared memory, and all that follows until the next.
pub(crate) struct Transition {
    pub(crate) events: Vec<Event>,
    pub(crate) progress: Progress,
    /// Where an assertion failed or the page was freed.
    pub(crate) site: Site,
    pub(crate) memory: Memory,
    /// The frame for the next step, or `None` once the call has returned.
    pub(crate) frame: Option<Frame>,
}

/// Why an interleaving cannot be followed further.
#[derive(Clone, Copy)]
pub(crate) enum Stop {
    /// The code has a bug that prevents it from continuing.
    Fault(Finding, Site),
    /// The code did something that the explorer cannot observe.
    Doubt(&'static str, Site),
    /// The code used a symbol that was not linked. The number identifies the symbol.
    Missing(usize, Site),
    /// The race's helper has not been compiled in.
    NoHelper,
    /// More memory has turned out to be shared, so the search has to start again.
    Restart,
}

pub(crate) trait Subject {
    /// Forgets every [`Frame`] and [`Memory`], and returns the memory as it is after boot.
    fn reset(&mut self) -> Memory;
    fn value(&self, memory: Memory, location: usize) -> u32;
    fn with_word(&mut self, memory: Memory, word: u32) -> Memory;
    /// Makes the page the first of `block`.
    fn with_block(&mut self, memory: Memory, block: Block) -> Memory;
    fn begin(&mut self, actor: usize, call: &Call) -> Result<Frame, Stop>;
    fn step(&mut self, frame: Frame, memory: Memory) -> Result<Rc<Transition>, Stop>;
    /// Returns the smallest number of steps in which a call was seen to reach `frame`.
    fn depth(&self, frame: Frame) -> u32;
    /// Returns whether a call has interrupts disabled at `frame`.
    fn masks_interrupts(&self, _frame: Frame) -> bool {
        false
    }
    /// Returns the number of frames that are stored.
    fn frames(&self) -> usize;
}

/// A call that takes more steps than this, with nobody else running, is taken never to end.
pub(crate) const MAX_SOLO_STEPS: usize = 100_000;

/// Sets up and inspects a page by calling the code under test, so that nothing here depends on how
/// a protocol encodes the count.
impl dyn Subject + '_ {
    pub(crate) fn word(&self, memory: Memory) -> u32 {
        self.value(memory, WORD)
    }

    /// Returns the count that a reader would find, or `None` if the reader would wait or fail.
    pub(crate) fn count(&mut self, memory: Memory) -> Result<Option<u32>, Stop> {
        const MAX_STEPS: usize = 32;

        match self.within(MAX_STEPS, memory, Verb::Count, Op::Count) {
            Err(Stop::Restart) => Err(Stop::Restart),
            counted => Ok(counted.ok().map(|(count, _)| count)),
        }
    }

    /// Makes one call while no other actor runs. Returns its result, and the memory that it leaves.
    fn alone(&mut self, memory: Memory, verb: Verb, op: Op) -> Result<(u32, Memory), Stop> {
        self.within(MAX_SOLO_STEPS, memory, verb, op)
    }

    /// Works like [`Self::alone`], for a call that must end within that many `steps`.
    fn within(
        &mut self,
        steps: usize,
        mut memory: Memory,
        verb: Verb,
        op: Op,
    ) -> Result<(u32, Memory), Stop> {
        let doubt = |what| Stop::Doubt(what, None);
        let call = Call {
            verb,
            op,
            n: match op {
                Op::Set(count) => count,
                _ => 1,
            },
            function: Function::usual(verb, 1)
                .ok_or(doubt("no kernel function does that operation"))?,
            block: Block::default(),
            batch: Batch::default(),
            helper: false,
        };
        let mut frame = self.begin(OTHERS, &call)?;
        for _ in 0..steps {
            let next = self.step(frame, memory)?;
            match (next.frame, next.progress.result) {
                (Some(again), _) if (again, next.memory) == (frame, memory) => break,
                (Some(again), _) => (frame, memory) = (again, next.memory),
                (None, result) => return Ok((result.unwrap_or(0), next.memory)),
            }
        }
        Err(doubt("a call that sets up the race's page does not return"))
    }

    fn live(&mut self, memory: Memory, count: u32) -> Result<Memory, Stop> {
        Ok(self.alone(memory, Verb::Set, Op::Set(count))?.1)
    }

    pub(crate) fn start(&mut self, start: Start, block: Block) -> Result<Memory, Stop> {
        let booted = self.reset();
        let (verb, op, dead) = match start {
            Start::Live(count) => {
                let memory = self.with_block(booted, block);
                return self.live(memory, count);
            }
            Start::Frozen(dead) => (Verb::Freeze, Op::Freeze(1), dead),
            Start::Free(dead) => (Verb::Put, Op::Put(1), dead),
        };
        let owned = self.live(booted, 1)?;
        let mut memory = self.alone(owned, verb, op)?.1;
        if verb == Verb::Freeze {
            memory = self.with_block(memory, block);
        }
        let word = match dead {
            DeadWord::Frozen => return Ok(memory),
            DeadWord::Brink => self.brink(memory)?,
            DeadWord::Raw(word) => word,
        };
        Ok(self.with_word(memory, word))
    }

    /// Returns the raw value that a failed get leaves when it finds `word`, or `None` if the get
    /// does not fail.
    fn after_failure(&mut self, dead: Memory, word: u32) -> Result<Option<u32>, Stop> {
        let memory = self.with_word(dead, word);
        match self.alone(memory, Verb::TryGet, Op::TryGet(1)) {
            Ok((got, memory)) => Ok((got == 0).then(|| self.word(memory))),
            Err(Stop::Restart) => Err(Stop::Restart),
            // The race itself will hit this problem and report it.
            Err(_) => Ok(None),
        }
    }

    /// Finds the first raw value at which a failed get stops adding what it adds to `dead`.
    ///
    /// That value can be billions of gets away. So this searches in large strides, and then bisects
    /// the last stride.
    fn brink(&mut self, dead: Memory) -> Result<u32, Stop> {
        const STRIDES: u64 = 1 << 10;

        let first = self.word(dead);
        let each = self.after_failure(dead, first)?;
        let Some(each) = each
            .map(|next| next.wrapping_sub(first))
            .filter(|&each| each != 0)
        else {
            return Ok(first);
        };
        let after = |gets: u64| first.wrapping_add(each.wrapping_mul(gets as u32));
        let mut drifts = |gets| Ok(self.after_failure(dead, after(gets))? == Some(after(gets + 1)));
        let stride = ((1 << 32) / u64::from((each as i32).unsigned_abs()) / STRIDES).max(1);
        let (mut low, mut high) = (0, stride);
        while high < stride * STRIDES && drifts(high)? {
            (low, high) = (high, high + stride);
        }
        while high - low > 1 {
            let middle = low.midpoint(high);
            *(if drifts(middle)? { &mut low } else { &mut high }) = middle;
        }
        Ok(after(high))
    }

    /// Compares the count of a live page with the `references` in the books, whatever its encoding.
    ///
    /// No call may be in progress.
    pub(crate) fn imbalance(
        &mut self,
        memory: Memory,
        references: u64,
    ) -> Result<Option<Finding>, Stop> {
        let count = references as u32;
        let mut word_of = |count| self.live(memory, count).map(|it| self.word(it));
        let balanced = match count {
            // Storing a count of 0 may store the dead value, so extrapolate from 1 and 2.
            0 => word_of(1)?.wrapping_mul(2).wrapping_sub(word_of(2)?),
            _ => word_of(count)?,
        };
        let excess = self.word(memory).wrapping_sub(balanced);
        // A protocol may report a raw 0 as a count of 1, on behalf of a put that has yet to claim
        // the page. So the reported count is not trusted for that value.
        let at_rest = count != 0 && self.word(memory) != 0;
        if excess == 0 || (at_rest && self.alone(memory, Verb::Count, Op::Count)?.0 == count) {
            return Ok(None);
        }
        Ok(Finding::imbalance(references, count.wrapping_add(excess)))
    }
}

/// Gives each distinct value a number.
pub(crate) struct Table<T> {
    numbers: HashMap<Rc<T>, u32>,
    values: Vec<Rc<T>>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            numbers: HashMap::new(),
            values: Vec::new(),
        }
    }
}

impl<T: Eq + Hash> Table<T> {
    pub(crate) fn number(&mut self, value: T) -> u32 {
        *self
            .numbers
            .entry(Rc::new(value))
            .or_insert_with_key(|value| {
                self.values.push(value.clone());
                self.values.len() as u32 - 1
            })
    }

    pub(crate) fn get(&self, number: u32) -> Rc<T> {
        self.values[number as usize].clone()
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }
}
