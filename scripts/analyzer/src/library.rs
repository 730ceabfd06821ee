// SPDX-License-Identifier: GPL-2.0

//! A set of compiled files, in which a call can be resolved to its callee.

use crate::{
    ir::{self, Function, Inst, Name, Op, Operand, Signature, Type, Unit},
    primitives::{self, Role},
};
use rustc_hash::FxHashMap;
use serde::Deserialize;
use std::{
    cell::RefCell,
    path::{Path, PathBuf},
    rc::Rc,
};

/// A function, with the unit in which the names that it uses are resolved.
#[derive(Clone)]
pub(crate) struct Body {
    pub(crate) unit: usize,
    pub(crate) function: Rc<Function>,
}

/// The side effects that a function may have, including those of its callees in the same unit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traits {
    pub(crate) reads: bool,
    /// Whether it reads memory that another CPU may change at any moment.
    pub(crate) volatile: bool,
    pub(crate) writes: bool,
    /// Whether it takes, drops or hands over a reference, or calls a function that may do so.
    pub(crate) counts: bool,
    pub(crate) locks: bool,
}

impl Traits {
    fn add(&mut self, other: Self) {
        self.reads |= other.reads;
        self.volatile |= other.volatile;
        self.writes |= other.writes;
        self.counts |= other.counts;
        self.locks |= other.locks;
    }
}

/// The host command's answer to a request for more files.
#[derive(Deserialize)]
pub(crate) struct Units {
    pub(crate) units: Vec<PathBuf>,
}

struct Loaded {
    unit: Unit,
    defined: FxHashMap<Name, Rc<Function>>,
    declared: FxHashMap<Name, Signature>,
}

#[derive(Default)]
pub(crate) struct Library {
    units: Vec<Loaded>,
    numbers: FxHashMap<PathBuf, usize>,
    exported: FxHashMap<Name, Body>,
    /// The copy of each inline function that is used in place of all others, by file and name.
    preferred: FxHashMap<(Name, Name), Body>,
    traits: RefCell<FxHashMap<(usize, Name), Traits>>,
}

/// Returns whether the address points into a variable on the function's own stack.
pub(crate) fn is_local(function: &Function, address: &Operand) -> bool {
    let Operand::Inst(inst) = address else {
        return false;
    };
    match &function.insts[*inst].op {
        Op::Local(_) => true,
        Op::Address { .. } => is_local(function, &function.insts[*inst].operands[0]),
        _ => false,
    }
}

impl Library {
    pub(crate) fn of(paths: &[PathBuf]) -> Result<Self, String> {
        let mut library = Self::default();
        for path in paths {
            library.load(path)?;
        }
        Ok(library)
    }

    /// Loads the unit at `path`, unless it is already loaded. Returns the unit's number.
    pub(crate) fn load(&mut self, path: &Path) -> Result<usize, String> {
        if !self.numbers.contains_key(path) {
            let number = self.add(ir::load(path)?);
            self.numbers.insert(path.into(), number);
        }
        Ok(self.numbers[path])
    }

    /// Adds a unit. If two units export a name, the earlier definition wins unless it is weak.
    pub(crate) fn add(&mut self, mut unit: Unit) -> usize {
        let number = self.units.len();
        for function in unit.functions.iter().filter(|it| !it.is_static) {
            if self
                .exported
                .get(&function.symbol)
                .is_none_or(|it| it.function.is_weak)
            {
                let body = Body {
                    unit: number,
                    function: function.clone(),
                };
                self.exported.insert(function.symbol.clone(), body);
            }
        }
        self.units.push(Loaded {
            defined: unit
                .functions
                .iter()
                .map(|it| (it.symbol.clone(), it.clone()))
                .collect(),
            declared: std::mem::take(&mut unit.declared).into_iter().collect(),
            unit,
        });
        number
    }

    /// Makes the calls of this function in every unit resolve to `body`.
    pub(crate) fn prefer(&mut self, body: Body) {
        let key = (body.function.file.clone(), body.function.name.clone());
        self.preferred.insert(key, body);
    }

    pub(crate) fn units(&self) -> impl Iterator<Item = &Unit> {
        self.units.iter().map(|it| &it.unit)
    }

