// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for LLVM's C interface. All of the analyzer's unsafe code is here.

use super::{Place, Type};
use llvm_sys::{
    bit_reader::LLVMParseBitcodeInContext2, bit_writer::LLVMWriteBitcodeToFile, core::*,
    debuginfo::*, error::*, prelude::*, target::*, transforms::pass_builder::*, LLVMIntPredicate,
    LLVMLinkage, LLVMTypeKind,
};
use std::{
    ffi::{c_char, CStr, CString},
    iter::successors,
    marker::PhantomData,
    os::unix::ffi::OsStrExt,
    path::Path,
    ptr,
};

extern "C" {
    /// This returns a plain number, because another version of LLVM may have opcodes that the enum
    /// in `llvm_sys` lacks.
    #[link_name = "LLVMGetInstructionOpcode"]
    fn opcode(inst: LLVMValueRef) -> u32;
}

/// A module and its context, which last until the process ends.
pub(super) struct Module(LLVMModuleRef);

/// A value in a module.
///
/// # Invariants
///
/// The pointer is valid. Only passes delete values, and running a pass borrows the module mutably.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Value<'m>(LLVMValueRef, PhantomData<&'m Module>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Void,
    Int,
    Pointer,
    Other,
}

fn c_path(path: &Path) -> Result<CString, String> {
    CString::new(path.as_os_str().as_bytes()).map_err(|error| error.to_string())
}

/// # Safety
///
/// `start` is null, or points to `length` bytes.
unsafe fn text(start: *const c_char, length: usize) -> String {
    if start.is_null() {
        return String::new();
    }
    // SAFETY: By the safety requirements.
    String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(start.cast(), length) }).into()
}

/// # Safety
///
/// `message` is a string that LLVM has allocated for the caller.
unsafe fn take(message: *mut c_char) -> String {
    // SAFETY: By the safety requirements, `message` is a C string that this function may free. It
    // is copied first.
    unsafe {
        let copy = CStr::from_ptr(message).to_string_lossy().into();
        LLVMDisposeMessage(message);
        copy
    }
}

impl Module {
    pub(super) fn read(path: &Path) -> Result<Self, String> {
        let name = c_path(path)?;
        let (mut buffer, mut error, mut module) =
            (ptr::null_mut(), ptr::null_mut(), ptr::null_mut());
        // SAFETY: Each result is used only after the call that fills it in has succeeded, and
        // `error` only after it has failed.
        unsafe {
            if LLVMCreateMemoryBufferWithContentsOfFile(name.as_ptr(), &mut buffer, &mut error) != 0
            {
                return Err(format!("{}: {}", path.display(), take(error)));
            }
            if LLVMParseBitcodeInContext2(LLVMContextCreate(), buffer, &mut module) != 0 {
                return Err(format!("{} is not LLVM bitcode", path.display()));
            }
        }
        Ok(Self(module))
    }

    pub(super) fn write(&self, path: &Path) -> Result<(), String> {
        // SAFETY: The module is valid, and the name is a C string.
        match unsafe { LLVMWriteBitcodeToFile(self.0, c_path(path)?.as_ptr()) } {
            0 => Ok(()),
            _ => Err(format!("cannot write {}", path.display())),
        }
    }

    pub(super) fn run(&mut self, passes: &CStr) -> Result<(), String> {
        // SAFETY: No `Value` borrows the module. The target machine may be null.
        unsafe {
            let options = LLVMCreatePassBuilderOptions();
            let error = LLVMRunPasses(self.0, passes.as_ptr(), ptr::null_mut(), options);
            LLVMDisposePassBuilderOptions(options);
            match error.is_null() {
                true => Ok(()),
                false => Err(CStr::from_ptr(LLVMGetErrorMessage(error))
                    .to_string_lossy()
                    .into()),
            }
        }
    }

