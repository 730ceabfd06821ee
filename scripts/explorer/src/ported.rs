// SPDX-License-Identifier: GPL-2.0

//! Runs the Rust protocols one access at a time.
//!
//! A call depends only on the values that it has read. So a [`Frame`] is the list of those values,
//! and a step runs the call again from its start, feeding the same values back to it.

use crate::{
    checker::race::{Call, Progress},
    protocol::{
        cas::Cas,
        guess::Guess,
        handoff::Handoff,
        locked_bit::LockedBit,
        planted::{Bug, Host, Tampered},
        Op, Order, Protocol, Word,
    },
    subject::{Access, Event, Frame, Memory, Stop, Subject, Table, Touch, Transition, WORD},
    text::race::Block,
};
use std::{
    cell::Cell,
    collections::HashMap,
    panic::{catch_unwind, resume_unwind, AssertUnwindSafe},
    rc::Rc,
};

type Apply = fn(&Rerun<'_>, Op, Option<Bug>) -> u32;

macro_rules! protocols {
    ($($name:literal $protocol:ident $host:ident,)*) => {
        pub(crate) const NAMES: &[&str] = &[$($name,)*];

        fn find(name: &str) -> Option<(Apply, Host)> {
            match name {
                $($name => Some((apply::<$protocol>, Host::$host)),)*
                _ => None,
            }
        }
    };
}

protocols! {
    "cas" Cas Callers,
    "locked_bit" LockedBit LockedBit,
    "handoff" Handoff Handoff,
    "guess" Guess Callers,
    "busted" Handoff Handoff,
}

pub(crate) fn host(name: &str) -> Option<Host> {
    find(name).map(|(_, host)| host)
}

fn apply<P: Protocol>(word: &Rerun<'_>, op: Op, bug: Option<Bug>) -> u32 {
    let tampered = Tampered::<P, _>::new(word, bug);
    match op {
        Op::Count => return P::count(word),
        Op::TryGet(n) => return tampered.try_get(n, false).into(),
        Op::TryGetGuarded(n) => return tampered.try_get(n, true).into(),
        Op::Put(n) => return tampered.put(n).into(),
        Op::Freeze(n) => return tampered.freeze(n).into(),
        Op::Get(n) => P::get(word, n),
        Op::Dec(n) => P::dec(word, n),
        Op::Unfreeze(n) => tampered.unfreeze(n),
        Op::Set(n) => P::set(word, n),
    }
    0
}

/// The panic payload that stops a call when it reaches the access that belongs to the next step.
struct NextAccess;

struct Rerun<'a> {
    found_before: &'a [u32],
    accesses: Cell<usize>,
    word: Cell<u32>,
    made: Cell<Option<(Access, Order)>>,
    /// The expected value of this step's compare-and-swap, if it made one.
    expects: Cell<Option<u32>>,
}

impl Rerun<'_> {
    /// Makes or replays one access, and returns the value that it reads.
    ///
    /// Given that value, `effect` returns the kind of access and the value that it leaves.
    fn access(&self, order: Order, effect: impl FnOnce(u32) -> (Access, u32)) -> u32 {
        let index = self.accesses.replace(self.accesses.get() + 1);
        if let Some(&found) = self.found_before.get(index) {
            return found;
        }
        if self.made.get().is_some() {
            resume_unwind(Box::new(NextAccess));
        }
        let (access, new) = effect(self.word.get());
        self.made.set(Some((access, order)));
        self.word.replace(new)
    }
}

impl Word for Rerun<'_> {
    fn load(&self, order: Order) -> u32 {
        self.access(order, |old| (Access::Read, old))
    }

    fn store(&self, value: u32, order: Order) {
        self.access(order, |_| (Access::Write, value));
    }

    fn fetch_add(&self, n: u32, order: Order) -> u32 {
        self.access(order, |old| (Access::Update, old.wrapping_add(n)))
    }

    fn fetch_sub(&self, n: u32, order: Order) -> u32 {
        self.fetch_add(n.wrapping_neg(), order)
    }

    fn cmpxchg(&self, old: u32, new: u32, order: Order) -> Result<(), u32> {
        let found = self.access(order, |found| {
            self.expects.set(Some(old));
            match found == old {
                true => (Access::Update, new),
                false => (Access::FailedCas, found),
            }
        });
        (found == old).then_some(()).ok_or(found)
    }
}

