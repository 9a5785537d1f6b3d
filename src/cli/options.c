#include "cli/options.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <math.h>
#include <stdio.h>
#include <strings.h>
#include <unistd.h>

#include "util/numbers.h"

/* getopt_long returns OPERAND_CODE for an operand, and LONG_OPTION_CODE + i for declared name i. */
constexpr int OPERAND_CODE = 1;
constexpr int LONG_OPTION_CODE = 256;
constexpr int HELP_COLUMN = 26;

/* The option tables in the form that getopt_long requires. */
typedef struct {
    VEC(struct option) long_options;
    ByteBuffer short_options;
} GetoptTables;

/* Removes and returns the first item of `*list`. Returns an empty view at the end of the list. */
static StringView pop_item(const char **list, const char *separators)
{
    *list += strspn(*list, separators);
    const StringView item = {*list, strcspn(*list, separators)};
    *list += item.length;
    return item;
}

double parse_scaled_number(StringView text, double base)
{
    static const char suffixes[] = "KMGT";
    const size_t digit_count = strspn(text.start, "0123456789.");
    char *end;
    const double value = strtod(text.start, &end);
    if (digit_count == 0 || end != text.start + digit_count)
        return NAN;
    if (digit_count == text.length)
        return value;
    const char *suffix = strchr(suffixes, toupper((unsigned char)*end));
    const size_t unit_length = text.length - digit_count - 1;
    if (suffix == nullptr || strncasecmp(end + 1, unit_length > 1 ? "iB" : "B", unit_length) != 0)
        return NAN;
    return value * pow(base, (double)(suffix - suffixes + 1));
}

bool parse_flag(const Option *, void *field, Error *)
{
    *(bool *)field = true;
    return true;
}

static bool is_yes_or_no(const char *text)
{
    return strcmp(text, "yes") == 0 || strcmp(text, "y") == 0 || strcmp(text, "no") == 0
           || strcmp(text, "n") == 0;
}

bool parse_yes_no(const Option *option, void *field, Error *error)
{
    const char *value = option->value != nullptr ? option->value : "yes";
    *(bool *)field = value[0] == 'y';
    return is_yes_or_no(value)
           || fail(error, "%s expects yes or no, not '%s'", option->name, value);
}

bool parse_string(const Option *option, void *field, Error *)
{
    *(const char **)field = option->value;
    return true;
}

bool parse_output_path(const Option *option, void *field, Error *error)
{
    return parse_string(option, field, error);
}

bool parse_count(const Option *option, void *field, Error *error)
{
    const OptionSpec *spec = option->spec;
    const double value = parse_scaled_number(make_view(option->value), 1000);
    if (!(value >= spec->min && value <= spec->max) || fabs(value - round(value)) > 1e-6)
        return fail(error, "%s expects an integer from %s to %s, not '%s'", option->name,
                    format_count(spec->min).text, format_count(spec->max).text, option->value);
    *(uint32_t *)field = (uint32_t)round(value);
    return true;
}

bool parse_size(const Option *option, void *field, Error *error)
{
    const double value = parse_scaled_number(make_view(option->value), 1024);
    if (!(value < (double)INT64_MAX))
        return fail(error, "%s expects a size such as 500M or 16G, not '%s'", option->name,
                    option->value);
    *(uint64_t *)field = (uint64_t)value;
    return true;
}

bool parse_seed(const Option *option, void *field, Error *error)
{
    char *end;
    errno = 0;
    *(uint64_t *)field = strtoull(option->value, &end, 10);
    return (isdigit((unsigned char)option->value[0]) && *end == '\0' && errno == 0)
           || fail(error, "%s expects an integer from 0 to 2^64 - 1, not '%s'", option->name,
                   option->value);
}

bool parse_fraction(const Option *option, void *field, Error *error)
{
    char *end;
    const double value = strtod(option->value, &end);
    *(double *)field = value;
    return (end != option->value && *end == '\0' && value >= 0 && value <= 1)
           || fail(error, "%s expects a fraction from 0 to 1, such as 0.05, not '%s'", option->name,
                   option->value);
}

bool parse_choice(const Option *option, void *field, Error *error)
{
    const char *choices = option->spec->value + strspn(option->spec->value, "[=");
    const char *remaining = choices;
    uint32_t value = option->spec->min;
    for (StringView choice; (choice = pop_item(&remaining, "|]")).length > 0; value++) {
        if (option->value == nullptr || are_views_equal(choice, make_view(option->value))) {
            memcpy(field, &value, sizeof value);
            return true;
        }
    }
    return fail(error, "%s expects one of %.*s, not '%s'", option->name, (int)strcspn(choices, "]"),
                choices, option->value);
}

static const Option *find_declared_option(const Arguments *arguments, const char *name)
{
    for (size_t i = 0; i < arguments->declared.count; i++) {
        if (strcmp(arguments->declared.items[i].name, name) == 0)
            return &arguments->declared.items[i];
    }
    return nullptr;
}

static void declare_names(Arguments *arguments, const OptionSpec *spec, size_t group_index)
{
    const char *names = spec->names;
    for (StringView name; (name = pop_item(&names, ", ")).length > 0;) {
        Option option = {.spec = spec, .group_index = group_index};
        (void)snprintf(option.name, sizeof option.name, "%.*s", (int)name.length, name.start);
        if (find_declared_option(arguments, option.name) == nullptr)
            vec_push(&arguments->declared, option);
    }
}

static int get_argument_mode(const OptionSpec *spec)
{
    if (spec->value == nullptr)
        return no_argument;
    return spec->value[0] == '[' ? optional_argument : required_argument;
}

