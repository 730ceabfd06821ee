// SPDX-License-Identifier: GPL-2.0
/* Stand-ins for the kernel functions that a patch needs to choose its protocol at boot. */

#include <linux/init.h>
#include <linux/jump_label.h>
#include <linux/moduleparam.h>
#include <linux/string.h>

bool static_key_initialized = true;
char boot_command_line[] = STORM_COMMAND_LINE;

bool parameq(const char *a, const char *b)
{
	return !strcmp(a, b);
}

ssize_t sized_strscpy(char *to, const char *from, size_t size)
{
	size_t length = strnlen(from, size - 1);

	memcpy(to, from, length);
	to[length] = '\0';
	return length;
}

int kstrtobool(const char *text, bool *result)
{
	*result = strchr("yYtT1eE", *text) || !strcasecmp(text, "on");
	return 0;
}

char *parse_args(const char *doing, char *args, const struct kernel_param *params, unsigned int num,
		 s16 min_level, s16 max_level, void *arg, parse_unknown_fn unknown)
{
	while (args) {
		char *value = strsep(&args, " "), *param = strsep(&value, "=");

		unknown(param, value, doing, arg);
	}
	return NULL;
}
