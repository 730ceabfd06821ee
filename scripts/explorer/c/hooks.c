// SPDX-License-Identifier: GPL-2.0
/*
 * The hooks that the instrumented C calls. Each switches to the explorer, and makes its access when
 * it is resumed.
 *
 * This file is not instrumented itself, and has none of the kernel's headers, so that its stand-ins
 * fit every tree.
 */

#include <stdbool.h>

#include "hooks.h"

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long u64;

/* src/tree/harness.rs has the same layout. */
struct storm_channel {
	u64 event;
	const void *address;
	u64 size;
	u64 value;
	u64 line;
	long fuel;
	u64 cpu;
	u64 mode;
	void (*leave)(void);
	u64 (*function)(u64 a, u64 b, u64 c, u64 d, u64 e, u64 f);
	u64 arguments[6];
} storm_channel;

void storm_hook(enum storm_event event, const void *address, u64 size, u64 value)
{
	storm_channel.event = event;
	storm_channel.address = address;
	storm_channel.size = size;
	storm_channel.value = value;
	storm_channel.leave();
}

void storm_entry(void)
{
	const u64 *a = storm_channel.arguments;

	storm_tell(STORM_RETURN, storm_channel.function(a[0], a[1], a[2], a[3], a[4], a[5]));
}

/*
 * The coverage map, with a byte for each line and each mark. The analyzer numbers them, and has the
 * same limit.
 */
u8 storm_ran[1 << 18];
const u64 storm_ran_size = sizeof(storm_ran);

void storm_mark(u64 number)
{
	if (!(storm_channel.mode & STORM_ASIDE))
		storm_ran[number] = 1;
}

#define END_OF_LINES	(~0UL)

/*
 * Returns whether a line is in a function that only passes a page on to the allocator. Such a line
 * is never blamed for a violation.
 */
static bool is_a_wrapper(u64 number)
{
	static const u64 lines[] = { STORM_WRAPPERS END_OF_LINES };

	for (const u64 *line = lines; *line != END_OF_LINES; line++) {
		if (*line == number)
			return true;
	}
	return false;
}

void storm_line(u64 number)
{
	if (--storm_channel.fuel < 0)
		storm_tell(STORM_OUT_OF_FUEL, 0);
	if (storm_channel.mode & STORM_ASIDE || is_a_wrapper(number))
		return;
	storm_channel.line = number + 1;
	if (storm_channel.mode & STORM_KEEP_LINE)
		storm_channel.mode ^= STORM_KEEP_LINE | storm_channel.line << 32;
}

void storm_keep_next_line(void)
{
	storm_channel.mode = (u32)storm_channel.mode | STORM_KEEP_LINE;
}

void storm_blame_kept_line(void)
{
	storm_channel.line = storm_channel.mode >> 32;
}

u64 storm_mode(void)
{
	return storm_channel.mode;
}

/* Sets one bit of the mode to @wanted, and returns what it was. */
static bool set_mode(enum storm_mode bit, bool wanted)
{
	bool was = storm_channel.mode & bit;

	if (was != wanted)
		storm_channel.mode ^= bit;
	return was;
}

bool storm_step_aside(void)
{
	return set_mode(STORM_ASIDE, true);
}

void storm_step_back(bool was_aside)
{
	set_mode(STORM_ASIDE, was_aside);
}

void storm_fence(enum storm_fence fence)
{
	storm_tell(STORM_FENCE, fence);
}

void storm_assertion(void)
{
	storm_tell(STORM_ASSERTION, 0);
}

int storm_asserted(int failed)
{
	storm_tell(STORM_ASSERTED, failed);
	return failed;
}

/* A warning's condition runs in every config, so the explorer need not mark its start. */
void storm_warning(void)
{
}

int storm_warned(int failed)
{
	if (failed)
		storm_tell(STORM_WARNING, true);
	return failed;
}

void storm_bug(void)
{
	for (;;)
		storm_tell(STORM_PANIC, 0);
}

