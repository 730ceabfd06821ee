/* SPDX-License-Identifier: GPL-2.0 */
/* x86 reaches per-CPU variables by assembly and a segment register. Here they are plain memory. */
#ifndef _STORM_ASM_PERCPU_H
#define _STORM_ASM_PERCPU_H

#include_next <asm/percpu.h>
#include <storm.h>

#undef __my_cpu_offset
#undef arch_raw_cpu_ptr
#undef this_cpu_read_const
#undef this_cpu_read_stable

#define __my_cpu_offset			per_cpu_offset(storm_cpu())
#define arch_raw_cpu_ptr(ptr)		SHIFT_PERCPU_PTR(ptr, __my_cpu_offset)
#define this_cpu_read_const(pcp)	raw_cpu_read(pcp)
#define this_cpu_read_stable(pcp)	raw_cpu_read(pcp)

#undef raw_cpu_read
#undef raw_cpu_write
#undef raw_cpu_add
#undef raw_cpu_and
#undef raw_cpu_or
#undef raw_cpu_add_return
#undef this_cpu_read
#undef this_cpu_write
#undef this_cpu_add
#undef this_cpu_and
#undef this_cpu_or
#undef this_cpu_add_return

#define raw_cpu_read(pcp)		(*raw_cpu_ptr(&(pcp)))
#define raw_cpu_write(pcp, val)		((void)(*raw_cpu_ptr(&(pcp)) = (val)))
#define raw_cpu_add(pcp, val)		((void)(*raw_cpu_ptr(&(pcp)) += (val)))
#define raw_cpu_and(pcp, val)		((void)(*raw_cpu_ptr(&(pcp)) &= (val)))
#define raw_cpu_or(pcp, val)		((void)(*raw_cpu_ptr(&(pcp)) |= (val)))
#define raw_cpu_add_return(pcp, val)	(*raw_cpu_ptr(&(pcp)) += (val))

#define this_cpu_read(pcp)		raw_cpu_read(pcp)
#define this_cpu_write(pcp, val)	raw_cpu_write(pcp, val)
#define this_cpu_add(pcp, val)		raw_cpu_add(pcp, val)
#define this_cpu_and(pcp, val)		raw_cpu_and(pcp, val)
#define this_cpu_or(pcp, val)		raw_cpu_or(pcp, val)
#define this_cpu_add_return(pcp, val)	raw_cpu_add_return(pcp, val)

#endif /* _STORM_ASM_PERCPU_H */
