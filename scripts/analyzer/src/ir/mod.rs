// SPDX-License-Identifier: GPL-2.0

//! A compiled C file, as plain data.
//!
//! It is LLVM's IR once local variables have become values, and before anything is inlined. So
//! `folio_put()` is still a call, and the name of a variable makes no difference.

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
    /// The functions that it calls and does not define.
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

/// What a parameter or a result is, as far as references go.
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
    /// From the top of the tree, or absolute for a file of ours.
    pub(crate) file: Name,
    pub(crate) line: u32,
    pub(crate) is_static: bool,
    pub(crate) is_weak: bool,
    /// Its address is taken, so it may have callers that do not name it.
    pub(crate) is_callback: bool,
    pub(crate) signature: Signature,
    /// The types as the machine has them, which tell an `int` from a `bool`.
    pub(crate) prototype: String,
    pub(crate) params: Vec<Name>,
    /// Each is a run of `insts`. The first is the entry.
    pub(crate) blocks: Vec<Range<usize>>,
    pub(crate) insts: Vec<Inst>,
    /// Every place that the compiler made code for, in order. An assignment has no `Inst`.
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
    /// The width of its result, or 0 if it has none.
    pub(crate) bits: u16,
    pub(crate) is_pointer: bool,
    pub(crate) place: Place,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Operand {
    /// Sign-extended, except that true is 1.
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
    /// By LLVM's opcode.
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

/// The operands of an atomic access are those of LLVM's instruction.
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
    /// A hash of its kind and its ordering.
    flavour: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Op {
    /// A local variable that stays in memory, with its size.
    Local(u64),
    Load {
        volatile: bool,
    },
    /// The operands are the value and the address.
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
    /// Each operand is the value that comes from the block beside it.
    Phi(Vec<usize>),
    /// The last operand is what is called.
    Call,
    /// Inline assembly, with a hash of its text.
    Assembly(u64),
    /// With one operand, it goes to the first block if that is true and else to the second.
    Jump(Vec<usize>),
    Return,
    Unreachable,
    /// With a hash of what it does.
    Other(u64),
}

impl Inst {
    /// The function that it calls by name.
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

    /// The instructions whose results it uses.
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

    /// The line of an instruction, or of the nearest that has one.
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
