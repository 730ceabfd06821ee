// SPDX-License-Identifier: GPL-2.0

//! Finds the sites of one file: its calls of the helpers, and its direct accesses to `_refcount`.
//!
//! Nothing here depends on what a helper does with its arguments. A file that the patch leaves
//! alone is therefore read only once, in the baseline, however the patch changes the helpers.

use super::{
    holding::Site,
    machine::{Base, End, Machine, Start, Value},
    protocol::{Effect, Helper, Operation, COUNTS, SOME},
};
use crate::{
    ir::{Access, Function, Name, Op, Operand},
    library::{Body, Library},
    source::tokens::{self, Line},
};
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

/// The name of the refcount in `struct page` and in `struct folio`.
const MEMBER: &str = "_refcount";

#[derive(Deserialize)]
pub(crate) struct Request {
    file: Name,
    text: String,
    /// The file, compiled under each of several configs. If this is empty, only the text is read.
    units: Vec<PathBuf>,
    helpers: BTreeMap<Name, Helper>,
    offset: i64,
    dead: u32,
}

/// How a function's own code shows that the page is live throughout a site.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Proof {
    Held,
    Asserted,
    PutLater,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Call {
    pub(super) file: Name,
    pub(super) line: u32,
    pub(super) function: Name,
    /// The helper that is called. For a direct access, this is the function that is given the
    /// address of `_refcount`, or else `_refcount` itself.
    pub(super) callee: Name,
    pub(super) operation: Operation,
    /// The value of each argument that is a constant.
    pub(super) arguments: Vec<Option<i64>>,
    /// The effect on `_refcount`, if the access does not use a helper.
    pub(super) direct: Option<Effect>,
    pub(super) proof: Option<Proof>,
    /// The line of a put of the same page from which every path reaches this site.
    pub(super) put_before: Option<u32>,
    /// False if the site was found only in the text, so that nothing is known about its arguments.
    pub(super) is_compiled: bool,
}

impl Call {
    fn new(file: &Name, line: u32, function: &Name, callee: &str, operation: Operation) -> Self {
        Self {
            file: file.clone(),
            line,
            function: function.clone(),
            callee: callee.into(),
            operation,
            arguments: Vec::new(),
            direct: None,
            proof: None,
            put_before: None,
            is_compiled: true,
        }
    }
}

/// Returns the sites that appear in the text, whether or not a config compiles them.
fn mentions(request: &Request, lines: &[Line], has_unit: bool) -> Vec<Call> {
    let (mut found, mut depth, mut function) = (Vec::new(), 0usize, Name::default());
    let mut is_named = false;
    for line in lines {
        // In a file that is compiled, a macro's sites are found where the macro is used.
        if line.directive().is_some() && has_unit {
            continue;
        }
        let token = |position: usize| line.tokens.get(position).map_or("", String::as_str);
        let macro_name = line.directive().map(|_| Name::from(token(2)));
        for (position, word) in line.tokens.iter().enumerate() {
            let (before, after) = (token(position.wrapping_sub(1)), token(position + 1));
            let operation = match request.helpers.get(word.as_str()) {
                Some(helper) => (after == "(").then_some(helper.operation),
                None if word == MEMBER && matches!(before, "->" | ".") => Some(Operation::Unknown),
                None => None,
            };
            let inside = macro_name.as_ref().or((depth > 0).then_some(&function));
            if let (Some(operation), Some(inside)) = (operation, inside) {
                let mut call = Call::new(&request.file, line.number(), inside, word, operation);
                call.is_compiled = false;
                found.push(call);
            }
            match word.as_str() {
                _ if macro_name.is_some() => {}
                "{" => depth += 1,
                "}" => (depth, is_named) = (depth.saturating_sub(1), false),
                ";" => is_named = false,
                _ if depth == 0 && after == "(" && !is_named => {
                    (function, is_named) = (word.as_str().into(), true);
                }
                _ => {}
            }
        }
    }
    found
}

/// Splits an address into a base pointer and a constant offset. The third value says whether the
/// types show that the base is a page.
fn within<'a>(function: &'a Function, address: &'a Operand) -> (&'a Operand, i64, bool) {
    let inst = match address {
        Operand::Inst(inst) => &function.insts[*inst],
        Operand::Param(param) => return (address, 0, function.signature.params[*param].is_page()),
        _ => return (address, 0, false),
    };
    match &inst.op {
        Op::Address {
            offset,
            strides,
            of,
        } if of.is_page() && !strides.is_empty() => (address, *offset, true),
        Op::Address {
            offset,
            strides,
            of,
        } if strides.is_empty() => {
            let (base, before, is_page) = within(function, &inst.operands[0]);
            (base, before.wrapping_add(*offset), is_page || of.is_page())
        }
        _ => (address, 0, false),
    }
}