static void build_getopt_tables(const CommandSyntax *syntax, Arguments *arguments,
                                GetoptTables *tables)
{
    for (size_t group = 0; group < MAX_OPTION_GROUPS; group++) {
        const OptionSpec *spec = syntax->groups[group].specs;
        for (; spec != nullptr && spec->names != nullptr; spec++)
            declare_names(arguments, spec, group);
    }
    /* "-" returns operands in order, and ":" distinguishes a missing value from an unknown name. */
    append_format(&tables->short_options, "-:");
    for (size_t i = 0; i < arguments->declared.count; i++) {
        const char *name = arguments->declared.items[i].name;
        const int mode = get_argument_mode(arguments->declared.items[i].spec);
        const struct option long_option = {name + 2, mode, nullptr, LONG_OPTION_CODE + (int)i};
        if (name[1] == '-')
            vec_push(&tables->long_options, long_option);
        else
            append_format(&tables->short_options, mode == no_argument ? "%c" : "%c:", name[1]);
    }
    vec_push(&tables->long_options, (struct option){});
}

/* Converts the result `code` of getopt_long for the command-line word `word` to an Option. */
static bool identify_option(const Arguments *arguments, int code, const char *word, Option *option,
                            Error *error)
{
    const bool is_invalid = code == '?' || code == ':';
    const char short_name[] = {'-', (char)(is_invalid ? optopt : code), '\0'};
    if (is_invalid)
        return fail(error, code == ':' ? "%s requires a value" : "unknown or ambiguous option %s",
                    word[1] == '-' ? word : short_name);
    *option = code >= LONG_OPTION_CODE ? arguments->declared.items[code - LONG_OPTION_CODE]
                                       : *find_declared_option(arguments, short_name);
    option->value = optarg;
    return true;
}

/* True if `word` is the detached value of `option`. "y" and "n" are operands if such files exist.
 */
static bool is_detached_yes_no(const Option *option, const char *word)
{
    return get_argument_mode(option->spec) == optional_argument && option->value == nullptr
           && word != nullptr && is_yes_or_no(word) && (word[1] != '\0' || access(word, F_OK) != 0);
}

bool parse_arguments(const CommandSyntax *syntax, int argc, char **argv, Arguments *arguments,
                     Error *error)
{
    GetoptTables tables = {};
    *arguments = (Arguments){.argv = argv};
    build_getopt_tables(syntax, arguments, &tables);
    Error discarded_error;
    Error *next_error = error;
    for (;;) {
        const char *word = argv[MAX(optind, 1)];
        const int code =
            getopt_long(argc, argv, tables.short_options.items, tables.long_options.items, nullptr);
        Option option;
        if (code == -1)
            break;
        if (code == OPERAND_CODE) {
            vec_push(&arguments->operands, optarg);
        } else if (identify_option(arguments, code, word, &option, next_error)) {
            if (syntax->accepts_detached_yes_no && is_detached_yes_no(&option, argv[optind]))
                option.value = argv[optind++];
            vec_push(&arguments->options, option);
            char *target = syntax->groups[option.group_index].target;
            if (option.spec->parse != nullptr
                && !option.spec->parse(&option, target + option.spec->offset, next_error))
                next_error = &discarded_error;
        } else {
            next_error = &discarded_error;
        }
    }
    for (; optind < argc; optind++)
        vec_push(&arguments->operands, argv[optind]);
    vecs_free(&tables.long_options, &tables.short_options);
    return next_error == error;
}

const Option *find_option(const Arguments *arguments, const char *name)
{
    const Option *declared = find_declared_option(arguments, name);
    for (size_t i = arguments->options.count; declared != nullptr && i-- > 0;) {
        if (arguments->options.items[i].spec == declared->spec)
            return &arguments->options.items[i];
    }
    return nullptr;
}

static void format_option_help(const OptionSpec *spec, ByteBuffer *text)
{
    const size_t start = text->count;
    append_format(text, "%*s%s", spec->names[1] == '-' ? 6 : 2, "", spec->names);
    if (spec->value != nullptr)
        append_format(text, spec->value[0] == '[' ? "%s" : " %s", spec->value);
    const int padding = HELP_COLUMN - (int)(text->count - start);
    if (padding < 2)
        append_format(text, "\n");
    append_format(text, "%*s%s\n", padding < 2 ? HELP_COLUMN : padding, "", spec->help);
}

/* True if a group before `group_index` has a row with the names of `spec`. */
static bool is_overridden(const CommandSyntax *syntax, size_t group_index, const OptionSpec *spec)
{
    for (size_t i = 0; i < group_index; i++) {
        const OptionSpec *other = syntax->groups[i].specs;
        for (; other != nullptr && other->names != nullptr; other++) {
            if (strcmp(other->names, spec->names) == 0)
                return true;
        }
    }
    return false;
}

void format_help(const CommandSyntax *syntax, ByteBuffer *text)
{
    append_format(text, "%s", syntax->usage);
    for (size_t i = 0; i < MAX_OPTION_GROUPS; i++) {
        const OptionGroup *group = &syntax->groups[i];
        if (group->heading == nullptr)
            continue;
        if (group->heading[0] != '\0')
            append_format(text, "\n%s:\n", group->heading);
        for (const OptionSpec *spec = group->specs; spec->names != nullptr; spec++) {
            if (spec->help != nullptr && !is_overridden(syntax, i, spec))
                format_option_help(spec, text);
        }
    }
    if (syntax->epilog != nullptr)
        append_format(text, "\n%s", syntax->epilog);
}
