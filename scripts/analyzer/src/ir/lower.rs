// SPDX-License-Identifier: GPL-2.0

//! Converts LLVM bitcode to a [`Unit`].

use super::{
    hash,
    llvm::{Class, Module, Value},
    Access, Atomic, Binary, Function, Inst, Name, Op, Operand, Place, Relation, Signature, Unit,
    Variable,
};
use llvm_sys::{
    LLVMAtomicRMWBinOp as Update, LLVMIntPredicate as Predicate, LLVMLinkage as Linkage,
    LLVMOpcode as Opcode,
};
use rustc_hash::FxHashMap;
use std::{
    path::{Component, Path, PathBuf},
    rc::Rc,
};

/// How many levels of pointers are followed when a constant is hashed.
const CONSTANT_DEPTH: u32 = 4;

/// Returns the path of `file` relative to `root`, or its absolute path if it is outside `root`.
pub(crate) fn relative(root: &Path, file: &Path) -> String {
    let mut path = PathBuf::new();
    for part in file.components() {
        match part {
            Component::ParentDir => _ = path.pop(),
            _ => path.push(part),
        }
    }
    path.strip_prefix(root)
        .unwrap_or(&path)
        .to_string_lossy()
        .into()
}

/// Strips the counter from a generated symbol, because it changes when code is added further up.
fn unnumbered(name: &str) -> &str {
    let numbered = ["__compiletime_assert_", "__UNIQUE_ID_"];
    match numbered.iter().any(|it| name.starts_with(it)) {
        true => name.trim_end_matches(|it: char| it.is_ascii_digit() || it == '.'),
        false => name,
    }
}

/// Returns whether the variable is generated, as for a string literal, or is `static` in a
/// function.
fn is_anonymous(variable: Value<'_>) -> bool {
    let name = variable.name();
    name.contains('.') || name.starts_with("__UNIQUE_ID_")
}

fn constant(value: Value<'_>, depth: u32, functions: &mut Vec<Name>) -> u64 {
    if let Some(int) = value.int() {
        hash(int)
    } else if value.is_function() {
        functions.push(value.name().into());
        hash(unnumbered(&value.name()))
    } else if value.is_variable() && !is_anonymous(value) {
        hash(value.name())
    } else if value.is_variable() {
        let inner = value.initializer().filter(|_| depth > 0);
        inner.map_or(0, |it| constant(it, depth - 1, functions))
    } else if value.is_metadata() {
        // Metadata prints as a number that changes with unrelated debug information.
        0
    } else if value.operands().is_empty() {
        // LLVM numbers the names of types by their first use, so those names are left out.
        let text = value.print();
        let is_named = text.contains('%') && !text.ends_with('"');
        hash(
            text.rsplit_once(' ')
                .filter(|_| is_named)
                .map_or(&*text, |it| it.1),
        )
    } else {
        let parts = value.operands().into_iter();
        hash(
            parts
                .map(|it| constant(it, depth, functions))
                .collect::<Vec<_>>(),
        )
    }
}

fn comparison(predicate: Predicate) -> Op {
    let (relation, negated) = match predicate {
        Predicate::LLVMIntEQ => (Relation::Equal, false),
        Predicate::LLVMIntNE => (Relation::Equal, true),
        Predicate::LLVMIntSLT => (Relation::Less, false),
        Predicate::LLVMIntSGE => (Relation::Less, true),
        Predicate::LLVMIntSGT => (Relation::Greater, false),
        Predicate::LLVMIntSLE => (Relation::Greater, true),
        Predicate::LLVMIntULT => (Relation::Below, false),
        Predicate::LLVMIntUGE => (Relation::Below, true),
        Predicate::LLVMIntUGT => (Relation::Above, false),
        Predicate::LLVMIntULE => (Relation::Above, true),
    };
    Op::Compare { relation, negated }
}

/// Classifies an atomic instruction. The caller must already have ruled out plain loads and stores.
fn atomic_access(inst: Value<'_>) -> Option<Access> {
    let updates = [
        (Update::LLVMAtomicRMWBinOpXchg, Access::Exchange),
        (Update::LLVMAtomicRMWBinOpAdd, Access::Update(Binary::Add)),
        (Update::LLVMAtomicRMWBinOpSub, Access::Update(Binary::Sub)),
        (Update::LLVMAtomicRMWBinOpAnd, Access::Update(Binary::And)),
        (Update::LLVMAtomicRMWBinOpOr, Access::Update(Binary::Or)),
        (Update::LLVMAtomicRMWBinOpXor, Access::Update(Binary::Xor)),
    ];
    if inst.opcode() == Opcode::LLVMAtomicRMW as u32 {
        let operation = inst.flavour()[0];
        let found = updates.into_iter().find(|it| it.0 as u32 == operation);
        return Some(found.map_or(Access::Other, |it| it.1));
    }
    let others = [
        (Opcode::LLVMLoad, Access::Load),
        (Opcode::LLVMStore, Access::Store),
        (Opcode::LLVMAtomicCmpXchg, Access::CompareExchange),
        (Opcode::LLVMFence, Access::Fence),
    ];
    let found = others.into_iter().find(|it| it.0 as u32 == inst.opcode());
    found.map(|it| it.1)
}

