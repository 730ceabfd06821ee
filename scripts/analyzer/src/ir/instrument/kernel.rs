// SPDX-License-Identifier: GPL-2.0

//! Instruments the changed functions of a kernel that will be booted, so that they report the
//! blocks that they enter and the outcome of each condition.
//!
//! The kernel's IR differs from the analyzer's, because it has another config and the real
//! `WARN_ON()`. A mark is therefore identified by its line and column. The marks call a function in
//! `mm/debug_code_marks.c`, which folio_storm's kernel patches add.

use crate::ir::{
    self,
    llvm::{Argument, Module, Value},
    lower::relative,
    Name, Place,
};
use llvm_sys::LLVMOpcode as Opcode;
use serde::{Deserialize, Serialize};
use std::{
    env,
    ops::Range,
    path::{Path, PathBuf},
};

#[derive(Deserialize)]
pub(crate) struct Request {
    bitcode: PathBuf,
    /// The file and the name of each function to mark.
    functions: Vec<(String, String)>,
    /// The range of numbers reserved for this file. A function that does not fit gets no marks.
    numbers: Range<usize>,
    output: PathBuf,
}

/// The marks of one copy of a function.
#[derive(Serialize, Deserialize)]
pub(crate) struct Marked {
    pub(crate) file: Name,
    pub(crate) name: Name,
    /// The number of each block, with the source positions of its code. The entry block is first.
    pub(crate) blocks: Vec<(usize, Vec<Place>)>,
    pub(crate) tests: Vec<Test>,
}

/// A branch or a boolean value. It reports `number` when false, and `number + 1` when true.
#[derive(Serialize, Deserialize)]
pub(crate) struct Test {
    pub(crate) number: usize,
    pub(crate) place: Place,
    pub(crate) is_branch: bool,
}

fn is(inst: Value<'_>, opcodes: &[Opcode]) -> bool {
    opcodes.iter().any(|&it| inst.opcode() == it as u32)
}

/// Finds the conditions in a block. For each, returns the instruction to insert the mark before,
/// the boolean value, and whether the condition is a branch.
fn tests<'m>(insts: &[Value<'m>]) -> Vec<(Value<'m>, Value<'m>, bool)> {
    let test = |(at, &inst): (usize, &Value<'m>)| {
        if is(inst, &[Opcode::LLVMBr]) && inst.blocks().len() == 2 {
            return Some((inst, inst.operands()[0], true));
        }
        let makes_truth = is(
            inst,
            &[Opcode::LLVMICmp, Opcode::LLVMCall, Opcode::LLVMTrunc],
        );
        (makes_truth && inst.bits() == 1).then(|| (insts[at + 1], inst, false))
    };
    insts.iter().enumerate().filter_map(test).collect()
}

fn mark(module: &Module, function: Value<'_>, numbers: &mut Range<usize>) -> Option<Marked> {
    let (source, body) = (function.source()?, function.body());
    let needed = body.iter().map(|it| 1 + 2 * tests(&it.1).len());
    if needed.sum::<usize>() > numbers.len() {
        return None;
    }
    let mut marked = Marked {
        file: file_of(function)?.into(),
        name: source.name.into(),
        blocks: Vec::new(),
        tests: Vec::new(),
    };
    for (_, insts) in &body {
        let number = numbers.next()?;
        let first = insts
            .iter()
            .find(|&&it| !is(it, &[Opcode::LLVMPHI, Opcode::LLVMAlloca]))?;
        module.call_before(*first, c"storm_mark", Argument::Number(number));
        let code = insts.iter().filter(|it| it.blocks().len() != 1);
        marked
            .blocks
            .push((number, code.map(|it| it.place()).collect()));
        for (before, condition, is_branch) in tests(insts) {
            let number = numbers.nth(1)? - 1;
            module.call_before(before, c"storm_mark", Argument::Plus(number, condition));
            marked.tests.push(Test {
                number,
                place: if is_branch { before } else { condition }.place(),
                is_branch,
            });
        }
    }
    Some(marked)
}

/// Returns the function's file, relative to the top of the source. Kbuild runs the compiler in the
/// object tree, and maps the paths of the source onto that directory.
fn file_of(function: Value<'_>) -> Option<String> {
    let source = function.source()?;
    let file = Path::new(&source.directory).join(&source.file);
    Some(relative(&env::current_dir().ok()?, &file))
}

/// Instruments the bitcode in place, and saves the meaning of each number. Returns the number of
/// each function's entry block.
pub(crate) fn instrument(request: Request) -> Result<Vec<(usize, Name)>, String> {
    let mut module = Module::read(&request.bitcode)?;
    // These are the passes of `lower::simplify()`, except that `__builtin_constant_p()` must stay
    // unresolved until the inliner has run.
    module.run(c"function(sroa<preserve-cfg>,lower-expect,instsimplify,lower-switch)")?;
    let is_wanted = |it: &Value<'_>| {
        let key = file_of(*it).zip(it.source().map(|it| it.name));
        key.is_some_and(|it| request.functions.contains(&it))
    };
    let mut numbers = request.numbers.clone();
    let wanted: Vec<_> = module.functions().filter(is_wanted).collect();
    let marked = wanted
        .into_iter()
        .filter_map(|it| mark(&module, it, &mut numbers));
    let marked: Vec<_> = marked.collect();
    ir::save(&request.output, &marked)?;
    module.write(&request.bitcode)?;
    let entry = |it: &Marked| Some((it.blocks.first()?.0, it.name.clone()));
    Ok(marked.iter().filter_map(entry).collect())
}
