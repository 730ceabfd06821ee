// SPDX-License-Identifier: GPL-2.0
/* Threads, CPUs and clocks. */

#include <linux/cpumask.h>
#include <linux/kthread.h>
#include <linux/module.h>
#include <linux/random.h>
#include <linux/sched.h>
#include <linux/sched/task.h>
#include <linux/signal.h>
#include <linux/timekeeping.h>
#include <linux/utsname.h>

__storm_helper struct task_struct *storm_kthread_create(int (*fn)(void *), void *data,
							unsigned int id)
{
	return kthread_create(fn, data, "folio_storm/%u", id);
}

__storm_helper int storm_kthread_stop(struct task_struct *task)
{
	return kthread_stop(task);
}

__storm_helper void storm_module_get(void)
{
	__module_get(THIS_MODULE);
}

__storm_helper void storm_module_put(void)
{
	module_put(THIS_MODULE);
}

__storm_helper int storm_module_put_and_kthread_exit(void)
{
	module_put_and_kthread_exit(0);
	return 0;
}

__storm_helper struct module *storm_this_module(void)
{
	return THIS_MODULE;
}

__storm_helper void storm_set_lowest_priority(void)
{
	set_user_nice(current, MAX_NICE);
}

__storm_helper void storm_block_ignored_signals(sigset_t *old)
{
	sigset_t set;

	siginitset(&set, SIG_KERNEL_IGNORE_MASK);
	sigprocmask(SIG_BLOCK, &set, old);
}

__storm_helper void storm_restore_signals(sigset_t *old)
{
	sigprocmask(SIG_SETMASK, old, NULL);
}

__storm_helper int storm_pin_to(unsigned int cpu)
{
	return set_cpus_allowed_ptr(current, cpumask_of(cpu));
}

__storm_helper bool storm_cpu_online(unsigned int cpu)
{
	return cpu_online(cpu);
}

__storm_helper void storm_cond_resched(void)
{
	cond_resched();
}

__storm_helper void storm_smp_rmb(void)
{
	smp_rmb();	/* Each caller says what it pairs with. */
}

__storm_helper u64 storm_now_ns(void)
{
	return ktime_get_ns();
}

/* The finest clock there is. User-Mode Linux has no get_cycles(), and its ktime is too coarse. */
__storm_helper u64 storm_ticks(void)
{
#ifdef CONFIG_X86_64
	u32 low, high;

	asm volatile("lfence; rdtsc; lfence" : "=a" (low), "=d" (high) : : "memory");
	return (u64)high << 32 | low;
#else
	return ktime_get_ns();
#endif
}

__storm_helper u32 storm_random(void)
{
	return get_random_u32();
}

__storm_helper const char *storm_uts_release(void)
{
	return init_utsname()->release;
}

__storm_helper const char *storm_uts_machine(void)
{
	return init_utsname()->machine;
}