void storm_assembly(const void *operand)
{
	storm_hook(STORM_ASSEMBLY, operand, 0, 0);
}

void storm_freed(const void *page, u32 order)
{
	storm_hook(STORM_FREED, page, 0, order);
}

/* ThreadSanitizer's interface, by which the compiler reports accesses. */

static enum storm_order order_of(int model)
{
	switch (model) {
	case __ATOMIC_RELAXED:
		return STORM_RELAXED;
	case __ATOMIC_CONSUME:
	case __ATOMIC_ACQUIRE:
		return STORM_ACQUIRE;
	case __ATOMIC_RELEASE:
		return STORM_RELEASE;
	default:
		return STORM_FULL;
	}
}

#define ANNOUNCE(size, name, event)						\
void __tsan_##name##size(void *p)						\
{										\
	storm_hook(event, p, size, STORM_PLAIN);				\
}										\
void __tsan_unaligned_##name##size(void *p)					\
{										\
	storm_hook(event, p, size, STORM_PLAIN);				\
}										\
void __tsan_volatile_##name##size(void *p)					\
{										\
	storm_hook(event, p, size, STORM_RELAXED);				\
}										\
void __tsan_unaligned_volatile_##name##size(void *p)				\
{										\
	storm_hook(event, p, size, STORM_RELAXED);				\
}

ANNOUNCE(1, read, STORM_READ)
ANNOUNCE(2, read, STORM_READ)
ANNOUNCE(4, read, STORM_READ)
ANNOUNCE(8, read, STORM_READ)
ANNOUNCE(16, read, STORM_READ)
ANNOUNCE(1, write, STORM_WRITE)
ANNOUNCE(2, write, STORM_WRITE)
ANNOUNCE(4, write, STORM_WRITE)
ANNOUNCE(8, write, STORM_WRITE)
ANNOUNCE(16, write, STORM_WRITE)