fn first_int(constant: Value<'_>) -> Option<i64> {
    match constant.operands().first() {
        _ if constant.is_all_zeros() => Some(0),
        Some(&member) if constant.class() == Class::Other => first_int(member),
        _ => constant.int(),
    }
}

struct Lowering<'m> {
    module: &'m Module,
    values: FxHashMap<Value<'m>, Operand>,
    blocks: FxHashMap<Value<'m>, usize>,
}

impl<'m> Lowering<'m> {
    fn operand(&mut self, value: Value<'m>) -> Operand {
        let value = value.uncast();
        if let Some(known) = self.values.get(&value) {
            return known.clone();
        }
        let (base, offset) = match self.module.address(value) {
            Some((offset, ..)) => (value.operands()[0].uncast(), offset),
            None => (value, 0),
        };
        let operand = if let Some(int) = base.int() {
            Operand::Int(int.wrapping_add(offset))
        } else if base.is_function() {
            Operand::Function(unnumbered(&base.name()).into())
        } else if base.is_variable() && !is_anonymous(base) {
            Operand::Variable(base.name().into(), offset)
        } else {
            Operand::Constant(hash((
                constant(base, CONSTANT_DEPTH, &mut Vec::new()),
                offset,
            )))
        };
        self.values.insert(value, operand.clone());
        operand
    }

    /// Returns the operation of `inst`. Removes from `operands` the blocks and the constant
    /// indices, which become part of the operation.
    fn op(&self, inst: Value<'m>, operands: &mut Vec<Value<'m>>) -> Op {
        let is = |opcodes: &[Opcode]| opcodes.iter().any(|&it| it as u32 == inst.opcode());
        let blocks = || inst.blocks().iter().map(|it| self.blocks[it]).collect();
        let flavour = || hash((inst.opcode(), inst.flavour()));
        let volatile = inst.is_volatile();
        operands.retain(|it| !it.is_block());
        if is(&[Opcode::LLVMRet]) {
            Op::Return
        } else if is(&[Opcode::LLVMUnreachable]) {
            Op::Unreachable
        } else if inst.is_terminator() {
            Op::Jump(blocks())
        } else if is(&[Opcode::LLVMPHI]) {
            Op::Phi(blocks())
        } else if is(&[Opcode::LLVMCall]) {
            let assembly = operands.last().filter(|it| it.is_assembly());
            assembly.map_or(Op::Call, |it| Op::Assembly(hash(it.print())))
        } else if is(&[Opcode::LLVMLoad]) && inst.flavour() == [0] {
            Op::Load { volatile }
        } else if is(&[Opcode::LLVMStore]) && inst.flavour() == [0] {
            Op::Store { volatile }
        } else if let Some(access) = atomic_access(inst) {
            Op::Atomic(Atomic {
                access,
                flavour: flavour(),
            })
        } else if let Some((offset, indices, of)) = self.module.address(inst) {
            operands.truncate(1);
            operands.extend(indices.iter().map(|it| it.0));
            let strides = indices.iter().map(|it| it.1).collect();
            Op::Address {
                offset,
                strides,
                of,
            }
        } else if let Some(predicate) = inst.predicate() {
            comparison(predicate)
        } else if let Some(size) = self.module.size_of_local(inst) {
            Op::Local(size)
        } else if is(&[Opcode::LLVMSelect]) {
            Op::Select
        } else if is(&[
            Opcode::LLVMZExt,
            Opcode::LLVMSExt,
            Opcode::LLVMTrunc,
            Opcode::LLVMFreeze,
        ]) || is(&[
            Opcode::LLVMPtrToInt,
            Opcode::LLVMIntToPtr,
            Opcode::LLVMAddrSpaceCast,
        ]) {
            Op::Cast {
                signed: is(&[Opcode::LLVMSExt]),
            }
        } else if (Opcode::LLVMAdd as u32..=Opcode::LLVMXor as u32).contains(&inst.opcode()) {
            let known = [
                (Opcode::LLVMAdd, Binary::Add),
                (Opcode::LLVMSub, Binary::Sub),
                (Opcode::LLVMAnd, Binary::And),
                (Opcode::LLVMOr, Binary::Or),
                (Opcode::LLVMXor, Binary::Xor),
            ];
            let found = known.into_iter().find(|it| is(&[it.0]));
            Op::Binary(found.map_or(Binary::Other(inst.opcode()), |it| it.1))
        } else {
            Op::Other(flavour())
        }
    }

