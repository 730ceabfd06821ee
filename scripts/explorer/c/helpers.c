// SPDX-License-Identifier: GPL-2.0
/*
 * Calls the functions that races name on a `helper` line, which STORM_HELPERS lists.
 *
 * Only the type of such a function is known. The macros below expand to a call for every supported
 * signature, and the compiler keeps the one that matches.
 */

#define HAS_TYPE(function, type)	__builtin_types_compatible_p(typeof(function), type)

#define TRY_RESULT(function, type, arguments)						\
do {											\
	if (HAS_TYPE(function, type) && how.has_result)					\
		result = (u32)((typeof(type) *)function)arguments;			\
} while (0)

#define TRY_RESULTS(function, arguments, ...)						\
do {											\
	TRY_RESULT(function, bool(__VA_ARGS__), arguments);				\
	TRY_RESULT(function, int(__VA_ARGS__), arguments);				\
	TRY_RESULT(function, unsigned int(__VA_ARGS__), arguments);			\
	TRY_RESULT(function, long(__VA_ARGS__), arguments);				\
	if (HAS_TYPE(function, void(__VA_ARGS__)) && !how.has_result) {			\
		((void (*)(__VA_ARGS__))function)arguments;				\
		result = 0;								\
	}										\
} while (0)

#define TRY_ARGUMENTS(function, first)							\
do {											\
	if (how.counted) {								\
		TRY_RESULTS(function, (page, n), first, int);				\
		TRY_RESULTS(function, (page, n), first, unsigned int);			\
		TRY_RESULTS(function, (page, n), first, long);				\
		TRY_RESULTS(function, (page, n), first, unsigned long);			\
	} else {									\
		TRY_RESULTS(function, (page), first);					\
	}										\
} while (0)

#define STORM_HELPER(function)								\
do {											\
	if (NAMED(#function)) {								\
		result = -EINVAL;							\
		TRY_ARGUMENTS(function, struct page *);					\
		TRY_ARGUMENTS(function, const struct page *);				\
		TRY_ARGUMENTS(function, struct folio *);				\
		TRY_ARGUMENTS(function, const struct folio *);				\
	}										\
} while (0)

/* Returns -ENXIO for a name that is not listed, and -EINVAL if its type does not fit @how. */
static long call_a_helper(const char *name, size_t length, void *page, int n, struct storm_how how)
{
	long result = -ENXIO;

	STORM_HELPERS;
	return result;
}
