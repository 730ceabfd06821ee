// SPDX-License-Identifier: GPL-2.0

//! The code under test, as a function from a place in a call and a memory to the next of each.
//!
//! Both are small numbers that stand for what the subject has stored, so that a state of the race
//! is cheap to copy, and two orders that meet again are explored only once.

use crate::{
    checker::{
        race::{Call, Progress, OTHERS},
        Finding,
    },
    protocol::{Op, Order},
    text::race::{Batch, Block, DeadWord, Function, Start, Verb},
};
use std::{collections::HashMap, hash::Hash, rc::Rc};

/// The contents of all that the actors share.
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
    /// Whether the barriers that work only beside an atomic update work beside it.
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
    /// It is no update like `atomic_inc()`, which returns nothing.
    pub(crate) has_result: bool,
    /// The value that it compares with, if it is a compare-and-swap.
    pub(crate) expects: Option<u32>,
    /// It is part of a debug assertion, and so of no production kernel.
    pub(crate) debug: bool,
    pub(crate) site: Site,
}

impl Touch {
    pub(crate) fn writes(&self) -> bool {
        matches!(self.access, Access::Write | Access::Update)
    }

    /// The ordering that it gives. A compare-and-swap that fails gives none.
    pub(crate) fn ordering(&self) -> Order {
        match self.access {
            Access::FailedCas => Order::Relaxed,
            _ => self.order,
        }
    }

    /// A compare-and-swap that fails still needs the word to be writable.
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

/// At most one access to shared memory, and all that the call does until the next.
pub(crate) struct Transition {
    pub(crate) events: Vec<Event>,
    pub(crate) progress: Progress,
    /// Where an assertion failed or the page was freed.
    pub(crate) site: Site,
    pub(crate) memory: Memory,
    /// None once the call has returned.
    pub(crate) frame: Option<Frame>,
}

/// Why an order cannot be followed further.
#[derive(Clone, Copy)]
pub(crate) enum Stop {
    /// The code went wrong in a way that it cannot go on from.
    Fault(Finding, Site),
    /// It did something that the explorer cannot see.
    Doubt(&'static str, Site),
    /// It used this one of the symbols that were not linked.
    Missing(usize, Site),
    /// The race's helper has not been compiled in.
    NoHelper,
    /// More memory has turned out to be shared, so what was explored so far is void.
    Restart,
}

pub(crate) trait Subject {
    /// Forgets every [`Frame`] and [`Memory`], and gives the memory as it is after boot.
    fn reset(&mut self) -> Memory;
    fn value(&self, memory: Memory, location: usize) -> u32;
    fn with_word(&mut self, memory: Memory, word: u32) -> Memory;
    /// Makes the page the first of `block`.
    fn with_block(&mut self, memory: Memory, block: Block) -> Memory;
    fn begin(&mut self, actor: usize, call: &Call) -> Result<Frame, Stop>;
    fn step(&mut self, frame: Frame, memory: Memory) -> Result<Rc<Transition>, Stop>;
    /// The fewest steps by which a call was seen to get to `frame`.
    fn depth(&self, frame: Frame) -> u32;
    /// Whether a call has interrupts disabled at `frame`.
    fn masks_interrupts(&self, _frame: Frame) -> bool {
        false
    }
    /// How many frames it has stored.
    fn frames(&self) -> usize;
}

/// A call that takes more steps than this, with nobody else running, is taken never to end.
pub(crate) const MAX_SOLO_STEPS: usize = 100_000;

/// What the code under test makes of a page by itself. No protocol is known here.
impl dyn Subject + '_ {
    pub(crate) fn word(&self, memory: Memory) -> u32 {
        self.value(memory, WORD)
    }

    /// What a reader of the count would find. Gives none if it would have to wait, or go wrong.
    pub(crate) fn count(&mut self, memory: Memory) -> Result<Option<u32>, Stop> {
        const MAX_STEPS: usize = 32;

        match self.within(MAX_STEPS, memory, Verb::Count, Op::Count) {
            Err(Stop::Restart) => Err(Stop::Restart),
            counted => Ok(counted.ok().map(|(count, _)| count)),
        }
    }

    /// Makes one call with nobody else running. Gives its result, and the memory that it leaves.
    fn alone(&mut self, memory: Memory, verb: Verb, op: Op) -> Result<(u32, Memory), Stop> {
        self.within(MAX_SOLO_STEPS, memory, verb, op)
    }

    /// As [`Self::alone`], for a call that must end within that many `steps`.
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
            function: Function::usual(verb, 1).ok_or(doubt("no function does that"))?,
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
        Err(doubt("a call that sets the race up does not end"))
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

    /// The word that a get leaves when it fails on `word`.
    fn after_failure(&mut self, dead: Memory, word: u32) -> Result<Option<u32>, Stop> {
        let memory = self.with_word(dead, word);
        match self.alone(memory, Verb::TryGet, Op::TryGet(1)) {
            Ok((got, memory)) => Ok((got == 0).then(|| self.word(memory))),
            Err(Stop::Restart) => Err(Stop::Restart),
            // The race itself will run into it, and say so.
            Err(_) => Ok(None),
        }
    }

    /// The first word on which a get no longer just fails and adds what it added to `dead`.
    ///
    /// That can be billions of gets away, so look in strides, and then within the last.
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

    /// Compares a live page at rest with the `references` in the books, whatever the encoding.
    pub(crate) fn imbalance(
        &mut self,
        memory: Memory,
        references: u64,
    ) -> Result<Option<Finding>, Stop> {
        let count = references as u32;
        let mut word_of = |count| self.live(memory, count).map(|it| self.word(it));
        let balanced = match count {
            // To store a count of 0 may be to store the dead value.
            0 => word_of(1)?.wrapping_mul(2).wrapping_sub(word_of(2)?),
            _ => word_of(count)?,
        };
        let excess = self.word(memory).wrapping_sub(balanced);
        // A protocol may read zero as the reference of a putter that has yet to claim it.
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
