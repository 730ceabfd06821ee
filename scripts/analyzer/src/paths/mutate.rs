// SPDX-License-Identifier: GPL-2.0

//! Measures the analyzer by mutation. Each put in turn is deleted and then doubled, and each mutant
//! is judged like a patch.

use super::{
    key,
    patch::{judge, Pair, Trees},
    sweep::Request,
    Analysis, Analyzer, Key,
};
use crate::{
    ir::{Function, Name, Op, Operand},
    library::Body,
};
use serde::Serialize;
use serde_json::json;
use std::rc::Rc;

const PUTS: [&str; 2] = ["folio_put", "put_page"];

#[derive(Serialize)]
pub(crate) struct Mutant {
    file: Name,
    function: Name,
    line: u32,
    /// Whether deleting the put, and whether doubling it, led to a finding.
    deleted: bool,
    doubled: bool,
}

fn deleted(function: &Function, at: usize) -> Function {
    let mut function = function.clone();
    (function.insts[at].op, function.insts[at].operands) = (Op::Other(0), Vec::new());
    function
}

fn doubled(function: &Function, at: usize) -> Function {
    let mut function = function.clone();
    function.insts.insert(at, function.insts[at].clone());
    for operand in function.insts.iter_mut().flat_map(|it| &mut it.operands) {
        if let Operand::Inst(inst) = operand {
            *inst += usize::from(*inst > at);
        }
    }
    for block in &mut function.blocks {
        *block =
            block.start + usize::from(block.start > at)..block.end + usize::from(block.end > at);
    }
    function
}

/// One library that serves as both trees, by switching between two versions of one function.
struct Mutation<'a> {
    analyzer: &'a mut Analyzer,
    versions: [Body; 2],
    /// The analyses that were made for the mutated tree. All others are shared with the baseline.
    patched: Vec<(Key, Rc<Analysis>)>,
}

impl Trees for Mutation<'_> {
    fn analyze(&mut self, side: usize, bodies: &[Body]) -> Result<Vec<Rc<Analysis>>, String> {
        if side == 0 {
            return Ok(self.analyzer.analyze_all(bodies));
        }
        let baseline = self.analyzer.analyses.clone();
        self.analyzer.library.prefer(self.versions[1].clone());
        self.analyzer.analyses.extend(
            self.patched
                .iter()
                .map(|(key, it)| (key.clone(), Some(it.clone()))),
        );
        bodies
            .iter()
            .for_each(|it| _ = self.analyzer.analyses.remove(&key(it)));
        let analyses = self.analyzer.analyze_all(bodies);
        self.patched
            .extend(bodies.iter().map(key).zip(analyses.iter().cloned()));
        self.analyzer.library.prefer(self.versions[0].clone());
        self.analyzer.analyses = baseline;
        Ok(analyses)
    }

    fn callers(&mut self, callee: &Pair) -> Result<(Vec<Pair>, bool), String> {
        let pair = |new: Body| Pair {
            old: Some(new.clone()),
            new,
            cause: callee.cause.clone(),
        };
        let callers = self.analyzer.callers_of(&callee.new);
        self.analyzer.analyze_all(&callers);
        Ok((callers.into_iter().map(pair).collect(), true))
    }
}

fn is_caught(analyzer: &mut Analyzer, old: &Body, function: Function) -> Result<bool, String> {
    let new = Body {
        unit: old.unit,
        function: Rc::new(function),
    };
    let pair = Pair {
        old: Some(old.clone()),
        new: new.clone(),
        cause: key(old),
    };
    let mut mutation = Mutation {
        analyzer,
        versions: [old.clone(), new],
        patched: Vec::new(),
    };
    Ok(!judge(&mut mutation, vec![pair], &[])?.findings.is_empty())
}

/// Mutates every `shares`th file, starting at index `share`. All the files are loaded as callers.
pub(crate) fn mutate(
    request: &Request,
    share: usize,
    shares: usize,
) -> Result<Vec<Mutant>, String> {
    let (mut analyzer, mut mutants) = (Analyzer::default(), Vec::new());
    let files = analyzer.open(&request.files)?;
    for (bodies, (file, _)) in files.iter().zip(&request.files).skip(share).step_by(shares) {
        analyzer.analyze_with_callees(bodies)?;
        for body in bodies {
            let function = &*body.function;
            let is_put = |&at: &usize| {
                function.insts[at]
                    .callee()
                    .is_some_and(|it| PUTS.contains(&&**it))
            };
            for at in (0..function.insts.len()).filter(is_put) {
                mutants.push(Mutant {
                    file: file.clone(),
                    function: function.name.clone(),
                    line: function.line_of(at),
                    deleted: is_caught(&mut analyzer, body, deleted(function, at))?,
                    doubled: is_caught(&mut analyzer, body, doubled(function, at))?,
                });
            }
        }
        crate::ask::<()>(json!({ "done": file }))?;
    }
    Ok(mutants)
}
