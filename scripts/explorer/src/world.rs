// SPDX-License-Identifier: GPL-2.0

//! One state of a race, and the move from it to the next.

use crate::{
    checker::{
        race::{Books, Budget, Call, Case, Outcome, Page, Play, Progress, OTHERS},
        Finding, Kind, Violation,
    },
    ordering::{Effect, Gap, Views},
    program::{drops, Program},
    protocol::planted::Host,
    subject::{Event, Frame, Memory, Site, Stop, Subject, Touch, MAX_SOLO_STEPS, WORD},
    text::race::{Block, Step, Verb, MAX_ACTORS},
    traffic::Traffic,
};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

/// The part of a state that belongs to the code under test.
#[derive(Clone, Hash)]
struct Machine {
    memory: Memory,
    frames: [Option<Frame>; OTHERS + 1],
    views: Views,
    /// A violation has corrupted the count, so a later violation may be only a consequence.
    damaged: bool,
}

#[derive(Clone, Hash)]
pub(crate) struct State {
    play: Play,
    /// For each actor, the index of its current line.
    next: [u16; MAX_ACTORS],
    machine: Machine,
}

impl State {
    pub(crate) fn new(program: &Program, memory: Memory) -> Self {
        Self {
            play: Play::new(&program.race, program.start, program.bug),
            next: [0; MAX_ACTORS],
            machine: Machine {
                memory,
                frames: [None; OTHERS + 1],
                views: Views::new(program.steps.len()),
                damaged: false,
            },
        }
    }

    /// Returns the actors that have lines left.
    pub(crate) fn running<'a>(&'a self, program: &'a Program) -> impl Iterator<Item = usize> + 'a {
        let left = |&actor: &usize| usize::from(self.next[actor]) < program.steps[actor].len();
        (0..program.steps.len()).filter(left)
    }

    pub(crate) fn frame(&self, actor: usize) -> Option<Frame> {
        self.machine.frames[actor]
    }

    pub(crate) fn doubt(&self) -> Option<&'static str> {
        self.play.doubt()
    }
}

/// What tells two violations of one kind apart.
#[derive(Clone, Copy)]
pub(crate) enum Subkind {
    Difference(Case),
    Ordering(Gap),
}

impl Subkind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Difference(case) => case.name(),
            Self::Ordering(gap) => gap.edge.name(),
        }
    }
}

/// A violation, with the details known at the move that found it.
pub(crate) struct Detection {
    pub(crate) violation: Violation,
    pub(crate) subkind: Option<Subkind>,
    pub(crate) site: Site,
    pub(crate) consequence: bool,
}

/// An event of a call, with the values of its location if it is an access.
pub(crate) struct RecordedEvent {
    pub(crate) event: Event,
    pub(crate) before: i32,
    pub(crate) after: i32,
    pub(crate) effect: Effect,
}

/// What one move did, for a timeline.
pub(crate) struct Move {
    pub(crate) step: Step,
    pub(crate) outcome: Outcome,
    /// The number of accesses to `_refcount`, as `pause=N` counts them.
    pub(crate) accesses: u32,
    pub(crate) before: u32,
    pub(crate) after: u32,
    pub(crate) touch: Option<Touch>,
    pub(crate) site: Site,
    /// The call that returned in this move, and whether it succeeded.
    pub(crate) returned: Option<(Verb, bool)>,
    pub(crate) used_payload: bool,
    /// The move's events, which are recorded only for a witness.
    pub(crate) recorded_events: Vec<RecordedEvent>,
}

/// Observations that are worth reporting, but are not violations.
#[derive(Default)]
pub(crate) struct Notes {
    /// Where a get that goes on to fail writes to a page that is dead.
    pub(crate) failed_get_writes: BTreeSet<Site>,
    /// The operations that succeeded without the full barrier that mainline's have.
    pub(crate) weaker: BTreeMap<&'static str, Site>,
    /// Where the code warned after the race had pushed the count past 31 bits.
    pub(crate) overflow_warnings: BTreeSet<Site>,
    pub(crate) traffic: Traffic,
}

