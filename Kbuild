# SPDX-License-Identifier: GPL-2.0

obj-m := folio_storm.o
folio_storm-y := rust/folio_storm.o

storm-bindings := rust/bindings/bindings_generated.rs
storm-helpers := rust/helpers/helpers

storm-probed := rust/helpers/storm_probed.h

targets += $(storm-bindings) $(storm-helpers).bc $(storm-probed)
clean-files += $(storm-bindings) $(storm-helpers).bc $(storm-probed) rust/*.bc
ccflags-y := -I$(obj)/rust/helpers

# Only Rust calls the helpers, and bindgen reads their definitions, so they have no prototypes.
ccflags-remove-y := -Wmissing-prototypes -Wmissing-declarations

# bindgen needs the kernel's C flags, or layouts differ silently. libclang lacks some of GCC's, so
# with GCC only the flags that affect types are kept. rust/bindings/mod.rs checks the layouts.
ifdef CONFIG_CC_IS_CLANG
storm-bindgen-flags = $(filter-out $(CC_FLAGS_LTO),$(c_flags))
else
storm-bindgen-flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -I% -std=% -fms-extensions -funsigned-char -fshort-wchar -m64, \
		$(_c_flags) $(modkern_cflags)) \
	$(if $(CROSS_COMPILE),--target=$(notdir $(CROSS_COMPILE:%-=%)))
endif

quiet_cmd_storm_bindgen = BINDGEN $@
      cmd_storm_bindgen = mkdir -p $(dir $@); \
	$(BINDGEN) $< --rust-target 1.85 --use-core --ctypes-prefix kernel::ffi --no-debug '.*' \
		--allowlist-item '(storm|STORM)_.*' --no-recursive-allowlist -o $@ \
		-- $(storm-bindgen-flags) -w -fno-builtin -D__BINDGEN__

quiet_cmd_storm_probe = PROBE   $@
      cmd_storm_probe = mkdir -p $(dir $@); $(CONFIG_SHELL) $< $(CC) $(c_flags) > $@

$(addprefix $(obj)/,$(storm-bindings) $(storm-helpers).bc $(storm-probed)): private part-of-module := y

$(obj)/$(storm-probed): $(src)/rust/helpers/probe.sh $(src)/rust/helpers/fallbacks.h FORCE
	$(call if_changed_dep,storm_probe)

$(addprefix $(obj)/,$(storm-bindings) $(storm-helpers).bc $(storm-helpers).o): $(obj)/$(storm-probed)

$(obj)/$(storm-bindings): $(src)/rust/bindings/bindings_helper.h FORCE
	$(call if_changed_dep,storm_bindgen)

export FOLIO_STORM_BINDINGS := $(abspath $(obj)/$(storm-bindings))
$(obj)/rust/folio_storm.o: $(obj)/$(storm-bindings)

# A call costs a third of a get/put pair, so link the C side into the Rust side as bitcode, the way
# CONFIG_RUST_INLINE_HELPERS does. That needs clang and rustc to share an LLVM version.
FOLIO_STORM_INLINE ?= $(CONFIG_RUSTC_CLANG_LLVM_COMPATIBLE)

ifeq ($(FOLIO_STORM_INLINE),y)

ccflags-y += -DSTORM_INLINE
storm-bitcode := $(obj)/$(storm-helpers).bc

ifdef CONFIG_RUST_INLINE_HELPERS
storm-bitcode += $(objtree)/rust/helpers/helpers_module.bc
else ifneq ($(wildcard $(srctree)/rust/helpers/atomic.c),)
ccflags-y += -DSTORM_INLINE_ATOMICS -iquote $(srctree)
endif

quiet_cmd_storm_bitcode = HELPER  $@
      cmd_storm_bitcode = mkdir -p $(dir $@); $(CC) $(c_flags) -g0 -emit-llvm -c $< -o $@

$(obj)/$(storm-helpers).bc: $(src)/$(storm-helpers).c FORCE
	$(call if_changed_dep,storm_bitcode)

# The -mllvm options make clang emit the traps that rustc would emit. objtool needs them.
$(obj)/rust/folio_storm.o: private cmd_rustc_o_rs = \
	$(rust_common_cmd) --emit=llvm-bc=$(@:.o=.bc) $<; \
	$(LLVM_LINK) --internalize --suppress-warnings $(@:.o=.bc) $(storm-bitcode) -o $(@:.o=.m.bc); \
	$(CC) $(CLANG_FLAGS) $(filter-out $(CC_FLAGS_LTO),$(KBUILD_CFLAGS)) \
		-mllvm -trap-unreachable -mllvm -no-trap-after-noreturn \
		-Wno-override-module -Qunused-arguments \
		-c $(@:.o=.m.bc) -o $@ $(cmd_objtool)

$(obj)/rust/folio_storm.o: $(storm-bitcode)

else

folio_storm-y += $(storm-helpers).o

# User-Mode Linux compiles Rust as PIE, whose GOT relocations its own module loader refuses.
rustflags-$(CONFIG_UML) += -Crelocation-model=static -Ccode-model=large

endif

$(obj)/rust/folio_storm.o: private cmd_rustc_o_rs += ; \
	$(CONFIG_SHELL) $(src)/rust/helpers/shorten.sh $(NM) $(OBJCOPY) $@
