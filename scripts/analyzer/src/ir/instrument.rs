// SPDX-License-Identifier: GPL-2.0

//! Instruments the explorer's copy of the C, so that it reports the line that it is on, the blocks
//! that it enters and the outcome of each condition.
//!
//! Lines and marks share one sequence of numbers. The inserted calls go to the explorer's
//! `c/hooks.c`.

pub(crate) mod kernel;

use super::{
    llvm::{Argument, Class, Module, Value},
    lower::simplify,
    Function, Name, Op, Unit,
};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::path::Path;

/// The size of `storm_ran` in `c/hooks.c`.
const MOST_NUMBERS: usize = 1 << 18;
/// The headers that only wrap an access. An access in one of them is reported at its caller's line,
/// unless the patch changes that header.
const PLUMBING: [&str; 6] = [
    "include/linux/atomic/",
    "include/linux/instrumented.h",
    "include/linux/kasan-checks.h",
    "include/linux/kcsan-checks.h",
    "include/linux/kmsan-checks.h",
    "include/asm-generic/rwonce.h",
];
const ARCH_PLUMBING: [&str; 4] = ["atomic", "bitops", "cmpxchg", "current"];
/// Inline assembly that does not touch memory, even if it has a memory clobber.
const HARMLESS: [&str; 6] = ["", "pause", "nop", "rep nop", "rep; nop", "rep;nop"];

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Mark {
    /// This block was entered.
    Block(usize),
    /// This instruction's condition had this value.
    Outcome(usize, bool),
}

/// The code that the explorer runs, with the meaning of each number that the code reports.
#[derive(Serialize, Deserialize)]
pub(crate) struct Program {
    pub(crate) unit: Unit,
    /// For each number that is a mark: the index of its function in `unit`, and the mark.
    pub(crate) marks: Vec<Option<(usize, Mark)>>,
}

/// A file, a line and a function.
pub(crate) type Site = (Name, u32, Name);

fn is_plumbing(file: &str) -> bool {
    let folders = ["arch/x86/include/asm/", "include/asm-generic/"];
    let inner = folders.iter().find_map(|it| file.strip_prefix(it));
    inner.is_some_and(|inner| ARCH_PLUMBING.iter().any(|it| inner.starts_with(it)))
        || PLUMBING.iter().any(|it| file.starts_with(it))
}

/// Returns whether the instruction yields a boolean, which can matter even if no branch tests it.
pub(crate) fn is_condition(function: &Function, inst: usize) -> bool {
    let inst = &function.insts[inst];
    inst.bits == 1 && matches!(inst.op, Op::Compare { .. } | Op::Call | Op::Cast { .. })
}

/// Inserts a call of `storm_assembly()` for each pointer operand of inline assembly. A memory
/// clobber adds a call with NULL, which stands for all of memory.
fn announce_assembly(module: &Module, inst: Value<'_>) {
    let operands = inst.operands();
    let Some(assembly) = operands
        .last()
        .filter(|it| it.is_assembly())
        .map(|it| it.print())
    else {
        return;
    };
    let [_, text, _, constraints, ..] = assembly.split('"').collect::<Vec<_>>()[..] else {
        return;
    };
    if HARMLESS.contains(&text.trim()) {
        return;
    }
    let is_memory = |it: &&Value<'_>| it.class() == Class::Pointer && !it.is_assembly();
    for &pointer in operands.iter().filter(is_memory) {
        module.call_before(inst, c"storm_assembly", Argument::Value(pointer));
    }
    if constraints.contains("~{memory}") {
        module.call_before(inst, c"storm_assembly", Argument::Number(0));
    }
}

#[derive(Default)]
struct Numbers {
    sites: Vec<Option<Site>>,
    marks: Vec<Option<(usize, Mark)>>,
    lines: FxHashMap<Site, usize>,
}

impl Numbers {
    fn add(&mut self, site: Option<Site>, mark: Option<(usize, Mark)>) -> usize {
        self.sites.push(site);
        self.marks.push(mark);
        self.sites.len() - 1
    }

    fn line(&mut self, site: Site) -> usize {
        if !self.lines.contains_key(&site) {
            let number = self.add(Some(site.clone()), None);
            self.lines.insert(site.clone(), number);
        }
        self.lines[&site]
    }

    fn mark(&mut self, module: &Module, position: usize, function: &Function, insts: &[Value<'_>]) {
        for (block, range) in function.blocks.iter().enumerate() {
            let mut line = 0;
            let body = range
                .clone()
                .filter(|&it| !matches!(function.insts[it].op, Op::Phi(_)));
            for (count, at) in body.enumerate() {
                let (inst, value) = (&function.insts[at], insts[at]);
                if count == 0 {
                    let number = self.add(None, Some((position, Mark::Block(block))));
                    module.call_before(value, c"storm_mark", Argument::Number(number));
                }
                let acts = matches!(inst.op, Op::Load { .. } | Op::Store { .. } | Op::Atomic(_))
                    || matches!(
                        inst.op,
                        Op::Call | Op::Assembly(_) | Op::Jump(_) | Op::Return
                    );
                if acts && inst.place.line != 0 && inst.place.line != line {
                    line = inst.place.line;
                    let number = self.line((function.file.clone(), line, function.name.clone()));
                    module.call_before(value, c"storm_line", Argument::Number(number));
                }
                // After a call, the current line is the callee's.
                if inst.op == Op::Call {
                    line = 0;
                }
                let tested = match inst.is_branch() {
                    true => Some((value, value.operands()[0])),
                    false => is_condition(function, at).then(|| (insts[at + 1], value)),
                };
                if let Some((before, condition)) = tested.filter(|it| it.1.bits() == 1) {
                    let number = self.add(None, Some((position, Mark::Outcome(at, false))));
                    self.add(None, Some((position, Mark::Outcome(at, true))));
                    module.call_before(before, c"storm_mark", Argument::Plus(number, condition));
                }
            }
        }
    }
}

/// Instruments `bitcode` in place. Returns the program, and the site of each number that is a line.
pub(crate) fn instrument(
    bitcode: &Path,
    root: &Path,
    touched: &[String],
) -> Result<(Program, Vec<Option<Site>>), String> {
    let mut module = Module::read(bitcode)?;
    let unit = simplify(&mut module, root)?;
    let mut numbers = Numbers::default();
    let defined = module
        .functions()
        .map(Value::body)
        .filter(|it| !it.is_empty());
    let bodies: Vec<Vec<_>> = defined
        .map(|it| it.into_iter().flat_map(|it| it.1).collect())
        .collect();
    for (position, (function, insts)) in unit.functions.iter().zip(&bodies).enumerate() {
        let file = &*function.file;
        let in_tree = !file.is_empty() && !file.starts_with('/');
        if in_tree && (!is_plumbing(file) || touched.iter().any(|it| it == file)) {
            numbers.mark(&module, position, function, insts);
        }
        insts
            .iter()
            .for_each(|&inst| announce_assembly(&module, inst));
    }
    if numbers.sites.len() > MOST_NUMBERS {
        return Err("the scenarios reach more code than the explorer can instrument".into());
    }
    module.write(bitcode)?;
    Ok((
        Program {
            unit,
            marks: numbers.marks,
        },
        numbers.sites,
    ))
}
