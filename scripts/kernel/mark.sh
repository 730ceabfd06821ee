#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# mark.sh ANALYZER REQUEST OBJECT CC FLAGS... SOURCE
#
# Compiles one file of a kernel, with marks in the functions that REQUEST names.
set -eu

analyzer=$1 request=$2 object=$3
shift 3

# Kbuild also runs the compiler to ask it about its options.
case " $* " in
*" -o $object "*) ;;
*) exec "$@" ;;
esac

# The same options as for the analyzer's IR, so that the two have the same branches.
"$@" -emit-llvm -Xclang -disable-llvm-passes -Xclang -disable-lifetime-markers -o "$object.bc"
"$analyzer" <"$request" >"$object.entries"

# Drop the source, which is the last word.
left=$#
for word; do
	shift
	left=$((left - 1))
	[ $left -eq 0 ] || set -- "$@" "$word"
done
"$@" -w -Qunused-arguments "$object.bc"
rm "$object.bc"
