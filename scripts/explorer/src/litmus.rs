// SPDX-License-Identifier: GPL-2.0

//! Writes an interleaving that shows a `stale_payload` as a litmus test for herd7.
//!
//! Each actor becomes a process that makes the same accesses with the same barriers, and the
//! `exists` clause asks for the values that those accesses read. The test also adds the callers'
//! two accesses that the refcount's functions failed to order.

use crate::{
    ordering::{tokens, Edge, Gap, READS},
    program::Program,
    protocol::{planted::Bug, Order},
    subject::{Access, Event, Fence, WORD},
    text::race::Verb,
    world::{Move, RecordedEvent},
};
use std::{collections::BTreeMap, fmt::Write};

fn location(number: usize) -> String {
    match number {
        WORD => "ref".to_owned(),
        _ => format!("other{number}"),
    }
}

#[derive(Default)]
struct Process {
    title: String,
    code: Vec<String>,
    /// The value that each register must end with.
    registers: Vec<i32>,
}

impl Process {
    fn say(&mut self, statement: &str) {
        self.code.push(format!("{statement};"));
    }

    fn read(&mut self, expression: &str, found: i32) {
        self.say(&format!("r{} = {expression}", self.registers.len()));
        self.registers.push(found);
    }

    /// Adds a write of the payload that depends on the call's result, as a real caller's would.
    fn write_payload_after_result(&mut self) {
        if let Some(found) = self.registers.last() {
            let test = format!("if (r{} == {found})", self.registers.len() - 1);
            self.code.push(test);
            self.say("\tWRITE_ONCE(*payload, 1)");
        } else {
            self.say("WRITE_ONCE(*payload, 1)");
        }
    }

    fn repeat(&mut self, recorded: &RecordedEvent) {
        let touch = match recorded.event {
            Event::Touch(touch) => touch,
            Event::Freed => return,
            Event::Fence(fence) => {
                return self.say(match fence {
                    Fence::Full => "smp_mb()",
                    Fence::Read => "smp_rmb()",
                    Fence::Write => "smp_wmb()",
                    Fence::BeforeAtomic => "smp_mb__before_atomic()",
                    Fence::AfterAtomic => "smp_mb__after_atomic()",
                })
            }
        };
        let (at, before, after) = (location(touch.location), recorded.before, recorded.after);
        let suffix = match touch.order {
            Order::Relaxed => "_relaxed",
            Order::Acquire => "_acquire",
            Order::Release => "_release",
            Order::Full => "",
        };
        let (sign, amount) = match after.wrapping_sub(before) {
            change @ (0.. | i32::MIN) => ("add", change),
            change => ("sub", -change),
        };
        let fenced = touch.order == Order::Full && !touch.access.is_rmw();
        if fenced {
            self.say("smp_mb()");
        }
        match (touch.access, touch.expects) {
            (Access::Read, _) if touch.order == Order::Acquire => {
                self.read(&format!("atomic_read_acquire({at})"), before);
            }
            (Access::Read, _) => self.read(&format!("atomic_read({at})"), before),
            (Access::Write, _) if touch.order == Order::Release => {
                self.say(&format!("atomic_set_release({at}, {after})"));
            }
            (Access::Write, _) => self.say(&format!("atomic_set({at}, {after})")),
            (Access::FailedCas, expects) => {
                let old = expects.map(|it| it as i32).filter(|&it| it != before);
                let old = old.unwrap_or(!before);
                self.read(
                    &format!("atomic_cmpxchg{suffix}({at}, {old}, {old})"),
                    before,
                );
            }
            (Access::Update, Some(_)) => {
                let update = format!("atomic_cmpxchg{suffix}({at}, {before}, {after})");
                self.read(&update, before);
            }
            (Access::Update, None) if touch.exchanges => {
                self.read(&format!("atomic_xchg{suffix}({at}, {after})"), before);
            }
            (Access::Update, None) if touch.has_result => {
                let update = format!("atomic_fetch_{sign}{suffix}({amount}, {at})");
                self.read(&update, before);
            }
            (Access::Update, None) => self.say(&format!("atomic_{sign}({amount}, {at})")),
        }
        if fenced {
            self.say("smp_mb()");
        }
    }
}

struct Test<'a> {
    program: &'a Program,
    moves: &'a [Move],
    /// The processes, by actor. A CPU that only reads the count comes last.
    processes: BTreeMap<usize, Process>,
    /// The first value of each location.
    initial: BTreeMap<usize, i32>,
}

