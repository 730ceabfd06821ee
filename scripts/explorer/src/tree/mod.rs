// SPDX-License-Identifier: GPL-2.0

//! A kernel tree's own C, one access at a time.
//!
//! The C is compiled so that a hook announces every access before it is made. A frame is the stack
//! at such a hook. A memory is the words that any call has been seen to write: when another turns
//! up, the search begins again with that one shared too.

mod coroutine;
mod object;
mod stepper;

use crate::{
    checker::{race::Call, Kind},
    protocol::Op,
    subject::{Frame, Memory, Site, Stop, Subject, Table, Transition, WORD},
    text::race::Block,
};
use coroutine::Stacks;
use object::{Hook, Object, CPUS};
use std::{collections::HashMap, ops::Range, rc::Rc};
use stepper::{Context, End, Stepper};

#[derive(PartialEq, Eq, Hash)]
struct Place {
    stack: Vec<usize>,
    context: Context,
    /// The arguments of `storm_run()` until it has begun, and then the access that it is before.
    next: Result<(Hook, Site), [u64; 5]>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Contents {
    /// By location.
    words: Vec<u32>,
    /// What a look at the first page finds.
    order: u32,
}

pub(crate) struct Tree {
    object: Object,
    entry: usize,
    run: usize,
    shape: usize,
    /// The addresses of `storm_ran`.
    marks: Range<usize>,
    /// The address of each shared location.
    shared: Vec<usize>,
    /// Their values after boot.
    booted: Vec<u32>,
    /// The order that the `struct page`s have now.
    order: u32,
    /// Some of the patch's boot code could not be run to its end.
    half_booted: bool,
    places: Table<Place>,
    depths: Vec<u32>,
    memories: Table<Contents>,
    steps: HashMap<(Frame, Memory), Result<Rc<Transition>, Stop>>,
}

impl Tree {
    pub(crate) fn load(path: &str) -> Result<Self, String> {
        let object = Object::load(path)?;
        let marks = object.symbol("storm_ran")?;
        let count = object.peek(object.symbol("storm_ran_size")?) as usize;
        let mut tree = Self {
            marks: marks..marks + count,
            entry: object.symbol("storm_entry")?,
            run: object.symbol("storm_run")?,
            shape: object.symbol("storm_shape")?,
            object,
            shared: Vec::new(),
            booted: Vec::new(),
            order: 0,
            half_booted: false,
            places: Table::default(),
            depths: Vec::new(),
            memories: Table::default(),
            steps: HashMap::new(),
        };
        tree.boot()?;
        Ok(tree)
    }

    /// Calls `function` with nobody else running, and without tracking what it writes.
    fn call(&mut self, function: usize, arguments: [u64; 5]) -> Option<u64> {
        self.object
            .prepare(0, &Stacks::calling(self.entry), (function, arguments), None);
        match Stepper::new(&mut self.object, None, Context::default()).run(None) {
            Ok(End::Returned(value)) => Some(value),
            _ => None,
        }
    }

    fn ask(&mut self, name: &str, first: u64) -> Result<usize, String> {
        let answer = self.call(self.object.symbol(name)?, [first, 0, 0, 0, 0]);
        Ok(answer.ok_or(format!("{name}() did not return"))? as usize)
    }

    fn boot(&mut self) -> Result<(), String> {
        let memmap = self.ask("storm_memmap", 0)?;
        self.object.memmap = memmap..self.ask("storm_memmap", 1)?;
        self.object.sizeof_page = self.ask("storm_sizeof_page", 0)?;
        self.shared = vec![self.ask("storm_word", 0)?];
        let size = self.ask("storm_per_cpu_size", 0)?;
        let per_cpu = self.object.allocate(size * CPUS)?;
        self.ask("storm_set_up", per_cpu as u64)?;
        for cpu in 0..CPUS {
            self.object.per_cpu_offsets[cpu] = self.ask("storm_per_cpu_offset", cpu as u64)?;
        }
        for number in 0.. {
            let Ok(function) = self.object.symbol(&format!("storm_boot_{number}")) else {
                break;
            };
            self.half_booted |= self.call(function, [0; 5]).is_none();
        }
        Ok(())
    }

