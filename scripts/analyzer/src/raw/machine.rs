// SPDX-License-Identifier: GPL-2.0

//! Interprets a function on one page, with no other CPU, to learn what it does to `_refcount`.
//!
//! The raw value of `_refcount`, called the word here, is known. Most other memory is unknown.
//! Where a branch depends on an unknown value, the function is run once for each outcome.

use crate::{
    ir::{Access, Binary, Function, Inst, Name, Op, Operand, Relation},
    library::{Body, Library},
    primitives::{self, Role},
};
use llvm_sys::LLVMOpcode as Opcode;
use rustc_hash::FxHashMap;
use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
};

const MOST_RUNS: usize = 512;
const MOST_STEPS: usize = 20_000;
const DEEPEST_CALL: usize = 24;
/// How often one call may guess the outcome of one branch. This ends a loop on an unknown value.
const MOST_GUESSES: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Base {
    Page,
    Local(usize),
    Variable(Name),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Value {
    /// An integer, represented as in [`Operand::Int`].
    Int(i64),
    Pointer(Base, i64),
    /// The result of a compare-and-exchange: what it found, and whether it succeeded.
    Exchanged(Box<Value>, bool),
    Unknown,
}

impl Value {
    pub(super) const PAGE: Self = Self::Pointer(Base::Page, 0);

    pub(super) fn int(&self) -> Option<i64> {
        match self {
            Self::Int(int) => Some(*int),
            _ => None,
        }
    }

    pub(super) fn truth(&self) -> Option<bool> {
        match self {
            Self::Int(int) => Some(*int != 0),
            Self::Pointer(..) => Some(true),
            _ => None,
        }
    }

    fn is_in_page(&self) -> bool {
        matches!(self, Self::Pointer(Base::Page, _))
    }
}

/// The values that some global variables are assumed to have.
pub(super) type Globals = BTreeMap<Name, i64>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Returned,
    /// The run passed the page to a function that frees it.
    Freed,
    /// The run was abandoned, in a loop on unknown values, at a warning or at unreachable code.
    Left,
    /// The run exceeded the interpreter's limits.
    Lost,
}

/// The result of one path through the function.
pub(super) struct Outcome {
    pub(super) end: End,
    pub(super) word: Option<i32>,
    pub(super) result: Value,
    pub(super) warned: bool,
    pub(super) globals: Globals,
    /// The offset in the page of the path's first 32-bit atomic update.
    pub(super) updated: Option<i64>,
    /// The operands of the watched instruction, once for each time that the path reached it.
    pub(super) arrivals: Vec<Vec<Value>>,
}

#[derive(Default)]
pub(super) struct Start {
    pub(super) arguments: Vec<Value>,
    pub(super) word: Option<i32>,
    pub(super) globals: Globals,
    /// The instruction whose operands are recorded. It is in the function itself, not in a callee.
    pub(super) watch: Option<usize>,
    pub(super) stops_at_warning: bool,
}

pub(super) struct Machine<'a> {
    pub(super) library: &'a Library,
    /// The offset of `_refcount` in a `struct page`.
    pub(super) offset: i64,
    /// The functions and variables whose missing definitions left `_refcount` unknown. Each comes
    /// with a file that uses it.
    pub(super) wanted: RefCell<BTreeMap<Name, Name>>,
    settings: RefCell<FxHashMap<Name, Vec<i64>>>,
}

impl<'a> Machine<'a> {
    pub(super) fn new(library: &'a Library, offset: i64) -> Self {
        Self {
            library,
            offset,
            wanted: RefCell::default(),
            settings: RefCell::default(),
        }
    }

