// SPDX-License-Identifier: GPL-2.0

//! Tries every interleaving of a race. The search is breadth first, so the first violation that it
//! finds of each kind has the shortest interleaving.

use crate::{
    checker::{Kind, Violation},
    graph::{fingerprint, Graph, Node},
    program::Program,
    subject::{Site, Stop, Subject},
    witness::Witness,
    world::{Detection, Notes, State, Subkind, World},
};
use std::collections::{BTreeMap, HashSet, VecDeque};

/// Together, these three limits keep a search within a few seconds, and well under 1 GiB.
const MAX_STATES: usize = 500_000;
const MAX_QUEUE: usize = 120_000;
const MAX_FRAMES: usize = 250_000;
/// The largest number of steps of one call that are interleaved with other actors. This is needed
/// because a loop that counts its iterations never repeats a state.
const MAX_DEPTH: u32 = 64;

const TOO_MANY: &str = "the race has more states than the explorer can store";
const TOO_LONG: &str = "a loop runs for more steps than the explorer can interleave";
const SWAPPABLE: &str =
    "the code has no barrier between two shared locations, so a weakly ordered CPU could \
     reorder those accesses, and the explorer does not try such reorderings";

/// A reason why a search is inconclusive even if it finds no violation.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Doubt {
    Missing(usize),
    NoHelper,
    Other(&'static str),
}

#[derive(Default)]
pub(crate) struct Exploration {
    /// The shortest failing interleaving for each kind and subkind, shortest first.
    pub(crate) witnesses: Vec<Witness>,
    pub(crate) doubts: BTreeMap<Doubt, Site>,
    pub(crate) notes: Notes,
    pub(crate) states: usize,
    pub(crate) interleavings: u64,
    /// The raw value of `_refcount` that the race starts with.
    pub(crate) first_word: Option<u32>,
}

/// How to get from a state to a violation.
#[derive(Clone, Copy)]
enum Last {
    Move(usize),
    Close,
    /// Let every actor run until it is stuck.
    Hang,
}

/// What distinguishes violations. The search keeps one interleaving for each key.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Key {
    kind: Kind,
    subkind: Option<&'static str>,
    consequence: bool,
}

impl Key {
    const HANG: Self = Self {
        kind: Kind::Hang,
        subkind: None,
        consequence: false,
    };

    fn of(detection: &Detection) -> Self {
        Self {
            kind: detection.violation.finding.kind,
            subkind: detection.subkind.map(Subkind::name),
            consequence: detection.consequence,
        }
    }
}

struct Search<'a> {
    world: World<'a>,
    graph: Graph,
    first: State,
    queue: VecDeque<(Node, State)>,
    found: Vec<(Key, Node, Last)>,
    doubts: BTreeMap<Doubt, Site>,
    scratch: Vec<u8>,
}

/// The search must begin again.
struct Restart;

fn note(doubts: &mut BTreeMap<Doubt, Site>, stop: Stop) -> Result<(), Restart> {
    let (doubt, site) = match stop {
        Stop::Restart => return Err(Restart),
        Stop::Fault(..) => return Ok(()),
        Stop::Missing(symbol, site) => (Doubt::Missing(symbol), site),
        Stop::NoHelper => (Doubt::NoHelper, None),
        Stop::Doubt(why, site) => (Doubt::Other(why), site),
    };
    doubts.entry(doubt).or_insert(site);
    Ok(())
}