    pub(super) fn functions(&self) -> impl Iterator<Item = Value<'_>> {
        // SAFETY: The module is valid, and each function is one of its own.
        unsafe {
            let first = Value::new(LLVMGetFirstFunction(self.0));
            successors(first, |it| Value::new(LLVMGetNextFunction(it.0)))
        }
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = Value<'_>> {
        // SAFETY: The module is valid, and each variable is one of its own.
        unsafe {
            let first = Value::new(LLVMGetFirstGlobal(self.0));
            successors(first, |it| Value::new(LLVMGetNextGlobal(it.0)))
        }
    }

    /// Returns the size of the local variable that an `alloca` makes.
    pub(super) fn size_of_local(&self, local: Value<'_>) -> Option<u64> {
        // SAFETY: `local` is an `alloca`, so it has an allocated type, and that type has a size.
        local.is(LLVMIsAAllocaInst).then(|| unsafe {
            LLVMABISizeOfType(
                LLVMGetModuleDataLayout(self.0),
                LLVMGetAllocatedType(local.0),
            )
        })
    }

    /// Splits a `getelementptr` into its parts. Returns `None` for any other value.
    pub(super) fn address<'m>(&self, gep: Value<'m>) -> Option<Address<'m>> {
        // SAFETY: `LLVMGetConstOpcode()` is called only on a constant expression.
        let constant = gep.is(LLVMIsAConstantExpr)
            && unsafe { LLVMGetConstOpcode(gep.0) } == llvm_sys::LLVMOpcode::LLVMGetElementPtr;
        if !constant && !gep.is(LLVMIsAGetElementPtrInst) {
            return None;
        }
        let (mut offset, mut indices) = (0i64, Vec::new());
        // SAFETY: `gep` is a `getelementptr`, so each index after the first selects either a member
        // of a structure, by a constant, or an element of an array. All of these types have a size.
        unsafe {
            let layout = LLVMGetModuleDataLayout(self.0);
            let mut inner = LLVMGetGEPSourceElementType(gep.0);
            let is_struct = |it| LLVMGetTypeKind(it) == LLVMTypeKind::LLVMStructTypeKind;
            let name = is_struct(inner).then(|| LLVMGetStructName(inner));
            let of = match name
                .filter(|it| !it.is_null())
                .map(|it| CStr::from_ptr(it).to_bytes())
            {
                Some(b"struct.page") => Type::Page,
                Some(b"struct.folio") => Type::Folio,
                Some(b"struct.folio_batch") => Type::Batch,
                _ => Type::Other,
            };
            for (depth, index) in gep.operands().into_iter().skip(1).enumerate() {
                if depth > 0 && is_struct(inner) {
                    let member = index.int()? as u32;
                    offset += LLVMOffsetOfElement(layout, inner, member) as i64;
                    inner = LLVMStructGetTypeAtIndex(inner, member);
                    continue;
                }
                if depth > 0 {
                    inner = LLVMGetElementType(inner);
                }
                let stride = LLVMABISizeOfType(layout, inner) as i64;
                match index.int() {
                    Some(count) => offset = offset.wrapping_add(count.wrapping_mul(stride)),
                    None => indices.push((index, stride)),
                }
            }
            Some((offset, indices, of))
        }
    }

    /// Inserts a call of `function` before `inst`, which is not a `phi`.
    pub(super) fn call_before(&self, inst: Value<'_>, function: &CStr, argument: Argument<'_>) {
        assert!(inst.is(LLVMIsAInstruction));
        assert!(!matches!(argument, Argument::Plus(_, it) if it.bits() != 1));
        // SAFETY: The assertions show that `inst` is an instruction and that a condition has one
        // bit. Every type is made in the module's own context.
        unsafe {
            let context = LLVMGetModuleContext(self.0);
            let (builder, unnamed) = (LLVMCreateBuilderInContext(context), c"".as_ptr());
            LLVMPositionBuilderBefore(builder, inst.0);
            let int = LLVMInt64TypeInContext(context);
            let mut argument = match argument {
                Argument::Number(number) => LLVMConstInt(int, number as u64, 0),
                Argument::Plus(number, condition) => {
                    let wide = LLVMBuildZExt(builder, condition.0, int, unnamed);
                    LLVMBuildAdd(builder, LLVMConstInt(int, number as u64, 0), wide, unnamed)
                }
                Argument::Value(value) => value.0,
            };
            let mut takes = LLVMTypeOf(argument);
            let prototype = LLVMFunctionType(LLVMVoidTypeInContext(context), &mut takes, 1, 0);
            let mut callee = LLVMGetNamedFunction(self.0, function.as_ptr());
            if callee.is_null() {
                callee = LLVMAddFunction(self.0, function.as_ptr(), prototype);
            }
            LLVMBuildCall2(builder, prototype, callee, &mut argument, 1, unnamed);
            LLVMDisposeBuilder(builder);
        }
    }
}

/// The constant offset of an address, its variable indices with their strides, and the type that it
/// points into.
pub(super) type Address<'m> = (i64, Vec<(Value<'m>, i64)>, Type);