    /// Returns the values that a variable may have after boot: its initial value and any constant
    /// that is stored in it. A variable that is only ever 0, or only ever 1, is assumed to be a
    /// switch.
    fn settings(&self, name: &Name) -> Vec<i64> {
        let find = || {
            let mut variables = self.library.units().flat_map(|it| &it.variables);
            let first = variables.find(|it| it.name == *name)?.first?;
            let address = Operand::Variable(name.clone(), 0);
            let functions = self.library.units().flat_map(|it| &it.functions);
            let stored = functions.flat_map(|it| &it.insts).filter_map(|inst| {
                match (&inst.op, &inst.operands[..]) {
                    (Op::Store { .. }, [Operand::Int(int), to]) if *to == address => Some(*int),
                    _ => None,
                }
            });
            let mut values: BTreeSet<_> = stored.chain([first]).collect();
            if values.len() == 1 && matches!(first, 0 | 1) {
                values.insert(first ^ 1);
            }
            Some(values.into_iter().collect())
        };
        let mut known = self.settings.borrow_mut();
        let entry = known.entry(name.clone());
        entry.or_insert_with(|| find().unwrap_or_default()).clone()
    }

    /// Runs every path through `body`. If there are too many, the last outcome is [`End::Lost`].
    pub(super) fn run(&self, body: &Body, start: &Start) -> Vec<Outcome> {
        let (mut outcomes, mut choices) = (Vec::<Outcome>::new(), Vec::new());
        let mut missing = BTreeMap::new();
        loop {
            let mut run = Run::new(self, start, choices);
            let ended = match outcomes.len() {
                MOST_RUNS => Err(End::Lost),
                _ => run.call(body, &start.arguments, 0),
            };
            missing.append(&mut run.missing);
            choices = std::mem::take(&mut run.choices);
            outcomes.push(run.finish(ended));
            while choices.last().is_some_and(|it| it.taken + 1 == it.ways) {
                choices.pop();
            }
            match choices.last_mut() {
                Some(last) if outcomes.len() <= MOST_RUNS => last.taken += 1,
                _ => break,
            }
        }
        let differs = |it: &Outcome| it.word.is_none() || it.word != outcomes[0].word;
        if outcomes.iter().any(differs) {
            self.wanted.borrow_mut().append(&mut missing);
        }
        outcomes
    }
}

struct Choice {
    taken: usize,
    ways: usize,
}

/// One path through a function. It replays the `choices` that it is given, and then adds its own.
struct Run<'a> {
    machine: &'a Machine<'a>,
    start: &'a Start,
    choices: Vec<Choice>,
    made: usize,
    steps: usize,
    locals: usize,
    memory: FxHashMap<(Base, i64), Value>,
    missing: BTreeMap<Name, Name>,
    outcome: Outcome,
}

fn signed(int: i64, bits: u16) -> i64 {
    match bits {
        1 => int & 1,
        2..64 => int << (64 - bits) >> (64 - bits),
        _ => int,
    }
}

fn unsigned(int: i64, bits: u16) -> u64 {
    int as u64 & (u64::MAX >> (64 - bits.clamp(1, 64)))
}

fn arithmetic(op: Binary, left: i64, right: i64, bits: u16) -> Option<i64> {
    let is = |opcode: Opcode| op == Binary::Other(opcode as u32);
    let (wide_left, wide_right) = (unsigned(left, bits), unsigned(right, bits));
    Some(match op {
        Binary::Add => left.wrapping_add(right),
        Binary::Sub => left.wrapping_sub(right),
        Binary::And => left & right,
        Binary::Or => left | right,
        Binary::Xor => left ^ right,
        _ if is(Opcode::LLVMMul) => left.wrapping_mul(right),
        _ if is(Opcode::LLVMSDiv) => left.checked_div(right)?,
        _ if is(Opcode::LLVMSRem) => left.checked_rem(right)?,
        _ if is(Opcode::LLVMUDiv) => wide_left.checked_div(wide_right)? as i64,
        _ if is(Opcode::LLVMURem) => wide_left.checked_rem(wide_right)? as i64,
        _ if is(Opcode::LLVMShl) => left.checked_shl(right as u32)?,
        _ if is(Opcode::LLVMAShr) => left.checked_shr(right as u32)?,
        _ if is(Opcode::LLVMLShr) => wide_left.checked_shr(right as u32)? as i64,
        Binary::Other(_) => return None,
    })
}

fn binary(op: Binary, left: &Value, right: &Value, bits: u16) -> Value {
    match (left, right) {
        (Value::Int(left), Value::Int(right)) => arithmetic(op, *left, *right, bits)
            .map_or(Value::Unknown, |it| Value::Int(signed(it, bits))),
        (Value::Pointer(base, offset), Value::Int(more)) if op == Binary::Add => {
            Value::Pointer(base.clone(), offset.wrapping_add(*more))
        }
        _ => Value::Unknown,
    }
}

