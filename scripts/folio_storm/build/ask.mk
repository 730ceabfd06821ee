# SPDX-License-Identifier: GPL-2.0
#
# Prints the objects and compiler flags that one kernel Makefile defines. makefiles.py runs it.

ARCH := x86_64
SRCARCH := x86
BITS := 64
# The top-level Makefile normally passes these directories to the top-level Kbuild.
ARCH_LIB := lib/ arch/x86/lib/

-include $(objtree)/include/config/auto.conf
-include $(srctree)/scripts/Kbuild.include
include $(makefile)

parts = $(foreach suffix,objs y m,$($(basename $1)-$(suffix)))
objects := $(foreach it,$(obj-y) $(obj-m) $(lib-y) $(lib-m),$(or $(strip $(call parts,$(it))),$(it)))

$(info storm objects=$(objects))
$(info storm flags=$(ccflags-y))
$(info storm inherited=$(subdir-ccflags-y))
$(foreach it,$(objects),$(info storm $(it)=$(CFLAGS_$(it))))

.DEFAULT_GOAL := storm
storm: ;
