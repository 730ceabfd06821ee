// SPDX-License-Identifier: GPL-2.0
/*
 * Makes the calls that take the race's page in a batch with other folios, its neighbours.
 *
 * The neighbours differ in type, order and count, and about half of them survive the call. They are
 * generated from the size of the batch and the index of the race's page, so a race line always gets
 * the same batch.
 */

#include <linux/hash.h>

/* Batch::MAX_SIZE in rust/text/race/block.rs */
#define MAX_ENTRIES		64
/* A put must leave the huge zero folio alone, so its _refcount must keep this value. */
#define ZERO_FOLIO_WORD		0x1000

static struct page zero_pages[2] __aligned(NEIGHBOUR_SIZE);
struct folio *huge_zero_folio = (struct folio *)zero_pages;

struct entry {
	/* This is NULL for a hole in the batch. */
	struct folio *folio;
	unsigned int refs;
};

struct plan {
	struct storm_how how;
	struct entry entries[MAX_ENTRIES];
	struct neighbour *neighbours;
	int used;
	u32 seed;
};

/* Returns the next pseudo-random number below @limit. */
static u32 draw(struct plan *plan, u32 limit)
{
	plan->seed = plan->seed * 1664525 + 1013904223;
	return (plan->seed >> 16) % limit;
}

static struct neighbour *add_neighbour(struct plan *plan)
{
	static const enum storm_type types[] = {
		STORM_PLAIN_PAGE, STORM_PLAIN_PAGE, STORM_LRU, STORM_LRU, STORM_LRU,
		STORM_CHARGED, STORM_HUGETLB, STORM_DEVICE,
	};
	struct neighbour *new = &plan->neighbours[plan->used++];
	enum storm_type type = types[draw(plan, ARRAY_SIZE(types))];
	unsigned int order = max(draw(plan, NEIGHBOUR_ORDER + 1), type == STORM_HUGETLB ? 1U : 0U);

	memset(new, 0, sizeof(*new));
	give_type(new->pages, &new->life, order, type, draw(plan, STORM_CGROUPS));
	new->left = draw(plan, 2) ? 0 : 1 + draw(plan, 3);
	return new;
}

/* Generates the entries. If @counted is true, an entry may stand for several references. */
static void fill(struct plan *plan, struct folio *folio, unsigned int n, bool counted)
{
	static const unsigned int amounts[] = { 1, 1, 1, 2, 3, 5, 512 };

	for (int i = 0; i < plan->how.size; i++) {
		unsigned int refs = counted ? amounts[draw(plan, ARRAY_SIZE(amounts))] : 1;
		u32 kind = draw(plan, 16);
		struct neighbour *its;

		if (i == plan->how.at) {
			plan->entries[i] = (struct entry){ folio, n };
		} else if (plan->how.holes && kind < 4) {
			plan->entries[i] = (struct entry){ NULL, refs };
		} else if (IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE) && kind == 4) {
			plan->entries[i] = (struct entry){ huge_zero_folio, refs };
		} else {
			/* A folio may be in a batch twice, side by side or far apart. */
			if (plan->used && kind > 12)
				its = &plan->neighbours[kind > 13 ? plan->used - 1 : 0];
			else
				its = add_neighbour(plan);
			its->puts += refs;
			plan->entries[i] = (struct entry){ (struct folio *)its->pages, refs };
		}
	}
	for (struct neighbour *it = plan->neighbours; it < plan->neighbours + plan->used; it++)
		set_page_count(it->pages, it->puts + it->left);
}

static void judge_neighbours(struct plan *plan)
{
	storm_blame_kept_line();
	for (struct neighbour *it = plan->neighbours; it < plan->neighbours + plan->used; it++) {
		int count = page_ref_count(it->pages);

		if (it->life.frees)
			continue;
		if (count > it->left)
			storm_found(STORM_LEAK,
				    "too few references were put on another folio of the batch");
		else if (count < it->left)
			storm_found(STORM_LOST_REFERENCE,
				    "too many references were put on another folio of the batch");
		else if (!it->left)
			storm_found(STORM_LEAK,
				    "another folio of the batch was not freed at its last put");
	}
	if (zero_pages->_refcount.counter != ZERO_FOLIO_WORD)
		storm_found(STORM_LOST_REFERENCE,
			    "the huge zero folio was put, though its users hold no reference");
}

