// SPDX-License-Identifier: GPL-2.0

//! Runs a kernel tree's own C one access at a time.
//!
//! The C is compiled so that a hook announces every access before it is made. A [`Frame`] is the
//! stack at such a hook. A [`Memory`] holds the words that any call has been seen to write. When a
//! call writes to a new word, the search starts again with that word shared too.
//!
//! A [`Memory`] also holds the harness's *fixtures*: the page's first `struct page`s, its lists and
//! the LRU locks. Teardown writes to those, but no other actor is interleaved with such writes.

mod coroutine;
mod harness;
mod stepper;

use crate::{
    checker::{race::Call, Kind},
    protocol::Op,
    subject::{Frame, Memory, Site, Stop, Subject, Table, Transition, WORD},
    text::race::{self, Block, Race, Symbol, Verb},
};
use coroutine::Stacks;
use harness::{Arguments, Context, Harness, Hook, ASIDE, CPUS, HARDIRQ, MASKED, SOFTIRQ};
use std::{collections::HashMap, ops::Range, rc::Rc};
use stepper::{End, Stepper};

#[derive(PartialEq, Eq, Hash)]
struct Place {
    stack: Vec<usize>,
    context: Context,
    /// The access that the call is about to make, or the arguments of `storm_run()` if the call has
    /// not begun.
    next: Result<(Hook, Site), Arguments>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Contents {
    /// The value of each shared location.
    words: Vec<u32>,
    /// The words of the fixtures.
    fixtures: Vec<u32>,
    /// The block as the first `struct page` describes it.
    block: Block,
}

pub(crate) struct Tree {
    harness: Harness,
    entry: usize,
    run: usize,
    shape: usize,
    /// The addresses of the array `storm_ran`, which has a byte for each coverage mark.
    marks: Range<usize>,
    /// The address of each shared location.
    shared: Vec<usize>,
    /// The value of each shared location after boot.
    booted: Vec<u32>,
    booted_fixtures: Vec<u32>,
    /// The block that the `struct page`s currently describe.
    block: Block,
    /// The order for which the tail pages beyond the fixtures were last prepared.
    tails: u32,
    /// This field and the next three come from the settings of the current race.
    contexts: Vec<race::Context>,
    flipped: Vec<usize>,
    helper: String,
    /// The helper takes a number of references.
    helper_counts: bool,
    /// Some of the patch's boot code could not be run to its end.
    half_booted: bool,
    places: Table<Place>,
    depths: Vec<u32>,
    memories: Table<Contents>,
    steps: HashMap<(Frame, Memory), Result<Rc<Transition>, Stop>>,
}

impl Tree {
    pub(crate) fn load(path: &str) -> Result<Self, String> {
        let harness = Harness::load(path)?;
        let marks = harness.symbol("storm_ran")?;
        let count = harness.peek(harness.symbol("storm_ran_size")?) as usize;
        let mut tree = Self {
            marks: marks..marks + count,
            entry: harness.symbol("storm_entry")?,
            run: harness.symbol("storm_run")?,
            shape: harness.symbol("storm_shape")?,
            harness,
            shared: Vec::new(),
            booted: Vec::new(),
            booted_fixtures: Vec::new(),
            block: Block::default(),
            tails: 0,
            contexts: Vec::new(),
            flipped: Vec::new(),
            helper: String::new(),
            helper_counts: false,
            half_booted: false,
            places: Table::default(),
            depths: Vec::new(),
            memories: Table::default(),
            steps: HashMap::new(),
        };
        tree.boot()?;
        Ok(tree)
    }

    /// Calls `function` in `mode` while no actor runs, and without tracking its writes.
    fn call(&mut self, function: usize, mode: u64, [first, second]: [u64; 2]) -> Option<u64> {
        let (context, stack) = (Context::new(0, 0, mode, 0), Stacks::calling(self.entry));
        let arguments = [first, second, 0, 0, 0, 0];
        self.harness
            .prepare(context, &stack, (function, arguments), None);
        match Stepper::new(&mut self.harness, None, false, context).run(None) {
            Ok(End::Returned(value)) => Some(value),
            _ => None,
        }
    }

    fn ask(&mut self, name: &str, first: u64) -> Result<usize, String> {
        let answer = self.call(self.harness.symbol(name)?, ASIDE, [first, 0]);
        Ok(answer.ok_or(format!("{name}() did not return"))? as usize)
    }

