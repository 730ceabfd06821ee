# SPDX-License-Identifier: GPL-2.0

KDIR ?= /lib/modules/$(shell uname -r)/build
PYTHON ?= python3
# Further arguments for `make run`, for pytest in `make test`, or for `make test-all`.
ARGS ?=
# The parts that `make test-all` runs. By default it runs all that have not yet passed.
PARTS ?=

# Build the module for the architecture and with the compiler that the kernel was built with.
configured = $(shell grep -qsx 'CONFIG_$(1)=y' '$(KDIR)/include/config/auto.conf' && echo y)
kbuild = $(MAKE) -C '$(KDIR)' M='$(CURDIR)' \
	$(if $(ARCH),,$(if $(call configured,UML),ARCH=um)) \
	$(foreach tool,RUSTC BINDGEN,$(if $($(tool)),$(tool)='$($(tool))')) \
	$(if $(LLVM),,$(if $(call configured,CC_IS_CLANG),LLVM=1))

# Runs a Python tool from the host command's virtual environment, after installing it there.
tool = PYTHONPATH=scripts $(PYTHON) -m folio_storm.setup.venv

.PHONY: modules modules_install clean check-kernel run test test-all lint docs help

modules: check-kernel
	+$(kbuild) modules

modules_install:
	+$(kbuild) modules_install

clean:
	+$(if $(wildcard $(KDIR)/Makefile),$(kbuild) clean)
	rm -rf Documentation/output

check-kernel:
	$(if $(word 2,$(CURDIR)),$(error Kbuild cannot take the space in '$(CURDIR)': \
		move the checkout, or use 'scripts/folio-storm kernel --module'))
	@sh scripts/kernel/check-kernel.sh '$(KDIR)'

run:
	@$(PYTHON) scripts/folio-storm run $(ARGS)

test:
	@$(tool) pytest $(ARGS)

test-all:
	@$(PYTHON) tests/run_parts.py $(PARTS) $(ARGS)

lint:
	@$(tool) pytest tests/host/test_lint.py tests/host/test_layout.py $(ARGS)

docs:
	@$(tool) sphinx -W --keep-going -b html Documentation Documentation/output

help:
	@echo 'make [KDIR=DIR]       build folio_storm.ko for a built kernel'
	@echo 'make modules_install  install it'
	@echo 'make run              build a kernel, boot it and compare the protocols'
	@echo 'make test             run the tests and the linters'
	@echo 'make test-all         run every test, in parts; it carries on where it stopped'
	@echo '  PARTS="NAME..."     run only these parts; ARGS=--list lists them'
	@echo 'make lint             run the linters'
	@echo 'make docs             build the manual in Documentation/output'
	@echo 'make clean            remove what plain make and make docs built'