pub(super) enum Argument<'m> {
    Number(usize),
    /// The number, plus 1 if the condition is true.
    Plus(usize, Value<'m>),
    Value(Value<'m>),
}

/// What the debug information says of a function.
pub(super) struct Source {
    pub(super) name: String,
    pub(super) directory: String,
    pub(super) file: String,
    pub(super) line: u32,
    /// The type of the result, followed by the type of each parameter.
    pub(super) types: Vec<Type>,
}

/// The index of a debug information node's name. The indices are from `DebugInfoMetadata.h`.
const NAME: usize = 2;
/// The possible indices of a base type. From LLVM 21 on, a size and an offset come before it.
const BASE_TYPE: std::ops::RangeInclusive<usize> = 3..=5;
const SUBPROGRAM_TYPE: usize = 4;
const DW_TAG_POINTER_TYPE: u16 = 0xf;

impl<'m> Value<'m> {
    /// # Safety
    ///
    /// `value` is null, or belongs to a module that is borrowed for `'m`.
    unsafe fn new(value: LLVMValueRef) -> Option<Self> {
        (!value.is_null()).then_some(Self(value, PhantomData))
    }

    /// `test` is one of the `LLVMIsA*()` functions.
    fn is(self, test: unsafe extern "C" fn(LLVMValueRef) -> LLVMValueRef) -> bool {
        // SAFETY: The `LLVMIsA*()` functions accept any valid value.
        !unsafe { test(self.0) }.is_null()
    }

    pub(super) fn is_function(self) -> bool {
        self.is(LLVMIsAFunction)
    }

    pub(super) fn is_variable(self) -> bool {
        self.is(LLVMIsAGlobalVariable)
    }

    pub(super) fn is_assembly(self) -> bool {
        self.is(LLVMIsAInlineAsm)
    }

    pub(super) fn is_terminator(self) -> bool {
        self.is(LLVMIsATerminatorInst)
    }

    pub(super) fn is_metadata(self) -> bool {
        self.is(LLVMIsAMDNode) && !self.is(LLVMIsAValueAsMetadata)
    }

    pub(super) fn is_all_zeros(self) -> bool {
        self.is(LLVMIsAConstantAggregateZero)
    }

    pub(super) fn is_block(self) -> bool {
        self.is(LLVMIsABasicBlock)
    }

    pub(super) fn name(self) -> String {
        let mut length = 0;
        // SAFETY: Every value has a name, and LLVM returns its length with it.
        unsafe { text(LLVMGetValueName2(self.0, &mut length), length) }
    }

    /// Returns the value as LLVM assembly. This is slow for an instruction.
    pub(super) fn print(self) -> String {
        // SAFETY: Any value can be printed, into a new string.
        unsafe { take(LLVMPrintValueToString(self.0)) }
    }

    pub(super) fn class(self) -> Class {
        // SAFETY: Any value has a type.
        match unsafe { LLVMGetTypeKind(LLVMTypeOf(self.0)) } {
            LLVMTypeKind::LLVMVoidTypeKind => Class::Void,
            LLVMTypeKind::LLVMIntegerTypeKind => Class::Int,
            LLVMTypeKind::LLVMPointerTypeKind => Class::Pointer,
            _ => Class::Other,
        }
    }

    pub(super) fn bits(self) -> u16 {
        match self.class() {
            Class::Void => 0,
            // SAFETY: The value has an integer type.
            Class::Int => unsafe { LLVMGetIntTypeWidth(LLVMTypeOf(self.0)) as u16 },
            Class::Pointer | Class::Other => 64,
        }
    }

    pub(super) fn int(self) -> Option<i64> {
        if self.is(LLVMIsAConstantPointerNull) {
            return Some(0);
        }
        if !self.is(LLVMIsAConstantInt) || self.bits() > 64 {
            return None;
        }
        // SAFETY: The value is an integer constant of at most 64 bits.
        let value = unsafe { LLVMConstIntGetSExtValue(self.0) };
        Some(if self.bits() == 1 { value & 1 } else { value })
    }

    /// Strips constant casts between pointers and integers.
    pub(super) fn uncast(self) -> Self {
        match self
            .is(LLVMIsAConstantExpr)
            .then(|| self.operands())
            .as_deref()
        {
            Some([inner]) => inner.uncast(),
            _ => self,
        }
    }

    pub(super) fn operands(self) -> Vec<Self> {
        if !self.is(LLVMIsAUser) {
            return Vec::new();
        }
        // SAFETY: The value is a `User`, so it has operands, and each index is below their number.
        unsafe {
            let all = 0..LLVMGetNumOperands(self.0) as u32;
            all.filter_map(|it| Self::new(LLVMGetOperand(self.0, it)))
                .collect()
        }
    }

    pub(super) fn users(self) -> Vec<Self> {
        assert!(self.is(LLVMIsAGlobalValue));
        // SAFETY: A function or a variable has a list of uses. Each use is checked for null.
        unsafe {
            let valid = |it: LLVMUseRef| (!it.is_null()).then_some(it);
            let uses = successors(valid(LLVMGetFirstUse(self.0)), |&it| {
                valid(LLVMGetNextUse(it))
            });
            uses.filter_map(|it| Self::new(LLVMGetUser(it))).collect()
        }
    }

    /// Returns the opcode of an instruction, or 0 for any other value.
    pub(super) fn opcode(self) -> u32 {
        // SAFETY: `LLVMGetInstructionOpcode()` accepts any valid value.
        unsafe { opcode(self.0) }
    }

    pub(super) fn place(self) -> Place {
        assert!(self.is(LLVMIsAInstruction));
        // SAFETY: By the assertion.
        let (line, column) =
            unsafe { (LLVMGetDebugLocLine(self.0), LLVMGetDebugLocColumn(self.0)) };
        Place { line, column }
    }

    pub(super) fn is_volatile(self) -> bool {
        // SAFETY: `LLVMGetVolatile()` is called only on a load or a store.
        (self.is(LLVMIsALoadInst) || self.is(LLVMIsAStoreInst))
            && unsafe { LLVMGetVolatile(self.0) } != 0
    }

    /// Returns the attributes, such as the memory ordering, that distinguish this instruction from
    /// others with the same opcode and operands.
    pub(super) fn flavour(self) -> Vec<u32> {
        // SAFETY: Each getter is called only on a kind of instruction that it supports.
        unsafe {
            if self.is(LLVMIsAAtomicRMWInst) {
                vec![
                    LLVMGetAtomicRMWBinOp(self.0) as u32,
                    LLVMGetOrdering(self.0) as u32,
                ]
            } else if self.is(LLVMIsAAtomicCmpXchgInst) {
                let failure = LLVMGetCmpXchgFailureOrdering(self.0);
                vec![LLVMGetCmpXchgSuccessOrdering(self.0) as u32, failure as u32]
            } else if self.is(LLVMIsALoadInst) || self.is(LLVMIsAStoreInst) {
                vec![LLVMGetOrdering(self.0) as u32]
            } else if self.is(LLVMIsAExtractValueInst) || self.is(LLVMIsAInsertValueInst) {
                let count = LLVMGetNumIndices(self.0) as usize;
                std::slice::from_raw_parts(LLVMGetIndices(self.0), count).to_vec()
            } else if self.is(LLVMIsAFenceInst) {
                let text = self.print();
                text.bytes()
                    .take_while(|&it| it != b',')
                    .map(u32::from)
                    .collect()
            } else {
                Vec::new()
            }
        }
    }

    pub(super) fn predicate(self) -> Option<LLVMIntPredicate> {
        // SAFETY: The value is an `icmp`.
        self.is(LLVMIsAICmpInst)
            .then(|| unsafe { LLVMGetICmpPredicate(self.0) })
    }

    /// Returns the successors of a terminator, or the incoming blocks of a `phi`.
    pub(super) fn blocks(self) -> Vec<Self> {
        // SAFETY: Each getter is called only on a kind of value that it supports, and each index is
        // below the count.
        unsafe {
            let value = |block| Self::new(LLVMBasicBlockAsValue(block));
            if self.is(LLVMIsAPHINode) {
                let all = 0..LLVMCountIncoming(self.0);
                all.filter_map(|it| value(LLVMGetIncomingBlock(self.0, it)))
                    .collect()
            } else if self.is_terminator() {
                let all = 0..LLVMGetNumSuccessors(self.0);
                all.filter_map(|it| value(LLVMGetSuccessor(self.0, it)))
                    .collect()
            } else {
                Vec::new()
            }
        }
    }

    /// Returns a function's blocks, each with its instructions.
    pub(super) fn body(self) -> Vec<(Self, Vec<Self>)> {
        assert!(self.is_function());
        let mut body = Vec::new();
        // SAFETY: By the assertion. Each block and instruction is checked for null.
        unsafe {
            let mut block = LLVMGetFirstBasicBlock(self.0);
            while !block.is_null() {
                let first = Self::new(LLVMGetFirstInstruction(block));
                let insts = successors(first, |it| Self::new(LLVMGetNextInstruction(it.0)));
                let insts = insts.filter(|it| !it.is(LLVMIsADbgInfoIntrinsic)).collect();
                body.push((Self(LLVMBasicBlockAsValue(block), PhantomData), insts));
                block = LLVMGetNextBasicBlock(block);
            }
        }
        body
    }

    pub(super) fn params(self) -> Vec<Self> {
        assert!(self.is_function());
        // SAFETY: By the assertion. Each index is below the count.
        unsafe {
            let all = 0..LLVMCountParams(self.0);
            all.filter_map(|it| Self::new(LLVMGetParam(self.0, it)))
                .collect()
        }
    }

    /// Returns the type of a function or a variable, as LLVM assembly.
    pub(super) fn prototype(self) -> String {
        assert!(self.is(LLVMIsAGlobalValue));
        // SAFETY: By the assertion. The type is printed into a new string.
        unsafe { take(LLVMPrintTypeToString(LLVMGlobalGetValueType(self.0))) }
    }

    pub(super) fn linkage(self) -> LLVMLinkage {
        assert!(self.is(LLVMIsAGlobalValue));
        // SAFETY: By the assertion.
        unsafe { LLVMGetLinkage(self.0) }
    }

    pub(super) fn initializer(self) -> Option<Self> {
        // SAFETY: The value is a global variable.
        self.is_variable()
            .then(|| unsafe { Self::new(LLVMGetInitializer(self.0)) })?
    }

    /// Returns one operand of a metadata node.
    fn part(self, index: usize) -> Option<Self> {
        self.parts().get(index).copied()?
    }

    /// Returns the type that this type is derived from. For a function type, returns the list of
    /// its result and parameter types.
    fn base_type(self) -> Option<Self> {
        BASE_TYPE
            .filter_map(|it| self.part(it))
            .find(|it| it.is_metadata())
    }

    fn parts(self) -> Vec<Option<Self>> {
        if !self.is(LLVMIsAMDNode) {
            return Vec::new();
        }
        // SAFETY: The value is a metadata node, and `parts` has room for all its operands.
        unsafe {
            let mut parts = vec![ptr::null_mut(); LLVMGetMDNodeNumOperands(self.0) as usize];
            LLVMGetMDNodeOperands(self.0, parts.as_mut_ptr());
            parts.into_iter().map(|it| Self::new(it)).collect()
        }
    }

    fn string(self) -> String {
        let mut length = 0;
        // SAFETY: `LLVMGetMDString()` returns a string with its length, or null for any other
        // value.
        unsafe { text(LLVMGetMDString(self.0, &mut length), length as usize) }
    }

    /// Classifies a type of the debug information.
    fn as_type(self) -> Type {
        let (mut node, mut pointers) = (Some(self), 0);
        while let Some(it) = node {
            // SAFETY: The node is metadata, and its tag is read only if it is a derived type.
            let pointer = unsafe {
                let metadata = LLVMValueAsMetadata(it.0);
                let derived = LLVMMetadataKind::LLVMDIDerivedTypeMetadataKind as u32;
                (LLVMGetMetadataKind(metadata) as u32 == derived)
                    .then(|| LLVMGetDINodeTag(metadata) == DW_TAG_POINTER_TYPE)
            };
            let Some(pointer) = pointer else {
                return match (it.part(NAME).map(Self::string).as_deref(), pointers) {
                    (Some("page"), 1) => Type::Page,
                    (Some("folio"), 1) => Type::Folio,
                    (Some("page" | "folio" | "encoded_page"), 2..) => Type::Slots,
                    (Some("folio_batch"), 1) => Type::Batch,
                    _ => Type::Other,
                };
            };
            pointers += u32::from(pointer);
            node = it.base_type();
        }
        Type::Other
    }

    pub(super) fn source(self) -> Option<Source> {
        assert!(self.is_function());
        let (mut directory, mut file) = (0, 0);
        // SAFETY: By the assertion. The subprogram and its file are checked for null, and each
        // string comes with its length.
        unsafe {
            let subprogram = LLVMGetSubprogram(self.0);
            let found = (!subprogram.is_null()).then(|| LLVMDIScopeGetFile(subprogram));
            let found = found.filter(|it| !it.is_null())?;
            let context = LLVMGetTypeContext(LLVMTypeOf(self.0));
            let node = Self::new(LLVMMetadataAsValue(context, subprogram))?;
            let types = node.part(SUBPROGRAM_TYPE).and_then(Self::base_type);
            let types = types.map(Self::parts).unwrap_or_default().into_iter();
            Some(Source {
                name: node.part(NAME).map(Self::string).unwrap_or_default(),
                directory: text(
                    LLVMDIFileGetDirectory(found, &mut directory),
                    directory as usize,
                ),
                file: text(LLVMDIFileGetFilename(found, &mut file), file as usize),
                line: LLVMDISubprogramGetLine(subprogram),
                types: types
                    .map(|it| it.map_or(Type::Other, Self::as_type))
                    .collect(),
            })
        }
    }
}