pub(crate) struct World<'a> {
    pub(crate) program: &'a Program,
    pub(crate) subject: &'a mut dyn Subject,
    pub(crate) notes: Notes,
    /// The violations that the moves have found since the search last collected them.
    pub(crate) detections: Vec<Detection>,
    pub(crate) moves: Vec<Move>,
    /// The moves are being replayed for a witness, so their events are recorded.
    pub(crate) witnessing: bool,
    /// A cache of the count that a reader finds in each memory.
    counts: HashMap<Memory, Option<u32>>,
}

/// The page as [`Play`] sees it, during one move.
struct Mover<'a, 'b> {
    world: &'a mut World<'b>,
    machine: &'a mut Machine,
    step: Option<Step>,
    touch: Option<Touch>,
    site: Site,
    returned: Option<(Verb, bool)>,
    used_payload: bool,
    recorded_events: Vec<RecordedEvent>,
}

impl Mover<'_, '_> {
    /// Processes an `event` of `actor`'s step, which leads from the current memory to `next`.
    fn follow(&mut self, actor: usize, event: Event, next: Memory) -> Result<(), Stop> {
        let (views, memory) = (&mut self.machine.views, self.machine.memory);
        let mut recorded = RecordedEvent {
            event,
            before: 0,
            after: 0,
            effect: Effect {
                change: 0,
                live: false,
            },
        };
        match event {
            Event::Touch(touch) if touch.debug => return Ok(()),
            Event::Touch(touch) => {
                let value = |memory| self.world.subject.value(memory, touch.location) as i32;
                (recorded.before, recorded.after) = (value(memory), value(next));
                recorded.effect = self.world.effect(memory, next)?;
                if recorded.before == recorded.after {
                    recorded.effect.change = 0;
                }
                let earlier = views.touch(actor, &touch, recorded.effect);
                let cpu = self.world.program.interrupted_by(actor).unwrap_or(actor);
                self.world.notes.traffic.note(cpu, earlier, &touch);
            }
            Event::Fence(fence) => views.fence(actor, fence),
            Event::Freed => views.freed(actor),
        }
        if self.world.witnessing {
            self.recorded_events.push(recorded);
        }
        Ok(())
    }

    fn take_step(&mut self, actor: usize, frame: Frame, total: &mut Progress) -> Result<(), Stop> {
        let next = self.world.subject.step(frame, self.machine.memory)?;
        for &event in &next.events {
            self.follow(actor, event, next.memory)?;
            match (event, self.touch) {
                // If a move has several accesses, the timeline shows the last access to `_refcount`
                // that is not part of a debug assertion.
                (Event::Touch(touch), Some(_)) if touch.debug || touch.location != WORD => {}
                (Event::Touch(touch), _) => self.touch = Some(touch),
                _ => {}
            }
        }
        self.site = next.site.or(self.site);
        (self.machine.memory, self.machine.frames[actor]) = (next.memory, next.frame);
        total.add(next.progress);
        Ok(())
    }

    fn detect(&mut self, finding: Finding, subkind: Option<Subkind>, books: &Books) {
        let program = self.world.program;
        let violation = Violation {
            finding: finding.on(0, self.word()),
            defect: books.defect(finding.kind, program.host == Some(Host::LockedBit)),
            thread: self.step.map(|step| step.actor.min(program.steps.len())),
            line: self.step.map(|step| step.line),
            at_ns: 0,
        };
        let detection = Detection {
            violation,
            subkind,
            site: self.step.and(self.site()),
            consequence: self.machine.damaged,
        };
        self.world.detections.push(detection);
        self.machine.damaged |= !matches!(
            finding.kind,
            Kind::StalePayload
                | Kind::DiffersFromMainline
                | Kind::Assertion
                | Kind::WrongDestructor
        );
    }

    fn site(&self) -> Site {
        self.site.or(self.touch.and_then(|touch| touch.site))
    }