struct Reader<'a> {
    request: &'a Request,
    machine: &'a Machine<'a>,
    /// The lines whose text names `_refcount`.
    naming: &'a BTreeSet<u32>,
    calls: Vec<Call>,
    /// The sites in the text that the compiler generated code for, by line and name.
    compiled: BTreeSet<(u32, Name)>,
}

fn constants(operands: &[Operand]) -> Vec<Option<i64>> {
    let constant = |it: &Operand| match it {
        Operand::Int(int) => Some(*int),
        _ => None,
    };
    operands.iter().map(constant).collect()
}

/// Returns whether an integer operand of the site may come from memory or from a call.
fn is_read_from_memory(site: &Site<'_>) -> bool {
    let function = &site.body.function;
    let inputs = function.insts[site.at].inputs();
    let integers = inputs.filter(|&it| !function.insts[it].is_pointer);
    let mut sources = integers.flat_map(|it| function.slice(it));
    sources.any(|it| {
        matches!(
            function.insts[it].op,
            Op::Load { .. } | Op::Atomic(_) | Op::Call
        )
    })
}

impl Reader<'_> {
    /// Returns the operands that instruction `at` may have when `body` is called with `arguments`.
    fn operands(&self, body: &Body, at: usize, arguments: &[Option<i64>]) -> Vec<Vec<Option<i64>>> {
        let arguments = arguments
            .iter()
            .map(|it| it.map_or(Value::Unknown, Value::Int));
        let start = Start {
            arguments: arguments.collect(),
            watch: Some(at),
            ..Start::default()
        };
        let mut found = BTreeSet::new();
        for outcome in self.machine.run(body, &start) {
            if matches!(outcome.end, End::Left | End::Lost) && !outcome.warned {
                found.insert(constants(&body.function.insts[at].operands));
            }
            let arrivals = outcome.arrivals.iter();
            found.extend(arrivals.map(|it| it.iter().map(Value::int).collect()));
        }
        found.into_iter().collect()
    }

    /// Returns the effect of instruction `at` on `_refcount`, whose address is operand number
    /// `word`.
    fn direct(&self, body: &Body, at: usize, word: usize, known: &[Option<i64>]) -> Option<Effect> {
        let inst = &body.function.insts[at];
        let access = match &inst.op {
            Op::Address { .. } | Op::Load { .. } => return None,
            Op::Store { .. } => Access::Store,
            Op::Atomic(atomic) => atomic.access,
            _ => Access::Other,
        };
        let callee = inst.callee();
        let Some(callee) = callee.and_then(|it| self.machine.library.resolve(body.unit, it)) else {
            return match (access, known[0]) {
                (Access::Load, _) => None,
                (Access::Store, Some(int)) => Some(Effect::Stores(int as i32)),
                _ if callee.is_some_and(|it| it.starts_with("llvm.prefetch")) => None,
                _ => Some(Effect::Unknown),
            };
        };
        let run = |stand_in: &Value, before| {
            let value = |it: &Option<i64>| it.map_or(stand_in.clone(), Value::Int);
            let mut arguments: Vec<_> = known.iter().map(value).collect();
            arguments[word] = Value::Pointer(Base::Page, self.request.offset);
            let start = Start {
                arguments,
                word: Some(before),
                ..Start::default()
            };
            self.machine.run(&callee, &start)
        };
        let effect = |stand_in| Effect::of(COUNTS, |before| run(&stand_in, before));
        match effect(Value::Unknown) {
            // If the amount is unknown, a sample amount still tells an increment from a decrement.
            Some(Effect::Unknown) => match effect(Value::Int(SOME)) {
                Some(adds @ Effect::Adds(_)) => Some(adds),
                _ => Some(Effect::Unknown),
            },
            Some(effect) => Some(effect),
            // A compare-and-exchange changes only its expected value, so try each constant operand.
            None => known.iter().flatten().find_map(|&before| {
                let before = before as i32;
                let mut after = run(&Value::Unknown, before).into_iter().map(|it| it.word);
                Some(match after.find(|&it| it != Some(before))? {
                    Some(new) if before != 0 => Effect::Stores(new),
                    _ => Effect::Unknown,
                })
            }),
        }
    }

    /// Describes `site`, given its `known` operands. `word` is as for [`Self::direct`].
    fn call(&self, site: &Site<'_>, word: Option<usize>, known: &[Option<i64>]) -> Option<Call> {
        let function = &site.body.function;
        let callee = function.insts[site.at].callee().map_or(MEMBER, |it| it);
        let direct = match word {
            Some(word) => Some(self.direct(site.body, site.at, word, known)?),
            None => None,
        };
        let operation =
            direct.map_or_else(|| self.request.helpers[callee].operation, Effect::operation);
        let line = function.line_of(site.at);
        let mut call = Call::new(&function.file, line, &function.name, callee, operation);
        call.arguments = known[..known.len() - 1].to_vec();
        call.direct = direct;
        match operation {
            Operation::Increment if site.is_held() => call.proof = Some(Proof::Held),
            Operation::Increment if site.warns_if_dead(self.request.dead as i32) => {
                call.proof = Some(Proof::Asserted);
            }
            Operation::Decrement if site.is_put_later() => call.proof = Some(Proof::PutLater),
            Operation::Store => call.put_before = site.put_before(),
            _ => {}
        }
        Some(call)
    }

    /// Adds `site`. If the stored value comes from the function's callers, adds their calls
    /// instead.
    fn add(&mut self, site: &Site<'_>, word: Option<usize>) {
        let (body, function) = (site.body, &site.body.function);
        let is_ours = function.file == self.request.file;
        let Some(plain) = self.call(site, word, &constants(&function.insts[site.at].operands))
        else {
            return;
        };
        let is_open = |it: &Call| match it.direct {
            Some(effect) => effect == Effect::Unknown,
            // The page is never a constant, so one unknown argument is expected.
            None => {
                it.operation == Operation::Store
                    && it.arguments.iter().flatten().count() + 1 < it.arguments.len()
            }
        };
        if !is_open(&plain) {
            return self.calls.extend(is_ours.then_some(plain));
        }
        let given = |arguments: &[Option<i64>]| -> Vec<Call> {
            let operands = self.operands(body, site.at, arguments);
            operands
                .iter()
                .filter_map(|it| self.call(site, word, it))
                .collect()
        };
        let mut found = given(&[]);
        // A guess about memory may lead down an infeasible path, and so to an impossible count.
        if is_read_from_memory(site) {
            let is_constant = found.len() == 1;
            let call = found.pop().filter(|_| is_constant).unwrap_or(plain);
            return self.calls.extend(is_ours.then_some(call));
        }
        if found.iter().any(is_open) {
            let mut lifted = Vec::new();
            for caller in self.machine.library.bodies_of(body.unit) {
                let caller = &caller.function;
                let insts = caller.insts.iter().enumerate();
                for (at, inst) in insts.filter(|it| it.1.callee() == Some(&function.symbol)) {
                    let calls = given(&constants(inst.arguments()));
                    lifted.extend(calls.into_iter().map(|it| Call {
                        file: caller.file.clone(),
                        line: caller.line_of(at),
                        function: caller.name.clone(),
                        put_before: None,
                        ..it
                    }));
                }
            }
            let knows_callers =
                function.is_static && !function.is_callback && function.file.ends_with(".c");
            if knows_callers && !lifted.iter().any(is_open) {
                found.clear();
            }
            found.extend(lifted.into_iter().filter(|it| !is_open(it)));
        }
        found.retain(|it| it.file == self.request.file);
        self.calls.append(&mut found);
    }

    fn read(&mut self, body: &Body) {
        let function = &*body.function;
        for (at, inst) in function.insts.iter().enumerate() {
            let is_ours = function.file == self.request.file;
            let site = |page| Site {
                machine: self.machine,
                body,
                at,
                page,
            };
            let helper = inst
                .callee()
                .and_then(|it| self.request.helpers.get_key_value(it));
            if let Some((name, helper)) = helper {
                self.compiled
                    .extend(is_ours.then(|| (inst.place.line, name.clone())));
                self.add(&site(&inst.operands[helper.page]), None);
                continue;
            }
            for (position, operand) in inst.operands.iter().enumerate() {
                let &Operand::Inst(address) = operand else {
                    continue;
                };
                let line = function.insts[address].place.line;
                let (page, offset, is_page) = within(function, operand);
                let is_named = is_ours && self.naming.contains(&line);
                if offset == self.request.offset && (is_page || is_named) {
                    self.compiled.extend(is_ours.then(|| (line, MEMBER.into())));
                    self.add(&site(page), Some(position));
                }
            }
        }
    }
}

pub(crate) fn calls(index: &clang::Index<'_>, request: &Request) -> Result<Vec<Call>, String> {
    let lines = tokens::lines(index, &request.text)?;
    let mut mentions = mentions(request, &lines, !request.units.is_empty());
    let naming = mentions.iter().filter(|it| &*it.callee == MEMBER);
    let naming = naming.map(|it| it.line).collect();
    let mut calls = Vec::new();
    for unit in &request.units {
        let library = Library::of(std::slice::from_ref(unit))?;
        let mut reader = Reader {
            request,
            machine: &Machine::new(&library, request.offset),
            naming: &naming,
            calls: Vec::new(),
            compiled: BTreeSet::new(),
        };
        for body in library.bodies() {
            if !request.helpers.contains_key(&body.function.name) {
                reader.read(&body);
            }
        }
        // Each line is judged under the first config that compiles it.
        let known: BTreeSet<_> = calls.iter().map(|it: &Call| it.line).collect();
        calls.extend(
            reader
                .calls
                .into_iter()
                .filter(|it| !known.contains(&it.line)),
        );
        mentions.retain(|it| !reader.compiled.contains(&(it.line, it.callee.clone())));
    }
    calls.append(&mut mentions);
    Ok(calls)
}