    fn boot(&mut self) -> Result<(), String> {
        let memmap = self.ask("storm_memmap", 0)?;
        self.harness.memmap = memmap..self.ask("storm_memmap", 1)?;
        self.harness.sizeof_page = self.ask("storm_sizeof_page", 0)?;
        self.shared = vec![self.ask("storm_word", 0)?];
        let size = self.ask("storm_per_cpu_size", 0)?;
        let per_cpu = self.harness.allocate(size * CPUS)?;
        self.ask("storm_set_up", per_cpu as u64)?;
        for cpu in 0..CPUS {
            self.harness.per_cpu_offsets[cpu] = self.ask("storm_per_cpu_offset", cpu as u64)?;
        }
        for function in self.harness.boot_functions() {
            self.half_booted |= self.call(function, 0, [0; 2]).is_none();
        }
        for number in 0..self.ask("storm_fixtures", 0)? as u64 {
            let start = self.ask("storm_fixture", number)?;
            let size = self.ask("storm_fixture_size", number)?;
            self.harness.fixtures.push(start..start + size);
        }
        self.booted_fixtures = self.read_fixtures();
        Ok(())
    }

    /// Applies the settings of the `race` that is explored next.
    pub(crate) fn set_up_for(&mut self, race: &Race) -> Result<(), String> {
        let flip_of = |key: &Symbol| {
            let flip = self.harness.symbol(&format!("storm_flip_{key}"));
            flip.map_err(|_| format!("'{key}': the tree's refcount code uses no such static key"))
        };
        let wanted: Result<Vec<_>, _> = race.flipped.iter().flatten().map(flip_of).collect();
        let earlier = std::mem::replace(&mut self.flipped, wanted?);
        for flip in earlier.into_iter().chain(self.flipped.clone()) {
            self.call(flip, ASIDE, [0; 2]);
        }
        self.contexts = race.contexts.to_vec();
        self.helper = race.helper.map(|it| it.0.to_string()).unwrap_or_default();
        self.helper_counts = race.helper.is_some_and(|it| it.1.counted);
        Ok(())
    }

    /// Returns the numbers of the coverage marks that the C has reached.
    pub(crate) fn marks(&self) -> Vec<usize> {
        let ran = self.harness.bytes(self.marks.start, self.marks.len());
        (0..ran.len()).filter(|&mark| ran[mark] != 0).collect()
    }

    fn write_words(&mut self, words: &[u32]) {
        for (&address, &value) in self.shared.iter().zip(words) {
            self.harness.poke(address, value);
        }
    }

    /// Returns the address of each word of the fixtures.
    fn fixture_words(&self) -> Vec<usize> {
        let ranges = self.harness.fixtures.iter().cloned();
        ranges.flat_map(|it| it.step_by(4)).collect()
    }

    fn read_fixtures(&self) -> Vec<u32> {
        let words = self.fixture_words().into_iter();
        words.map(|address| self.harness.peek(address)).collect()
    }

    fn write_fixtures(&mut self, words: &[u32]) {
        for (address, &value) in self.fixture_words().into_iter().zip(words) {
            self.harness.poke(address, value);
        }
    }

    fn reshape(&mut self, block: Block) {
        self.block = block;
        if block.order > 1 {
            self.tails = block.order;
        }
        let arguments = [block.order.into(), block.page_type as u64];
        self.call(self.shape, ASIDE, arguments);
    }

    fn load_memory(&mut self, memory: Memory) {
        let contents = self.memories.get(memory.0);
        // The fixtures restore everything except the later tail pages, which exist only from order
        // 2 on.
        if contents.block.order > 1 && contents.block.order != self.tails {
            self.reshape(contents.block);
        }
        self.block = contents.block;
        self.write_fixtures(&contents.fixtures);
        self.write_words(&contents.words);
    }

    fn store_memory(&mut self) -> Memory {
        let words = self
            .shared
            .iter()
            .map(|&address| self.harness.peek(address));
        Memory(self.memories.number(Contents {
            words: words.collect(),
            fixtures: self.read_fixtures(),
            block: self.block,
        }))
    }

    fn frame(&mut self, place: Place, depth: u32) -> Frame {
        let number = self.places.number(place);
        self.depths.resize(self.places.len(), depth);
        Frame(number)
    }