    pub(crate) fn bodies_of(&self, unit: usize) -> impl Iterator<Item = Body> + '_ {
        self.units[unit]
            .unit
            .functions
            .iter()
            .map(move |function| Body {
                unit,
                function: function.clone(),
            })
    }

    pub(crate) fn bodies(&self) -> impl Iterator<Item = Body> + '_ {
        (0..self.units.len()).flat_map(|it| self.bodies_of(it))
    }

    /// Returns the C file that a unit was compiled from, or else one of the unit's headers.
    pub(crate) fn source(&self, unit: usize) -> Name {
        let files = self.units[unit].unit.functions.iter().map(|it| &it.file);
        files
            .min_by_key(|it| !it.ends_with(".c"))
            .cloned()
            .unwrap_or_default()
    }

    pub(crate) fn defined(&self, unit: usize, name: &str) -> Option<Body> {
        let function = self.units[unit].defined.get(name)?.clone();
        Some(Body { unit, function })
    }

    pub(crate) fn resolve(&self, unit: usize, name: &str) -> Option<Body> {
        let own = self.defined(unit, name).filter(|it| !it.function.is_weak);
        let body = own.or_else(|| self.exported.get(name).cloned())?;
        let key = (body.function.file.clone(), body.function.name.clone());
        Some(self.preferred.get(&key).cloned().unwrap_or(body))
    }

    pub(crate) fn signature(&self, unit: usize, name: &str) -> Option<&Signature> {
        let unit = &self.units[unit];
        unit.defined
            .get(name)
            .map(|it| &it.signature)
            .or(unit.declared.get(name))
    }

    pub(crate) fn traits(&self, body: &Body) -> Traits {
        let key = (body.unit, body.function.symbol.clone());
        if let Some(&known) = self.traits.borrow().get(&key) {
            return known;
        }
        // A recursive call sees this conservative placeholder.
        let mut traits = Traits {
            writes: true,
            ..Traits::default()
        };
        self.traits.borrow_mut().insert(key.clone(), traits);
        traits.writes = false;
        for inst in &body.function.insts {
            traits.add(self.traits_of(body, inst));
        }
        self.traits.borrow_mut().insert(key, traits);
        traits
    }

    /// Returns the side effects of one instruction in `body`.
    pub(crate) fn traits_of(&self, body: &Body, inst: &Inst) -> Traits {
        let mut traits = Traits::default();
        match inst.op {
            Op::Load { volatile } if !is_local(&body.function, &inst.operands[0]) => {
                (traits.reads, traits.volatile) = (true, volatile);
            }
            Op::Store { .. } => traits.writes = !is_local(&body.function, &inst.operands[1]),
            Op::Atomic(_) | Op::Assembly(_) => traits.writes = true,
            Op::Call => match inst.callee() {
                Some(name) => traits = self.traits_of_call(body.unit, name),
                None => traits.writes = true,
            },
            _ => {}
        }
        traits
    }

    fn traits_of_call(&self, unit: usize, name: &str) -> Traits {
        let mut traits = Traits::default();
        match (primitives::role(name), self.defined(unit, name)) {
            (Some(role), _) if role.only_reports() || role.is_pure() => {}
            (Some(Role::Count | Role::Recheck | Role::Same), _) => {
                (traits.reads, traits.volatile) = (true, true);
            }
            (Some(role), _) if role != Role::Stable => {
                (traits.writes, traits.counts, traits.locks) = (true, role.counts(), role.locks());
            }
            (_, Some(callee)) => traits = self.traits(&callee),
            (_, None) => {
                let signature = self.signature(unit, name);
                traits.writes = !name.starts_with("llvm.") || name.starts_with("llvm.mem");
                traits.counts = signature.is_some_and(Signature::has_pages);
            }
        }
        traits
    }

    /// Returns whether a page, a folio or a batch of folios appears in the function's own code.
    pub(crate) fn mentions_pages(&self, body: &Body) -> bool {
        let calls = |name: &Name| {
            self.signature(body.unit, name)
                .is_some_and(Signature::has_pages)
        };
        let points = |inst: &Inst| matches!(inst.op, Op::Address { of, .. } if of != Type::Other);
        let function = &body.function;
        function.signature.has_pages()
            || function.insts.iter().any(points)
            || function.callees().any(calls)
    }
}