    fn inst(&mut self, inst: Value<'m>) -> Inst {
        let mut operands = inst.operands();
        Inst {
            op: self.op(inst, &mut operands),
            operands: operands.into_iter().map(|it| self.operand(it)).collect(),
            bits: inst.bits(),
            is_pointer: inst.class() == Class::Pointer,
            place: inst.place(),
        }
    }

    fn function(&mut self, value: Value<'m>, root: &Path, code: Vec<Place>) -> Function {
        let (body, params) = (value.body(), value.params());
        let (mut blocks, mut count) = (Vec::new(), 0);
        for (number, (block, insts)) in body.iter().enumerate() {
            self.blocks.insert(*block, number);
            blocks.push(count..count + insts.len());
            self.values
                .extend(insts.iter().copied().zip((count..).map(Operand::Inst)));
            count += insts.len();
        }
        self.values
            .extend(params.iter().copied().zip((0..).map(Operand::Param)));
        let source = value.source();
        let file = source
            .as_ref()
            .map(|it| relative(root, &Path::new(&it.directory).join(&it.file)));
        // EXPORT_SYMBOL() also takes the address, but stores it in a variable that nothing reads.
        let takes_address = |user: &Value<'_>| match user.opcode() == Opcode::LLVMCall as u32 {
            true => user.operands().iter().rev().skip(1).any(|&it| it == value),
            false => !(user.is_variable() && is_anonymous(*user)),
        };
        Function {
            symbol: value.name().into(),
            name: source
                .as_ref()
                .map_or(value.name(), |it| it.name.clone())
                .into(),
            file: file.unwrap_or_default().into(),
            line: source.as_ref().map_or(0, |it| it.line),
            is_static: value.linkage() == Linkage::LLVMInternalLinkage,
            is_weak: value.linkage() == Linkage::LLVMWeakAnyLinkage,
            is_callback: value.users().iter().any(takes_address),
            signature: signature(value),
            prototype: value.prototype(),
            params: params.iter().map(|it| it.name().into()).collect(),
            blocks,
            insts: body
                .iter()
                .flat_map(|it| &it.1)
                .map(|&it| self.inst(it))
                .collect(),
            code,
        }
    }
}

fn signature(function: Value<'_>) -> Signature {
    let mut types = function
        .source()
        .map(|it| it.types)
        .unwrap_or_default()
        .into_iter();
    let result = types.next().unwrap_or_default();
    let mut params: Vec<_> = types.collect();
    params.resize(function.params().len(), Default::default());
    Signature { result, params }
}

/// Returns the source positions that have code. An unconditional jump does not count, because an
/// empty `do { } while (0)` leaves jumps behind.
fn code(function: Value<'_>) -> Vec<Place> {
    let insts = function.body().into_iter().flat_map(|it| it.1);
    let mut places: Vec<_> = insts
        .filter(|it| it.blocks().len() != 1)
        .map(Value::place)
        .collect();
    places.sort();
    places.dedup();
    places
}

/// Simplifies `module` and converts it to a unit. The instructions of the two then match one to
/// one.
pub(super) fn simplify(module: &mut Module, root: &Path) -> Result<Unit, String> {
    module.run(c"function(lower-constant-intrinsics)")?;
    let places: Vec<_> = module.functions().map(code).collect();
    module.run(c"function(sroa<preserve-cfg>,lower-expect,instsimplify,lower-switch)")?;
    let mut lowering = Lowering {
        module,
        values: FxHashMap::default(),
        blocks: FxHashMap::default(),
    };
    let mut unit = Unit::default();
    for (function, code) in module.functions().zip(places) {
        match function.body().is_empty() {
            true => unit
                .declared
                .push((function.name().into(), signature(function))),
            false => unit
                .functions
                .push(Rc::new(lowering.function(function, root, code))),
        }
    }
    for variable in module.variables().filter(|&it| !is_anonymous(it)) {
        let Some(value) = variable.initializer() else {
            continue;
        };
        let mut functions = Vec::new();
        let first = first_int(value);
        let value = constant(value, CONSTANT_DEPTH, &mut functions);
        unit.variables.push(Variable {
            name: variable.name().into(),
            value,
            first,
            functions,
        });
    }
    Ok(unit)
}

/// Reads `bitcode`, which was compiled in the tree at `root`, as a unit.
pub(crate) fn lower(bitcode: &Path, root: &Path) -> Result<Unit, String> {
    simplify(&mut Module::read(bitcode)?, root)
}