    fn run(&mut self, play: &mut Play, step: &Step, mut budget: Budget) -> Result<Outcome, Stop> {
        (self.step, self.touch, self.site) = (Some(*step), None, None);
        let (before, granted) = (self.word(), budget.0);
        let outcome = play.advance(step, &mut budget, self);
        if let Err(Stop::Fault(finding, site)) = outcome {
            self.site = site.or(self.site);
            play.report(self, Some(finding));
        }
        let done = Move {
            step: *step,
            outcome: outcome.unwrap_or(Outcome::Done("does not return")),
            accesses: granted.unwrap_or(0) - budget.0.unwrap_or(0),
            before,
            after: self.word(),
            touch: self.touch,
            site: self.site(),
            returned: self.returned.take(),
            used_payload: std::mem::take(&mut self.used_payload),
            recorded_events: std::mem::take(&mut self.recorded_events),
        };
        self.world.moves.push(done);
        self.step = None;
        outcome
    }
}

impl Page for Mover<'_, '_> {
    type Error = Stop;

    fn begin(&mut self, actor: usize, call: Call, _pause: bool) -> Result<(), Stop> {
        self.machine.frames[actor] = Some(self.world.subject.begin(actor, &call)?);
        let views = &mut self.machine.views;
        // The call may be a condition's read of the count, and not the line's own operation.
        let step = self.step.filter(|step| step.verb == call.verb);
        if let Some(step) = step {
            views.access(actor, self.world.program.tokens_of(&step));
        }
        if call.verb == Verb::Set {
            views.forget();
        }
        views.begin(actor, call.verb, step.as_ref().is_some_and(drops));
        Ok(())
    }

    fn advance(&mut self, actor: usize, accesses: Option<u32>) -> Result<Progress, Stop> {
        let (mut total, mut been) = (Progress::default(), HashSet::new());
        while let Some(frame) = self.machine.frames[actor] {
            let stuck = accesses.is_none() && !been.insert((frame, self.machine.memory));
            if stuck || been.len() > MAX_SOLO_STEPS {
                return Err(Stop::Fault(
                    Finding::hang(self.step.map_or(Verb::Put, |it| it.verb)),
                    None,
                ));
            }
            self.take_step(actor, frame, &mut total)?;
            if accesses.is_some() {
                break;
            }
        }
        Ok(total)
    }

    fn returned(&mut self, actor: usize, verb: Verb, succeeded: bool, books: &Books) {
        self.returned = Some((verb, succeeded));
        let ordered = self.machine.views.end(actor, verb, succeeded);
        // Only a `linearizable` race stands for callers that make other reads after the call.
        let like_mainline = self.world.program.race.linearizable == Some(true);
        let buffering = ordered.buffering.filter(|_| like_mainline);
        for gap in ordered.passing.into_iter().chain(buffering) {
            let finding = Finding::new(Kind::StalePayload, gap.detail());
            self.detect(finding, Some(Subkind::Ordering(gap)), books);
        }
        let returns = self.step.and_then(|it| it.via).is_some_and(|it| it.returns);
        let what = match verb {
            Verb::TryGet if succeeded => "a get",
            Verb::Freeze if succeeded => "a freeze",
            Verb::Get if returns => "an increment that returns the count",
            Verb::Dec if returns => "a decrement that returns the count",
            _ if verb.puts() => "a put",
            _ => return,
        };
        if ordered.weaker {
            let site = self.touch.and_then(|touch| touch.site);
            let known = self.world.notes.weaker.entry(what).or_insert(site);
            *known = known.or(site);
        }
    }

    fn word(&self) -> u32 {
        self.world.subject.word(self.machine.memory)
    }

    fn used_payload(&mut self, actor: usize) {
        let tokens = self.step.map(|step| self.world.program.tokens_of(&step));
        self.machine.views.access(actor, tokens.unwrap_or(0));
        self.used_payload = true;
    }

    fn allocated(&mut self, block: Block) {
        self.machine.memory = self.world.subject.with_block(self.machine.memory, block);
        self.machine.views.forget();
    }

    fn warned_of_overflow(&mut self) {
        let site = self.site();
        self.world.notes.overflow_warnings.insert(site);
    }

    fn imbalance(&mut self, references: u64) -> Result<Option<Finding>, Stop> {
        self.world
            .subject
            .imbalance(self.machine.memory, references)
    }

    fn report(&mut self, finding: Finding, books: &Books) {
        self.detect(finding, None, books);
    }

    fn report_case(&mut self, finding: Finding, case: Option<Case>, books: &Books) {
        self.detect(finding, case.map(Subkind::Difference), books);
    }
}