fn compare(relation: Relation, left: &Value, right: &Value) -> Option<bool> {
    match (left, right) {
        (&Value::Int(left), &Value::Int(right)) => Some(match relation {
            Relation::Equal => left == right,
            Relation::Less => left < right,
            Relation::Greater => left > right,
            Relation::Below => (left as u64) < right as u64,
            Relation::Above => left as u64 > right as u64,
        }),
        (Value::Pointer(..), Value::Pointer(..) | Value::Int(0)) if relation == Relation::Equal => {
            Some(left == right)
        }
        _ => None,
    }
}

/// Returns the width of a parameter, which only the prototype records.
fn param_bits(function: &Function, param: usize) -> u16 {
    let (_, list) = function.prototype.split_once('(').unwrap_or_default();
    let name = list.trim_end_matches(')').split(", ").nth(param);
    name.and_then(|it| it.strip_prefix('i')?.parse().ok())
        .unwrap_or(64)
}

fn cast(function: &Function, inst: &Inst, extends_sign: bool, value: &Value) -> Value {
    let from = match inst.operands[0] {
        Operand::Inst(from) => function.insts[from].bits,
        Operand::Param(param) => param_bits(function, param),
        _ => 64,
    };
    match *value {
        Value::Int(int) if extends_sign && from == 1 => Value::Int(-int),
        Value::Int(int) if extends_sign => Value::Int(int),
        Value::Int(int) => Value::Int(signed(unsigned(int, from) as i64, inst.bits)),
        _ if inst.bits == 64 => value.clone(),
        _ => Value::Unknown,
    }
}

fn address(offset: i64, strides: &[i64], operands: &[Value]) -> Option<Value> {
    let mut total = offset;
    for (index, stride) in operands[1..].iter().zip(strides) {
        total = total.wrapping_add(index.int()?.wrapping_mul(*stride));
    }
    Some(binary(Binary::Add, &operands[0], &Value::Int(total), 64))
}

impl<'a> Run<'a> {
    fn new(machine: &'a Machine<'a>, start: &'a Start, choices: Vec<Choice>) -> Self {
        let word = start.word.map(|it| Value::Int(it.into()));
        let memory = word.map(|it| ((Base::Page, machine.offset), it));
        Self {
            machine,
            start,
            choices,
            made: 0,
            steps: 0,
            locals: 0,
            memory: memory.into_iter().collect(),
            missing: BTreeMap::new(),
            outcome: Outcome {
                end: End::Returned,
                word: None,
                result: Value::Unknown,
                warned: false,
                globals: start.globals.clone(),
                updated: None,
                arrivals: Vec::new(),
            },
        }
    }

    fn finish(mut self, ended: Result<Value, End>) -> Outcome {
        match ended {
            Ok(result) => self.outcome.result = result,
            Err(end) => self.outcome.end = end,
        }
        let word = self.memory.get(&(Base::Page, self.machine.offset));
        let word = word.filter(|_| self.outcome.end != End::Lost);
        self.outcome.word = word.and_then(Value::int).map(|it| it as i32);
        self.outcome
    }

    fn choose(&mut self, ways: usize) -> usize {
        if self.made == self.choices.len() {
            self.choices.push(Choice { taken: 0, ways });
        }
        self.made += 1;
        self.choices[self.made - 1].taken
    }

    fn miss(&mut self, name: &Name, user: &Body) {
        let file = self.machine.library.source(user.unit);
        self.missing.insert(name.clone(), file);
    }

    fn load(&mut self, body: &Body, address: &Value, bits: u16) -> Value {
        let Value::Pointer(base, offset) = address else {
            return Value::Unknown;
        };
        let value = match (self.memory.get(&(base.clone(), *offset)), base) {
            (Some(value), _) => value.clone(),
            (None, Base::Variable(name)) if *offset == 0 => self.global(body, name),
            (None, _) => Value::Unknown,
        };
        value.int().map_or(value, |it| Value::Int(signed(it, bits)))
    }

