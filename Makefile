# SPDX-License-Identifier: GPL-2.0

KDIR ?= /lib/modules/$(shell uname -r)/build
PYTHON ?= python3
# More words for `make run`, or for pytest in `make test`.
ARGS ?=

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

# It takes hours, so a failure in the first half does not keep the second from running.
test-all:
	@$(tool) pytest --slow $(ARGS); first=$$?; \
	$(tool) pytest --kernel debug tests/guest $(ARGS) && exit $$first

lint:
	@$(tool) pytest tests/host/test_lint.py tests/host/test_layout.py $(ARGS)

docs:
	@$(tool) sphinx -W --keep-going -b html Documentation Documentation/output

help:
	@echo 'make [KDIR=DIR]       build folio_storm.ko for a built kernel'
	@echo 'make modules_install  install it'
	@echo 'make run              build a kernel, boot it and compare the protocols'
	@echo 'make test             run the tests and the linters'
	@echo 'make test-all         also the slow tests, and the guest tests on the debug kernel'
	@echo 'make lint             run the linters'
	@echo 'make docs             build the manual in Documentation/output'
	@echo 'make clean            remove what plain make and make docs built'