impl Test<'_> {
    fn process(&mut self, actor: usize) -> &mut Process {
        self.processes.entry(actor).or_insert_with(|| Process {
            title: self.program.race.actor(actor).to_string(),
            ..Process::default()
        })
    }

    /// Repeats the moves, and calls `before` with the index of each.
    ///
    /// The last call is cut off where it frees the page.
    fn repeat(&mut self, mut before: impl FnMut(usize, &mut Process)) {
        let moves = self.moves;
        let last = moves.last().map(|it| (it.step.actor, it.step.line));
        let (mut shown, mut freed) = (BTreeMap::new(), false);
        for (index, made) in moves.iter().enumerate() {
            let (actor, line) = (made.step.actor, made.step.line);
            before(index, self.process(actor));
            for recorded in &made.recorded_events {
                let is_last = last == Some((actor, line));
                freed |= is_last && matches!(recorded.event, Event::Freed);
                if freed && is_last {
                    break;
                }
                if let Event::Touch(touch) = recorded.event {
                    self.initial
                        .entry(touch.location)
                        .or_insert(recorded.before);
                }
                if shown.insert(actor, (line, made.step.verb)) != Some((line, made.step.verb)) {
                    let op = format!("// {}", self.program.race.show(made.step));
                    self.process(actor).code.push(op);
                }
                self.process(actor).repeat(recorded);
            }
        }
    }

    /// Builds the test in which one caller accesses the payload before its call, and `receiver`
    /// accesses it after the last call.
    fn pass_a_token(&mut self, gap: Gap, receiver: usize) {
        let has_token = |made: &Move| {
            let number = self.program.token_of(&made.step);
            number.is_some_and(|it| tokens(it) & gap.token != 0)
        };
        let sender = self.moves.iter().position(has_token);
        let is_read = gap.token & READS != 0;
        self.repeat(|index, process| match is_read {
            _ if Some(index) != sender => {}
            true => process.read("READ_ONCE(*payload)", 1),
            false => process.say("WRITE_ONCE(*payload, 1)"),
        });
        match is_read {
            true => self.process(receiver).write_payload_after_result(),
            false => self.process(receiver).read("READ_ONCE(*payload)", 0),
        }
    }

    /// Builds the test in which another CPU writes the payload, and then reads the count as it was
    /// before `caller` changed it.
    fn watch(&mut self, gap: Gap, caller: usize) {
        self.repeat(|_, _| {});
        self.process(caller).read("READ_ONCE(*payload)", 0);
        let is_get = gap.edge == Edge::GetThenRead;
        let moves = self
            .moves
            .iter()
            .filter(|it| !is_get || it.step.actor == caller);
        let mut changes = moves
            .flat_map(|it| &it.recorded_events)
            .filter(|it| match is_get {
                true => it.effect.change > 0,
                false => it.effect.change != 0 && !it.effect.live,
            });
        let Some((Event::Touch(touch), old)) = changes.next_back().map(|it| (it.event, it.before))
        else {
            return;
        };
        let mut watcher = Process {
            title: match is_get {
                true => "Reclaim clears a page table entry, and then reads the count",
                false => "A waiter joins a wait queue, and then reads the count",
            }
            .to_owned(),
            ..Process::default()
        };
        watcher.say("WRITE_ONCE(*payload, 1)");
        watcher.say("smp_mb()");
        watcher.read(&format!("atomic_read({})", location(touch.location)), old);
        self.processes.insert(usize::MAX, watcher);
    }

    /// Builds the test in which the race's own reads and writes are misplaced, and no barrier is
    /// missing.
    fn repeat_the_payload(&mut self) {
        let (moves, late) = (self.moves, self.program.bug == Some(Bug::EarlyUnfreeze));
        let (mut value, mut writers) = (0, Vec::new());
        self.repeat(|index, process| match moves[index].step.verb {
            _ if !moves[index].used_payload => {}
            Verb::Read => process.read("READ_ONCE(*payload)", value),
            _ if late => writers.push(moves[index].step.actor),
            _ => {
                value += 1;
                process.say(&format!("WRITE_ONCE(*payload, {value})"));
            }
        });
        for actor in writers {
            self.process(actor).say("WRITE_ONCE(*payload, 1)");
        }
    }

    fn write(&self, name: &str, detail: &str, out: &mut String) -> std::fmt::Result {
        writeln!(out, "C {name}\n\n(*\n * Result: Sometimes\n *)\n")?;
        writeln!(out, "// stale_payload: {detail}.\n\n{{")?;
        let mut parameters = String::from("int *payload");
        for (&number, value) in &self.initial {
            writeln!(
                out,
                "\tatomic_t {} = ATOMIC_INIT({value});",
                location(number)
            )?;
            write!(parameters, ", atomic_t *{}", location(number))?;
        }
        writeln!(out, "}}")?;
        let mut conditions = Vec::new();
        let busy = self.processes.values().filter(|it| !it.code.is_empty());
        for (number, process) in busy.enumerate() {
            writeln!(out, "\n// {}\nP{number}({parameters})\n{{", process.title)?;
            for (register, value) in process.registers.iter().enumerate() {
                writeln!(out, "\tint r{register};")?;
                conditions.push(format!("{number}:r{register}={value}"));
            }
            if !process.registers.is_empty() {
                writeln!(out)?;
            }
            for line in &process.code {
                writeln!(out, "\t{line}")?;
            }
            writeln!(out, "}}")?;
        }
        writeln!(out, "\nexists ({})", conditions.join(" /\\ "))
    }
}

/// Returns the litmus test for `moves`, the last of which shows the violation that `detail`
/// describes.
pub(crate) fn test(program: &Program, moves: &[Move], gap: Option<Gap>, detail: &str) -> String {
    let mut test = Test {
        program,
        moves,
        processes: BTreeMap::new(),
        initial: BTreeMap::new(),
    };
    let last = moves.last().map_or(0, |it| it.step.actor);
    match gap {
        Some(gap) if gap.token != 0 => test.pass_a_token(gap, last),
        Some(gap) => test.watch(gap, last),
        None => test.repeat_the_payload(),
    }
    let mut text = String::new();
    let name = gap.map_or("stale_payload", |it| it.edge.name());
    test.write(name, detail, &mut text)
        .expect("writing to a String cannot fail");
    text
}