    fn global(&mut self, body: &Body, name: &Name) -> Value {
        if !self.outcome.globals.contains_key(name) {
            let settings = self.machine.settings(name);
            if settings.is_empty() {
                self.miss(name, body);
                return Value::Unknown;
            }
            let setting = settings[self.choose(settings.len())];
            self.outcome.globals.insert(name.clone(), setting);
        }
        Value::Int(self.outcome.globals[name])
    }

    fn store(&mut self, address: &Value, value: &Value) {
        if let Value::Pointer(base, offset) = address {
            self.memory.insert((base.clone(), *offset), value.clone());
        }
    }

    fn atomic(&mut self, body: &Body, inst: &Inst, access: Access, operands: &[Value]) -> Value {
        let (address, bits) = match access {
            Access::Fence => return Value::Unknown,
            Access::Load => return self.load(body, &operands[0], inst.bits),
            Access::Store => {
                self.store(&operands[1], &operands[0]);
                return Value::Unknown;
            }
            // The result of a `cmpxchg` is a pair, so its width is not the width of the access.
            Access::CompareExchange => (&operands[0], None),
            _ => (&operands[0], Some(inst.bits)),
        };
        if let (&Value::Pointer(Base::Page, offset), None | Some(32)) = (address, bits) {
            self.outcome.updated.get_or_insert(offset);
        }
        let old = self.load(body, address, inst.bits);
        let new = match access {
            Access::CompareExchange => {
                let succeeds = compare(Relation::Equal, &old, &operands[1]);
                let succeeds = succeeds.unwrap_or_else(|| self.choose(2) == 0);
                if succeeds {
                    self.store(address, &operands[2]);
                }
                return Value::Exchanged(old.into(), succeeds);
            }
            Access::Exchange => operands[1].clone(),
            Access::Update(op) => binary(op, &old, &operands[1], inst.bits),
            _ => Value::Unknown,
        };
        self.store(address, &new);
        old
    }

    /// Forgets the memory behind `pointers`, because code that is not available may write to it.
    fn forget(&mut self, pointers: &[Value]) {
        for pointer in pointers {
            if let Value::Pointer(base @ (Base::Page | Base::Local(_)), _) = pointer {
                self.memory.retain(|key, _| key.0 != *base);
            }
        }
    }

    fn warn(&mut self) -> Result<(), End> {
        self.outcome.warned = true;
        match self.start.stops_at_warning {
            true => Err(End::Left),
            false => Ok(()),
        }
    }

    fn enter(
        &mut self,
        caller: &Body,
        inst: &Inst,
        arguments: &[Value],
        depth: usize,
    ) -> Result<Value, End> {
        let library = self.machine.library;
        let Some(name) = inst.callee() else {
            self.forget(arguments);
            return Ok(Value::Unknown);
        };
        let has_page = arguments.iter().any(Value::is_in_page);
        match primitives::role(name) {
            Some(Role::Asserted | Role::Warned) => {
                if arguments[0].truth() == Some(true) {
                    self.warn()?;
                }
                return Ok(arguments[0].clone());
            }
            Some(Role::Same) => return Ok(arguments[0].clone()),
            Some(Role::Free) if has_page => return Err(End::Freed),
            Some(role) if role.only_reports() || role == Role::Zero => return Ok(Value::Int(0)),
            _ => {}
        }
        let has_local = |it: &Value| matches!(it, Value::Pointer(Base::Local(_), _));
        let matters = has_page || arguments.iter().any(has_local);
        match library.resolve(caller.unit, name) {
            Some(callee) if matters || (inst.bits != 0 && !library.traits(&callee).writes) => {
                return self.call(&callee, arguments, depth + 1);
            }
            None if matters || inst.bits != 0 => self.miss(name, caller),
            _ => {}
        }
        self.forget(arguments);
        Ok(Value::Unknown)
    }

