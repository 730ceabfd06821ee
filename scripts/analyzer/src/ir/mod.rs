// SPDX-License-Identifier: GPL-2.0

//! A compiled C file, as plain data.
//!
//! A [`Unit`] holds LLVM's IR after local variables have become SSA values, and before anything is
//! inlined. `folio_put()` is therefore still a call, and renaming a variable changes nothing.

pub(crate) mod flow;
pub(crate) mod instrument;
mod llvm;
pub(crate) mod lower;

use serde::{de::DeserializeOwned, Deserialize, Serialize};
use std::{fs, ops::Range, path::Path, rc::Rc};

pub(crate) type Name = Rc<str>;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Unit {
    pub(crate) functions: Vec<Rc<Function>>,
    /// The functions that the file calls but does not define.
    pub(crate) declared: Vec<(Name, Signature)>,
    pub(crate) variables: Vec<Variable>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Variable {
    pub(crate) name: Name,
    /// A hash of its initial value.
    pub(crate) value: u64,
    /// The integer that its initial value begins with.
    pub(crate) first: Option<i64>,
    /// The functions that its initial value points to.
    pub(crate) functions: Vec<Name>,
}

/// The type of a parameter or a result, reduced to what matters for references.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Type {
    Page,
    Folio,
    /// A pointer to one or more pointers to pages or folios.
    Slots,
    Batch,
    #[default]
    Other,
}

impl Type {
    pub(crate) fn is_page(self) -> bool {
        matches!(self, Self::Page | Self::Folio)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Signature {
    pub(crate) result: Type,
    pub(crate) params: Vec<Type>,
}

impl Signature {
    pub(crate) fn has_pages(&self) -> bool {
        self.result != Type::Other || self.params.iter().any(|&it| it != Type::Other)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Function {
    /// The name that calls use. Linking may have added a number to it.
    pub(crate) symbol: Name,
    pub(crate) name: Name,
    /// The path from the top of the tree, or an absolute path for one of folio_storm's own files.
    pub(crate) file: Name,
    pub(crate) line: u32,
    pub(crate) is_static: bool,
    pub(crate) is_weak: bool,
    /// Whether the function's address is taken, in which case it may be called through a pointer.
    pub(crate) is_callback: bool,
    pub(crate) signature: Signature,
    /// The function's type in LLVM's notation. Unlike `signature`, it tells an `int` from a `bool`.
    pub(crate) prototype: String,
    pub(crate) params: Vec<Name>,
    /// The range of `insts` that each basic block covers. The entry block is first.
    pub(crate) blocks: Vec<Range<usize>>,
    pub(crate) insts: Vec<Inst>,
    /// Every source position that the compiler generated code for, sorted. This includes
    /// assignments to local variables, which have no [`Inst`].
    pub(crate) code: Vec<Place>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) line: u32,
    pub(crate) column: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Inst {
    pub(crate) op: Op,
    pub(crate) operands: Vec<Operand>,
    /// The width of the result in bits, or 0 if there is no result.
    pub(crate) bits: u16,
    pub(crate) is_pointer: bool,
    pub(crate) place: Place,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Operand {
    /// An integer. It is sign-extended, except that true is 1.
    Int(i64),
    Inst(usize),
    Param(usize),
    /// The address of a variable, plus an offset.
    Variable(Name, i64),
    Function(Name),
    /// A hash of any other constant, such as a string.
    Constant(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Binary {
    Add,
    Sub,
    And,
    Or,
    Xor,
    /// Any other operation, identified by its LLVM opcode.
    Other(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Relation {
    Equal,
    Less,
    Greater,
    Below,
    Above,
}

/// The kind of an atomic access. Its operands are those of the LLVM instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Access {
    Load,
    Store,
    Exchange,
    CompareExchange,
    Update(Binary),
    Fence,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Atomic {
    pub(crate) access: Access,
    /// A hash of the operation and its memory ordering.
    flavour: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Op {
    /// A local variable that stays in memory, with its size.
    Local(u64),
    Load {
        volatile: bool,
    },
    /// A store. The operands are the value and the address.
    Store {
        volatile: bool,
    },
    Atomic(Atomic),
    /// The first operand, plus `offset`, plus each further operand times its stride.
    Address {
        offset: i64,
        strides: Vec<i64>,
        of: Type,
    },
    Binary(Binary),
    Compare {
        relation: Relation,
        negated: bool,
    },
    Cast {
        signed: bool,
    },
    Select,
    /// Operand `i` is the value when control comes from block `i` of this list.
    Phi(Vec<usize>),
    /// A call. The last operand is the callee.
    Call,
    /// Inline assembly, with a hash of its text.
    Assembly(u64),
    /// A jump. With one operand, it goes to the first block if that operand is true, and otherwise
    /// to the second.
    Jump(Vec<usize>),
    Return,
    Unreachable,
    /// Any other instruction, with a hash of its opcode and attributes.
    Other(u64),
}

impl Inst {
    /// Returns the name of the callee, if this is a direct call.
    pub(crate) fn callee(&self) -> Option<&Name> {
        match (&self.op, self.operands.last()) {
            (Op::Call, Some(Operand::Function(name))) => Some(name),
            _ => None,
        }
    }

    pub(crate) fn arguments(&self) -> &[Operand] {
        &self.operands[..self.operands.len() - 1]
    }

    pub(crate) fn is_branch(&self) -> bool {
        matches!(&self.op, Op::Jump(to) if to.len() == 2 && self.operands.len() == 1)
    }

    /// Returns the instructions whose results are operands of this one.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = usize> + '_ {
        self.operands.iter().filter_map(|it| match it {
            Operand::Inst(inst) => Some(*inst),
            _ => None,
        })
    }
}

impl Function {
    pub(crate) fn callees(&self) -> impl Iterator<Item = &Name> {
        self.insts.iter().filter_map(Inst::callee)
    }

    /// Returns the line of an instruction, or else of the nearest instruction that has a line.
    pub(crate) fn line_of(&self, inst: usize) -> u32 {
        let near = self.insts[inst..]
            .iter()
            .chain(self.insts[..inst].iter().rev());
        let mut lines = near.map(|it| it.place.line);
        lines.find(|&line| line != 0).unwrap_or(self.line)
    }
}

pub(crate) fn hash(value: impl std::hash::Hash) -> u64 {
    let mut hasher = std::hash::DefaultHasher::new();
    value.hash(&mut hasher);
    std::hash::Hasher::finish(&hasher)
}

pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> Result<T, String> {
    let bytes = fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
    postcard::from_bytes(&bytes).map_err(|error| format!("{}: {error}", path.display()))
}

pub(crate) fn save(path: &Path, value: &impl Serialize) -> Result<(), String> {
    let bytes = postcard::to_allocvec(value).map_err(|error| error.to_string())?;
    fs::write(path, bytes).map_err(|error| format!("{}: {error}", path.display()))
}