    fn run(&mut self, frame: Frame, memory: Memory) -> Result<Rc<Transition>, Stop> {
        self.load_memory(memory);
        let place = self.places.get(frame.0);
        let (context, pending) = (place.context, place.next.ok());
        let call = (self.run, place.next.err().unwrap_or_default());
        self.harness
            .prepare(context, &place.stack, call, pending.and_then(|it| it.1));

        let word = self.harness.peek(self.shared[WORD]);
        let typed = self.block.page_type.has_destructor();
        let mut stepper = Stepper::new(&mut self.harness, Some(&mut self.shared), typed, context);
        let end = stepper.run(pending.map(|it| it.0))?;
        let Stepper {
            mut context,
            events,
            mut progress,
            site,
            ..
        } = stepper;
        if !progress.wrote && self.harness.peek(self.shared[WORD]) != word {
            return Err(Stop::Doubt(
                "_refcount changed without any access that the explorer could observe",
                self.harness.site(),
            ));
        }
        let frame = match end {
            End::Returned(value) if value > u32::MAX.into() => {
                let why = match -(value as i64) as i32 {
                    libc::ENXIO => return Err(Stop::NoHelper),
                    libc::EINVAL => {
                        "the helper's signature does not match the function it replaces"
                    }
                    _ => "calls.c lacks a function that the race calls",
                };
                return Err(Stop::Doubt(why, None));
            }
            End::Returned(value) => {
                progress.result = Some(value as u32);
                None
            }
            End::Before(hook) => {
                context.mode = self.harness.mode();
                let place = Place {
                    stack: self.harness.stacks.save(context.actor),
                    context,
                    next: Ok((hook, self.harness.site())),
                };
                Some(self.frame(place, self.depth(frame) + 1))
            }
        };
        if progress.frees != 0 {
            self.reshape(Block::default());
        }
        Ok(Rc::new(Transition {
            events,
            progress,
            site,
            memory: self.store_memory(),
            frame,
        }))
    }
}

impl Subject for Tree {
    fn reset(&mut self) -> Memory {
        (self.places, self.depths, self.memories, self.steps) = Default::default();
        self.block = Block::default();
        self.write_fixtures(&self.booted_fixtures.clone());
        let mut booted = std::mem::take(&mut self.booted);
        self.write_words(&booted);
        // A location becomes shared before the first write to it, so a new one still has its value
        // from boot.
        let new = self.shared[booted.len()..].iter();
        booted.extend(new.map(|&address| self.harness.peek(address)));
        self.booted = booted;
        self.store_memory()
    }

    fn value(&self, memory: Memory, location: usize) -> u32 {
        self.memories.get(memory.0).words[location]
    }

    fn with_word(&mut self, memory: Memory, word: u32) -> Memory {
        self.load_memory(memory);
        self.harness.poke(self.shared[WORD], word);
        self.store_memory()
    }

    fn with_block(&mut self, memory: Memory, block: Block) -> Memory {
        self.load_memory(memory);
        self.reshape(block.visible());
        self.store_memory()
    }

    fn begin(&mut self, actor: usize, call: &Call) -> Result<Frame, Stop> {
        let name = match call.helper {
            true => &self.helper,
            false => call.function.name,
        };
        let (cpu, mode) = match self.contexts.get(actor) {
            Some(race::Context::Softirq) => (actor, SOFTIRQ),
            Some(race::Context::Hardirq(on)) => (on.map_or(actor, usize::from), HARDIRQ | MASKED),
            Some(race::Context::Task) | None => (actor, 0),
        };
        let verb = call.function.verb;
        let has_result =
            call.function.returns || verb == Verb::Count || (verb.attempts() && !verb.frees());
        // `struct storm_how` in `c/harness.c`
        let how = [
            call.batch.size,
            call.batch.at,
            call.batch.holes.into(),
            call.helper.into(),
            has_result.into(),
            self.helper_counts.into(),
            0,
            0,
        ];
        let place = Place {
            stack: Stacks::calling(self.entry),
            context: Context::new(actor, cpu, mode, call.block.order),
            next: Err([
                name.as_ptr() as u64,
                name.len() as u64,
                call.n.into(),
                call.block.order.into(),
                matches!(call.op, Op::TryGetGuarded(_)).into(),
                u64::from_le_bytes(how),
            ]),
        };
        Ok(self.frame(place, 0))
    }

    fn step(&mut self, frame: Frame, memory: Memory) -> Result<Rc<Transition>, Stop> {
        if let Some(known) = self.steps.get(&(frame, memory)) {
            return known.clone();
        }
        let transition = self.run(frame, memory).map_err(|stop| match stop {
            Stop::Fault(finding, site) if self.half_booted && finding.kind == Kind::Crash => {
                Stop::Doubt(
                    "the code crashed, perhaps because part of the patch's boot code could not run",
                    site,
                )
            }
            stop => stop,
        });
        self.steps.insert((frame, memory), transition.clone());
        transition
    }

    fn depth(&self, frame: Frame) -> u32 {
        self.depths[frame.0 as usize]
    }

    fn masks_interrupts(&self, frame: Frame) -> bool {
        self.places.get(frame.0).context.mode & MASKED != 0
    }

    fn frames(&self) -> usize {
        self.places.len()
    }
}