    /// Executes an instruction that is neither a call nor a jump, and returns its result.
    fn evaluate(&mut self, body: &Body, inst: &Inst, operands: &[Value]) -> Value {
        match (&inst.op, operands) {
            (Op::Local(_), _) => {
                self.locals += 1;
                Value::Pointer(Base::Local(self.locals), 0)
            }
            (Op::Load { .. }, [address]) => self.load(body, address, inst.bits),
            (Op::Store { .. }, _) => self.atomic(body, inst, Access::Store, operands),
            (Op::Atomic(atomic), _) => self.atomic(body, inst, atomic.access, operands),
            (
                Op::Address {
                    offset, strides, ..
                },
                _,
            ) => address(*offset, strides, operands).unwrap_or(Value::Unknown),
            (Op::Binary(op), [left, right]) => binary(*op, left, right, inst.bits),
            (Op::Compare { relation, negated }, [left, right]) => compare(*relation, left, right)
                .map_or(Value::Unknown, |it| Value::Int((it != *negated).into())),
            (Op::Cast { signed }, [value]) => cast(&body.function, inst, *signed, value),
            (Op::Select, [condition, yes, no]) => {
                let holds = condition.truth().unwrap_or_else(|| self.choose(2) == 0);
                if holds { yes } else { no }.clone()
            }
            (Op::Other(_), [Value::Exchanged(old, succeeded)]) => match inst.bits {
                1 => Value::Int((*succeeded).into()),
                _ => Value::clone(old),
            },
            // Forget only the operands' own addresses, because a bit operation on the page's flags
            // is assembly too and leaves `_refcount` alone.
            (Op::Assembly(_), _) => {
                operands
                    .iter()
                    .for_each(|it| self.store(it, &Value::Unknown));
                Value::Unknown
            }
            _ => Value::Unknown,
        }
    }

    fn call(&mut self, body: &Body, arguments: &[Value], depth: usize) -> Result<Value, End> {
        let function = &*body.function;
        let mut values = vec![Value::Unknown; function.insts.len()];
        let value = |values: &[Value], operand: &Operand| match operand {
            Operand::Int(int) => Value::Int(*int),
            Operand::Inst(inst) => values[*inst].clone(),
            Operand::Param(param) => arguments.get(*param).cloned().unwrap_or(Value::Unknown),
            Operand::Variable(name, offset) => {
                Value::Pointer(Base::Variable(name.clone()), *offset)
            }
            Operand::Function(_) | Operand::Constant(_) => Value::Unknown,
        };
        let (mut at, mut guesses) = (0, FxHashMap::<usize, u8>::default());
        while depth <= DEEPEST_CALL && self.steps < MOST_STEPS {
            self.steps += 1;
            let inst = &function.insts[at];
            let operands: Vec<_> = inst.operands.iter().map(|it| value(&values, it)).collect();
            if depth == 0 && self.start.watch == Some(at) {
                self.outcome.arrivals.push(operands.clone());
            }
            values[at] = match &inst.op {
                Op::Return => return Ok(operands.into_iter().next().unwrap_or(Value::Unknown)),
                Op::Unreachable => return self.warn().and(Err(End::Left)),
                Op::Jump(ways) => {
                    let way = match operands.first().and_then(Value::truth) {
                        Some(holds) if inst.is_branch() => usize::from(!holds),
                        _ if ways.len() == 1 => 0,
                        _ => {
                            let made = guesses.entry(at).or_default();
                            *made += 1;
                            if *made > MOST_GUESSES || ways.is_empty() {
                                return Err(End::Left);
                            }
                            self.choose(ways.len())
                        }
                    };
                    let from = function.block_of(at);
                    at = function.blocks[ways[way]].start;
                    // The phis of a block all read their values before any is assigned.
                    let mut assigned = Vec::new();
                    while let Op::Phi(blocks) = &function.insts[at].op {
                        let position = blocks.iter().position(|&it| it == from);
                        let operand = position.map(|it| &function.insts[at].operands[it]);
                        assigned.extend(operand.map(|it| (at, value(&values, it))));
                        at += 1;
                    }
                    assigned.into_iter().for_each(|(at, it)| values[at] = it);
                    continue;
                }
                Op::Call => self.enter(body, inst, &operands[..operands.len() - 1], depth)?,
                _ => self.evaluate(body, inst, &operands),
            };
            at += 1;
        }
        Err(End::Lost)
    }
}