static void put_folio_batch(struct plan *plan, bool counted)
{
	unsigned int refs[MAX_ENTRIES];
	struct folio_batch batch;

	memset(&batch, 0, sizeof(batch));
	memset(refs, 0, sizeof(refs));
	for (; batch.nr < plan->how.size; batch.nr++) {
		batch.folios[batch.nr] = plan->entries[batch.nr].folio;
		refs[batch.nr] = plan->entries[batch.nr].refs;
	}
	storm_step_back(false);
	if (counted)
		folios_put_refs(&batch, refs);
	else
		folios_put(&batch);
	storm_step_aside();
	judge_neighbours(plan);
	if (batch.nr || batch.i)
		storm_found(STORM_MISUSE,
			    "the batch is not empty after the call, but callers expect it to be");
}

static void put_encoded_pages(struct plan *plan)
{
	struct encoded_page *encoded[2 * MAX_ENTRIES];
	int nr = 0;

	memset(encoded, 0, sizeof(encoded));
	for (struct entry *it = plan->entries; it < plan->entries + plan->how.size; it++) {
		unsigned long flags = draw(plan, 4) ? 0 : ENCODED_PAGE_BIT_DELAY_RMAP;
		struct page *page = draw(plan, 2) ? any_page(it->folio) : &it->folio->page;

		nr += encode_refs(encoded + nr, page, flags, it->refs);
	}
	storm_step_back(false);
#ifdef HAVE_release_pages
	release_pages(encoded, nr);
#else
	for (struct entry *it = plan->entries; it < plan->entries + plan->how.size; it++)
		folio_put_refs(it->folio, it->refs);
#endif
	storm_step_aside();
	judge_neighbours(plan);
}

/*
 * Checks set_pages_refcounted() on a range of @nr pages. The race's page is not contiguous with
 * that range, so it gets a call of its own.
 */
static void count_a_range(struct page *page, struct page *range, int nr)
{
	memset(range, 0, (nr + 1) * sizeof(*range));
	for (int i = 0; i <= nr; i++) {
		set_page_count(range + i, 1);
		if (!page_ref_freeze(range + i, 1))
			storm_found(STORM_MISUSE,
				    "a freeze failed on a page that has one reference");
	}
	storm_step_back(false);
	set_pages_refcounted(range, nr);
	set_pages_refcounted(page, 1);
	storm_step_aside();
	storm_blame_kept_line();
	for (int i = 0; i < nr; i++) {
		if (page_ref_count(range + i) != 1)
			storm_found(STORM_LOST_REFERENCE,
				    "a page of the range did not get a count of 1");
	}
	if (page_ref_count(range + nr))
		storm_found(STORM_LEAK, "the page after the range got a count");
}

static noinline long call_with_a_batch(const char *name, size_t length, struct folio *folio, int n,
				       struct storm_how how)
{
	void *room = __builtin_alloca((how.size + 1) * NEIGHBOUR_SIZE);
	struct plan plan;

	storm_step_aside();
	storm_keep_next_line();
	memset(room, 0, (how.size + 1) * NEIGHBOUR_SIZE);
	memset(&plan, 0, sizeof(plan));
	plan.how = how;
	plan.neighbours = PTR_ALIGN(room, NEIGHBOUR_SIZE);
	plan.seed = hash_32(how.size * MAX_ENTRIES + how.at, 32);

	if (NAMED("set_pages_refcounted")) {
		count_a_range(&folio->page, plan.neighbours->pages, how.size);
	} else if (NAMED("release_pages")) {
		fill(&plan, folio, n, true);
		put_encoded_pages(&plan);
	} else {
		fill(&plan, folio, n, NAMED("folios_put_refs"));
		put_folio_batch(&plan, NAMED("folios_put_refs"));
	}
	storm_step_back(false);
	return 0;
}