    /// The numbers of the marks that the C has passed.
    pub(crate) fn marks(&self) -> Vec<usize> {
        let ran = self.object.bytes(self.marks.start, self.marks.len());
        (0..ran.len()).filter(|&mark| ran[mark] != 0).collect()
    }

    fn write_words(&mut self, words: &[u32]) {
        for (&address, &value) in self.shared.iter().zip(words) {
            self.object.poke(address, value);
        }
    }

    fn reshape(&mut self, order: u32) {
        if std::mem::replace(&mut self.order, order) != order {
            self.call(self.shape, [order.into(), 0, 0, 0, 0]);
        }
    }

    fn load_memory(&mut self, memory: Memory) {
        let contents = self.memories.get(memory.0);
        self.reshape(contents.order);
        self.write_words(&contents.words);
    }

    fn store_memory(&mut self) -> Memory {
        let words = self.shared.iter().map(|&address| self.object.peek(address));
        Memory(self.memories.number(Contents {
            words: words.collect(),
            order: self.order,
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
        let (cpu, pending) = (place.context.cpu, place.next.ok());
        let call = (self.run, place.next.err().unwrap_or_default());
        self.object
            .prepare(cpu, &place.stack, call, pending.and_then(|it| it.1));

        let word = self.object.peek(self.shared[WORD]);
        let mut stepper = Stepper::new(&mut self.object, Some(&mut self.shared), place.context);
        let end = stepper.run(pending.map(|it| it.0))?;
        let Stepper {
            context,
            events,
            mut progress,
            site,
            ..
        } = stepper;
        if !progress.wrote && self.object.peek(self.shared[WORD]) != word {
            return Err(Stop::Doubt(
                "the word changed with no access that could be seen",
                self.object.site(),
            ));
        }
        let frame = match end {
            End::Returned(value) if value > u32::MAX.into() => {
                return Err(Stop::Doubt(
                    "calls.c lacks a function that the race calls",
                    None,
                ));
            }
            End::Returned(value) => {
                progress.result = Some(value as u32);
                None
            }
            End::Before(hook) => {
                let place = Place {
                    stack: self.object.stacks.save(cpu),
                    context,
                    next: Ok((hook, self.object.site())),
                };
                Some(self.frame(place, self.depth(frame) + 1))
            }
        };
        if progress.frees != 0 {
            self.reshape(0);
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
        self.reshape(0);
        let mut booted = std::mem::take(&mut self.booted);
        self.write_words(&booted);
        // A location joins before the first write to it.
        let new = self.shared[booted.len()..].iter();
        booted.extend(new.map(|&address| self.object.peek(address)));
        self.booted = booted;
        self.store_memory()
    }

    fn word(&self, memory: Memory) -> u32 {
        self.memories.get(memory.0).words[WORD]
    }

    fn with_word(&mut self, memory: Memory, word: u32) -> Memory {
        let mut contents = Contents::clone(&self.memories.get(memory.0));
        contents.words[WORD] = word;
        Memory(self.memories.number(contents))
    }

    fn with_block(&mut self, memory: Memory, block: Block) -> Memory {
        self.load_memory(memory);
        self.reshape(block.visible_order());
        self.store_memory()
    }

    fn begin(&mut self, actor: usize, call: &Call) -> Result<Frame, Stop> {
        let name = call.function.name;
        let guard = matches!(call.op, Op::TryGetGuarded(_));
        let place = Place {
            stack: Stacks::calling(self.entry),
            context: Context::on(actor, call.block.order),
            next: Err([
                name.as_ptr() as u64,
                name.len() as u64,
                call.n.into(),
                call.block.order.into(),
                guard.into(),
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
                    "the code crashed, but its boot code could not all be run",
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

    fn frames(&self) -> usize {
        self.places.len()
    }
}