/// A Rust protocol under test. Its [`Memory`] is simply the raw value of `_refcount`.
pub(crate) struct Ported {
    apply: Apply,
    bug: Option<Bug>,
    calls: Vec<Call>,
    /// For each frame, an index into `calls`, and the values that the call has read so far.
    frames: Table<(usize, Vec<u32>)>,
    steps: HashMap<(Frame, Memory), Rc<Transition>>,
}

impl Ported {
    pub(crate) fn new(name: &str, bug: Option<Bug>) -> Option<Self> {
        Some(Self {
            apply: find(name)?.0,
            bug,
            calls: Vec::new(),
            frames: Table::default(),
            steps: HashMap::new(),
        })
    }

    fn run(&mut self, frame: Frame, memory: Memory) -> Transition {
        let (index, found_before) = &*self.frames.get(frame.0);
        let call = self.calls[*index];
        let word = Rerun {
            found_before,
            accesses: Cell::new(0),
            word: Cell::new(memory.0),
            made: Cell::new(None),
            expects: Cell::new(None),
        };
        let apply = || (self.apply)(&word, call.op, self.bug);
        let result = match catch_unwind(AssertUnwindSafe(apply)) {
            Err(panic) if !panic.is::<NextAccess>() => resume_unwind(panic),
            result => result.ok().map(|it| call.result_of_op(it, word.word.get())),
        };
        let touch = word.made.get().map(|(access, order)| Touch {
            access,
            // The protocols have no forms that return the count, and mainline's are fully ordered.
            order: if call.function.returns {
                Order::Full
            } else {
                order
            },
            location: WORD,
            has_result: true,
            expects: word.expects.get(),
            exchanges: false,
            debug: false,
            site: None,
        });
        let found = || [&found_before[..], &[memory.0]].concat();
        Transition {
            events: touch.map(Event::Touch).into_iter().collect(),
            progress: Progress {
                accesses: touch.is_some().into(),
                wrote: touch.is_some_and(|touch| touch.access != Access::Read),
                result,
                ..Progress::default()
            },
            site: None,
            memory: Memory(word.word.get()),
            frame: result
                .is_none()
                .then(|| Frame(self.frames.number((*index, found())))),
        }
    }
}

impl Subject for Ported {
    fn reset(&mut self) -> Memory {
        Memory(0)
    }

    fn value(&self, memory: Memory, _location: usize) -> u32 {
        memory.0
    }

    fn with_word(&mut self, _memory: Memory, word: u32) -> Memory {
        Memory(word)
    }

    fn with_block(&mut self, memory: Memory, _block: Block) -> Memory {
        memory
    }

    fn begin(&mut self, _actor: usize, call: &Call) -> Result<Frame, Stop> {
        let key = |it: &Call| (it.verb, it.op, it.function.returns);
        let known = self.calls.iter().position(|it| key(it) == key(call));
        let index = known.unwrap_or_else(|| {
            self.calls.push(*call);
            self.calls.len() - 1
        });
        Ok(Frame(self.frames.number((index, Vec::new()))))
    }

    fn step(&mut self, frame: Frame, memory: Memory) -> Result<Rc<Transition>, Stop> {
        if let Some(known) = self.steps.get(&(frame, memory)) {
            return Ok(known.clone());
        }
        let transition = Rc::new(self.run(frame, memory));
        self.steps.insert((frame, memory), transition.clone());
        Ok(transition)
    }

    fn depth(&self, frame: Frame) -> u32 {
        self.frames.get(frame.0).1.len() as u32
    }

    fn frames(&self) -> usize {
        self.frames.len()
    }
}