impl Search<'_> {
    fn doubt(&mut self, why: &'static str) {
        self.doubts.entry(Doubt::Other(why)).or_insert(None);
    }

    fn is_too_deep(&self, state: &State, actor: usize) -> bool {
        let depth = state.frame(actor).map(|it| self.world.subject.depth(it));
        depth.is_some_and(|depth| depth > MAX_DEPTH)
    }

    fn advance(&mut self, state: &mut State, actor: usize) -> Result<(), Stop> {
        let alone = self.is_too_deep(state, actor);
        self.world.advance(state, actor, alone)
    }

    fn keep_detections(&mut self, node: Node, last: Last) {
        self.world.moves.clear();
        for detection in self.world.detections.drain(..) {
            let key = Key::of(&detection);
            if !self.found.iter().any(|found| found.0 == key) {
                self.found.push((key, node, last));
            }
        }
    }

    fn expand(&mut self, node: Node, mut state: State) -> Result<(), Restart> {
        if let Some(why) = state.doubt() {
            self.doubt(why);
        }
        let mut actors: Vec<_> = state.running(self.world.program).collect();
        if actors.is_empty() {
            let closed = self.world.close(&mut state);
            self.keep_detections(node, Last::Close);
            self.graph.end_at(node);
            return closed.or_else(|stop| note(&mut self.doubts, stop));
        }
        actors.retain(|&actor| self.world.may_move(&state, actor));
        // Try the actor that moved last first, because a timeline with fewer switches is easier to
        // read.
        actors.sort_by_key(|&actor| Some(actor) != self.graph.last_actor(node));
        let mut whole = true;
        for &actor in &actors {
            let hung = self.found.iter().any(|found| found.0.kind == Kind::Hang);
            if self.is_too_deep(&state, actor) && (actors.len() > 1 || hung) {
                self.doubt(TOO_LONG);
                whole = false;
                continue;
            }
            let mut next = state.clone();
            let moved = self.advance(&mut next, actor);
            self.keep_detections(node, Last::Move(actor));
            if let Err(stop) = moved {
                self.graph.end_at(node);
                note(&mut self.doubts, stop)?;
                continue;
            }
            let key = fingerprint(&next, &mut self.scratch);
            if let Some(new) = self.graph.reach(key, Some((node, actor as u8))) {
                self.queue.push_back((new, next));
            }
        }
        if whole {
            self.graph.complete(node);
        }
        Ok(())
    }

    fn run(&mut self) -> Result<(), Restart> {
        if self.world.program.has_too_many_writes() {
            self.doubt("the race has more than 64 writes");
        }
        self.graph
            .reach(fingerprint(&self.first, &mut self.scratch), None);
        self.queue.push_back((0, self.first.clone()));
        while let Some((node, state)) = self.queue.pop_front() {
            let frames = self.world.subject.frames();
            if self.graph.len() > MAX_STATES || self.queue.len() > MAX_QUEUE || frames > MAX_FRAMES
            {
                self.doubt(TOO_MANY);
                break;
            }
            self.expand(node, state)?;
        }
        self.queue = VecDeque::new();
        if let Some(node) = self.graph.first_stuck() {
            self.found.push((Key::HANG, node, Last::Hang));
        }
        if let Some(site) = self.world.notes.traffic.swappable() {
            self.doubts.insert(Doubt::Other(SWAPPABLE), site);
        }
        Ok(())
    }

    fn can_move(&self, state: &State, actor: usize) -> bool {
        state.running(self.world.program).any(|it| it == actor) && self.world.may_move(state, actor)
    }

    /// Runs each actor in turn for as long as that leads somewhere new.
    fn run_until_stuck(&mut self, state: &mut State) {
        let mut been = HashSet::from([fingerprint(state, &mut self.scratch)]);
        let mut progress = true;
        while progress {
            progress = false;
            for actor in state.running(self.world.program).collect::<Vec<_>>() {
                while self.can_move(state, actor) {
                    let mut next = state.clone();
                    let moved = self.advance(&mut next, actor);
                    if moved.is_err() || !been.insert(fingerprint(&next, &mut self.scratch)) {
                        self.world.moves.pop();
                        break;
                    }
                    (*state, progress) = (next, true);
                }
            }
        }
        // Each actor makes one more move, so that the timeline shows what it is waiting for.
        for actor in state.running(self.world.program).collect::<Vec<_>>() {
            if self.can_move(state, actor) {
                let _ = self.advance(state, actor);
            }
        }
        self.world.report_hang(state);
    }

    /// Plays the interleaving that led to a violation again, and this time records its moves.
    fn witness(&mut self, key: Key, node: Node, last: Last) -> Option<Witness> {
        self.world.witnessing = true;
        let mut state = self.first.clone();
        for actor in self.graph.path(node) {
            self.advance(&mut state, actor).ok()?;
        }
        self.world.detections.clear();
        match last {
            Last::Move(actor) => drop(self.advance(&mut state, actor)),
            Last::Close => drop(self.world.close(&mut state)),
            Last::Hang => self.run_until_stuck(&mut state),
        }
        let moves = std::mem::take(&mut self.world.moves);
        let mut detections = self.world.detections.drain(..);
        let wanted = |it: &Detection| match key.kind {
            Kind::Hang => Key::of(it).kind == Kind::Hang,
            _ => Key::of(it) == key,
        };
        Some(Witness::new(detections.find(wanted)?, moves))
    }

    fn finish(mut self, first_word: u32) -> Exploration {
        let (mut witnesses, mut shown) = (Vec::new(), Vec::new());
        let mut found = std::mem::take(&mut self.found);
        found.sort_by_key(|(key, ..)| key.consequence);
        for (key, node, last) in found {
            if shown.contains(&(key.kind, key.subkind)) {
                continue;
            }
            shown.push((key.kind, key.subkind));
            match self.witness(key, node, last) {
                Some(witness) => witnesses.push(witness),
                None => self.doubt("a failing interleaving did not fail when it was run again"),
            }
        }
        Exploration {
            witnesses,
            doubts: self.doubts,
            notes: self.world.notes,
            states: self.graph.len(),
            interleavings: self.graph.interleavings(),
            first_word: Some(first_word),
        }
    }
}

/// Returns the result for a race whose page could not even be set up.
fn failed_setup(stop: Stop) -> Result<Exploration, Restart> {
    let mut exploration = Exploration::default();
    note(&mut exploration.doubts, stop)?;
    if let Stop::Fault(finding, site) = stop {
        let violation = Violation {
            finding,
            defect: None,
            thread: None,
            line: None,
            at_ns: 0,
        };
        let detection = Detection {
            violation,
            subkind: None,
            site,
            consequence: false,
        };
        exploration
            .witnesses
            .push(Witness::new(detection, Vec::new()));
    }
    Ok(exploration)
}

fn attempt(program: &Program, subject: &mut dyn Subject) -> Result<Exploration, Restart> {
    let memory = match subject.start(program.start, program.race.block) {
        Ok(memory) => memory,
        Err(stop) => return failed_setup(stop),
    };
    let word = subject.word(memory);
    let mut search = Search {
        world: World::new(program, subject),
        graph: Graph::default(),
        first: State::new(program, memory),
        queue: VecDeque::new(),
        found: Vec::new(),
        doubts: BTreeMap::new(),
        scratch: Vec::new(),
    };
    search.run()?;
    Ok(search.finish(word))
}

pub(crate) fn explore(program: &Program, subject: &mut dyn Subject) -> Exploration {
    loop {
        if let Ok(exploration) = attempt(program, subject) {
            return exploration;
        }
    }
}
