/* Table-driven command-line parsing. The same tables generate the text of --help. */
#pragma once

#include "util/text.h"

constexpr size_t MAX_OPTION_GROUPS = 10;

typedef struct OptionSpec OptionSpec;

/* One occurrence of an option on the command line. */
typedef struct {
    const OptionSpec *spec; /* nullptr if the option is unknown */
    size_t group_index;
    char name[32];     /* "-t" or "--threads" */
    const char *value; /* nullptr if absent */
} Option;

/* Validates `option->value` and stores it in `field`. */
typedef bool OptionParser(const Option *option, void *field, Error *error);

/* A row of an option table. A table ends with a zeroed row. */
struct OptionSpec {
    const char *names;   /* "-t, --threads" */
    const char *value;   /* "N", "unit|affine", "[=yes|no]" if optional, or nullptr for a flag */
    OptionParser *parse; /* nullptr if the command only queries the option with find_option */
    size_t offset;       /* of the field in OptionGroup.target */
    const char *help;    /* nullptr omits the row from --help */
    uint32_t min, max;   /* see parse_count and parse_choice */
};

typedef struct {
    const char *heading; /* nullptr omits the group from --help; "" continues the previous group */
    const OptionSpec *specs;
    void *target;
} OptionGroup;

/* If two groups declare the same name, the first applies. Unused groups are zeroed. */
typedef struct {
    const char *name;
    const char *usage, *epilog; /* printed before and after the options */
    OptionGroup groups[MAX_OPTION_GROUPS];
    bool accepts_detached_yes_no; /* "--dual yes" means "--dual=yes", as in minimap2 */
} CommandSyntax;

typedef struct {
    char **argv;
    VEC(Option) declared; /* one entry for each name that the syntax accepts */
    VEC(const char *) operands;
    VEC(Option) options; /* in command-line order */
} Arguments;

/* Fills `arguments` and the groups' targets. On failure, `error` describes the first invalid
 * option, and `arguments` is still complete. The caller frees its vectors. */
[[nodiscard]] bool parse_arguments(const CommandSyntax *syntax, int argc, char **argv,
                                   Arguments *arguments, Error *error);

/* Returns the last occurrence of the option `name` or of an alias in its table row, or nullptr. */
[[nodiscard]] const Option *find_option(const Arguments *arguments, const char *name);

[[nodiscard]] static inline bool has_option(const Arguments *arguments, const char *name)
{
    return find_option(arguments, name) != nullptr;
}

void format_help(const CommandSyntax *syntax, ByteBuffer *text);

OptionParser parse_flag;        /* bool: sets it */
OptionParser parse_yes_no;      /* bool: an absent value means yes */
OptionParser parse_string;      /* const char * */
OptionParser parse_output_path; /* const char *: also marks the option as naming an output */
OptionParser parse_count;       /* uint32_t in [min, max]; K, M and G are powers of 1,000 */
OptionParser parse_size;        /* uint64_t; K, M, G and T are powers of 1,024 */
OptionParser parse_seed;        /* uint64_t */
OptionParser parse_fraction;    /* double in [0, 1] */
/* enum: `min` plus the value's index in OptionSpec.value. An absent value has index 0. */
OptionParser parse_choice;

/* Parses a decimal number with an optional suffix K, M, G or T, which multiplies it by a power of
 * `base`. Returns NAN if `text` has another form. */
[[nodiscard]] double parse_scaled_number(StringView text, double base);