impl<'b> World<'b> {
    pub(crate) fn new(program: &'b Program, subject: &'b mut dyn Subject) -> Self {
        Self {
            program,
            subject,
            notes: Notes::default(),
            detections: Vec::new(),
            moves: Vec::new(),
            witnessing: false,
            counts: HashMap::new(),
        }
    }

    fn mover<'a>(&'a mut self, machine: &'a mut Machine) -> Mover<'a, 'b> {
        Mover {
            world: self,
            machine,
            step: None,
            touch: None,
            site: None,
            returned: None,
            used_payload: false,
            recorded_events: Vec::new(),
        }
    }

    fn count(&mut self, memory: Memory) -> Result<Option<u32>, Stop> {
        if let Some(&known) = self.counts.get(&memory) {
            return Ok(known);
        }
        let count = self.subject.count(memory)?;
        self.counts.insert(memory, count);
        Ok(count)
    }

    /// Returns what a step from one memory to another did to the count.
    fn effect(&mut self, from: Memory, to: Memory) -> Result<Effect, Stop> {
        let (before, after) = (self.count(from)?, self.count(to)?);
        // If a reader of the count would have to wait, compare the raw values instead.
        let words = (self.subject.word(from), self.subject.word(to));
        let (old, new) = before.zip(after).unwrap_or(words);
        Ok(Effect {
            change: new.wrapping_sub(old) as i32,
            live: after.is_some_and(|count| count != 0),
        })
    }

    /// Returns whether `actor` can make a move. An interrupted actor cannot move until the
    /// interrupt returns, and an interrupt cannot start while that actor has interrupts disabled.
    pub(crate) fn may_move(&self, state: &State, actor: usize) -> bool {
        let cpu = self.program.interrupted_by(actor).unwrap_or(actor);
        let in_handler =
            |other| self.program.interrupted_by(other) == Some(cpu) && state.frame(other).is_some();
        if (0..self.program.steps.len()).any(in_handler) {
            return in_handler(actor);
        }
        let masked = |frame| self.subject.masks_interrupts(frame);
        cpu == actor || !state.frame(cpu).is_some_and(masked)
    }

    /// Lets `actor` make one access, or finish its whole line if it is to run `alone`.
    pub(crate) fn advance(
        &mut self,
        state: &mut State,
        actor: usize,
        alone: bool,
    ) -> Result<(), Stop> {
        let (program, index) = (self.program, usize::from(state.next[actor]));
        let step = &program.steps[actor][index];
        // Look for a failed get that writes only when there is one actor. With more, the page may
        // die between the read and the cmpxchg of mainline's own loop.
        let fails = step.verb == Verb::TryGet && program.steps.len() == 1 && state.play.is_dead();
        let budget = Budget((!alone).then_some(1));
        let outcome = self
            .mover(&mut state.machine)
            .run(&mut state.play, step, budget)?;
        let touch = self.moves.last().and_then(|it| it.touch);
        if let Some(touch) = touch.filter(|it| fails && it.writes_the_word()) {
            self.notes.failed_get_writes.insert(touch.site);
        }
        if state.play.has_returned(actor) {
            state.next[actor] = program.steps[actor].len() as u16;
        } else if matches!(outcome, Outcome::Done(_) | Outcome::Skipped(_)) {
            state.next[actor] += 1;
        }
        Ok(())
    }

    /// Runs the closing steps of a state in which every actor has finished.
    pub(crate) fn close(&mut self, state: &mut State) -> Result<(), Stop> {
        let mut mover = self.mover(&mut state.machine);
        state.play.close(&mut mover, |play, step, mover| {
            mover.run(play, step, Budget(None)).map(drop)
        })
    }

    /// Reports that the actor of the latest move can never finish its line.
    pub(crate) fn report_hang(&mut self, state: &mut State) {
        let last = self.moves.last();
        let (step, site) = (last.map(|it| it.step), last.and_then(|it| it.site));
        let finding = step.map(|step| Finding::hang(step.verb));
        let mut mover = self.mover(&mut state.machine);
        (mover.step, mover.site) = (step, site);
        state.play.report(&mut mover, finding);
    }
}
