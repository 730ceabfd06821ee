#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# shorten.sh NM OBJCOPY OBJECT
#
# Truncates the names of an object's local symbols that do not fit in KSYM_NAME_LEN, which is 512.
# Rust's generic functions can have such names, and the kernel overruns a buffer when it prints one
# in a backtrace.
set -eu

"$1" --defined-only "$3" >"$3.symbols"
awk 'length($3) >= 512 && $2 ~ /[a-z]/ { print $3, substr($3, 1, 480) "." NR }' \
	"$3.symbols" >"$3.renames"
if [ -s "$3.renames" ]; then
	"$2" --redefine-syms="$3.renames" "$3"
fi
rm "$3.symbols" "$3.renames"