#define UPDATE(bits, name, event, new)						\
u64 __tsan_atomic##bits##_##name(void *p, u##bits v, int model)			\
{										\
	u##bits old;								\
										\
	storm_hook(event, p, sizeof(old), order_of(model));			\
	old = *(u##bits *)p;							\
	*(u##bits *)p = (new);							\
	return old;								\
}

#define ATOMICS(bits)								\
UPDATE(bits, store, STORM_WRITE, v)						\
UPDATE(bits, exchange, STORM_UPDATE, v)						\
UPDATE(bits, fetch_add, STORM_UPDATE, old + v)					\
UPDATE(bits, fetch_sub, STORM_UPDATE, old - v)					\
UPDATE(bits, fetch_and, STORM_UPDATE, old & v)					\
UPDATE(bits, fetch_or, STORM_UPDATE, old | v)					\
UPDATE(bits, fetch_xor, STORM_UPDATE, old ^ v)					\
u64 __tsan_atomic##bits##_load(void *p, int model)				\
{										\
	storm_hook(STORM_READ, p, sizeof(u##bits), order_of(model));		\
	return *(u##bits *)p;							\
}										\
u64 __tsan_atomic##bits##_compare_exchange_val(void *p, u##bits old,		\
					       u##bits new, int model)		\
{										\
	u##bits found;								\
										\
	storm_hook(STORM_UPDATE, p, sizeof(found),				\
		   order_of(model) | STORM_COMPARES | (u64)old << 32);		\
	found = *(u##bits *)p;							\
	if (found == old)							\
		*(u##bits *)p = new;						\
	else									\
		storm_tell(STORM_CAS_FAILED, 0);				\
	return found;								\
}

ATOMICS(8)
ATOMICS(16)
ATOMICS(32)
ATOMICS(64)

void __tsan_atomic_thread_fence(int model)
{
	static const enum storm_fence fences[] = {
		[STORM_ACQUIRE] = STORM_RMB,
		[STORM_RELEASE] = STORM_WMB,
		[STORM_FULL] = STORM_MB,
	};

	storm_fence(fences[order_of(model)]);
}

void *__tsan_memset(void *to, int byte, u64 size)
{
	storm_hook(STORM_WRITE, to, size, STORM_PLAIN);
	return __builtin_memset(to, byte, size);
}

void *__tsan_memmove(void *to, const void *from, u64 size)
{
	storm_hook(STORM_WRITE, to, size, STORM_PLAIN);
	storm_hook(STORM_READ, from, size, STORM_PLAIN);
	return __builtin_memmove(to, from, size);
}

#pragma weak __tsan_memcpy = __tsan_memmove

/* Stand-ins for the rest of the kernel. */

u32 storm_cpu(void)
{
	return storm_channel.cpu;
}

u64 storm_irq_flags(void)
{
	return storm_channel.mode & STORM_MASKED ? 0 : STORM_IRQS_ENABLED;
}

u64 storm_set_irq_flags(u64 flags)
{
	return set_mode(STORM_MASKED, !(flags & STORM_IRQS_ENABLED)) ? 0 : STORM_IRQS_ENABLED;
}

/* Any actor may run at any access, so there is nothing to yield to. */
u64 storm_sleep(void)
{
	if (storm_channel.mode & (STORM_MASKED | STORM_SOFTIRQ | STORM_HARDIRQ))
		storm_found(STORM_MISUSE,
			    "the code may sleep in an interrupt or with interrupts disabled");
	return 0;
}

#pragma weak __cond_resched = storm_sleep
#pragma weak schedule = storm_sleep
#pragma weak yield = storm_sleep
#pragma weak msleep = storm_sleep

#pragma weak panic = storm_bug

/* One stand-in serves for spinlocks and mutexes: a lock is free when its first word is zero. */
bool _raw_spin_trylock(u32 *lock)
{
	return !__tsan_atomic32_compare_exchange_val(lock, 0, 1, __ATOMIC_ACQUIRE);
}

u64 _raw_spin_lock(u32 *lock)
{
	while (!_raw_spin_trylock(lock))
		;
	return 0;
}

void _raw_spin_unlock(u32 *lock)
{
	__tsan_atomic32_store(lock, 0, __ATOMIC_RELEASE);
}

u64 _raw_spin_lock_irqsave(u32 *lock)
{
	u64 flags = storm_set_irq_flags(0);

	_raw_spin_lock(lock);
	return flags;
}

void _raw_spin_unlock_irqrestore(u32 *lock, u64 flags)
{
	_raw_spin_unlock(lock);
	storm_set_irq_flags(flags);
}

void _raw_spin_unlock_irq(u32 *lock)
{
	_raw_spin_unlock_irqrestore(lock, STORM_IRQS_ENABLED);
}

void mutex_lock(u32 *lock)
{
	storm_sleep();
	_raw_spin_lock(lock);
}

#pragma weak _raw_spin_lock_bh = _raw_spin_lock
#pragma weak _raw_spin_lock_irq = _raw_spin_lock_irqsave
#pragma weak queued_spin_lock_slowpath = _raw_spin_lock
#pragma weak _raw_spin_unlock_bh = _raw_spin_unlock
#pragma weak mutex_unlock = _raw_spin_unlock

/* The explorer need not wait, print or preempt, and no task has a capability. */
u64 storm_nothing(void)
{
	return 0;
}

#pragma weak __tsan_atomic_signal_fence = storm_nothing
#pragma weak __rcu_read_lock = storm_nothing
#pragma weak __rcu_read_unlock = storm_nothing
#pragma weak preempt_schedule = storm_nothing
#pragma weak __udelay = storm_nothing
#pragma weak __ndelay = storm_nothing
#pragma weak __const_udelay = storm_nothing
#pragma weak _printk = storm_nothing
#pragma weak ___ratelimit = storm_nothing
#pragma weak dump_page = storm_nothing
#pragma weak dump_stack = storm_nothing
#pragma weak has_capability_noaudit = storm_nothing
