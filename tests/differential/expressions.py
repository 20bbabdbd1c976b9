"""Random expressions. They stay trees until they are sent, so that they can be shrunk.

In a form, a capital in braces stands for an expression: a Long, Double, Number, String, Boolean, Time,
Array of strings or array of Integers. `{a;b}` stands for one of those texts.
"""

import re

from . import data, times
from .dice import Dice, Json, Scope


def any_of(texts: list[str]) -> str:
    return "{" + ";".join(f"'{text}'" for text in texts) + "}"


ZONE, PERIOD, PATTERN = any_of(times.ZONES), any_of(times.PERIODS), any_of(times.PATTERNS)
UNIT = any_of(["EPOCH", "SECOND", "MINUTE", "HOUR", "DAY", "DOW", "DOY", "WEEK", "MONTH", "QUARTER", "YEAR"])
REGEX = any_of(["a", "^a.", "[0-9]+", "(.)(.)", "e$", ""])

FORMS = {
    "L": f"""
        ({{L}} {{+;-;*}} {{L}})
        ({{L}} {{/;%}} {{2;3;-7}})
        (-{{L}})
        {{abs;bitwiseComplement;round}}({{L}})
        {{max;min;greatest;least;nvl;coalesce;safe_divide;bitwiseAnd;bitwiseOr;bitwiseXor}}({{L}}, {{L}})
        {{bitwiseShiftLeft;bitwiseShiftRight;div}}({{L}}, {{1;3}})
        round({{L}}, -1)
        cast({{D}}, 'LONG')
        cast({{S}}, 'LONG')
        if({{B}}, {{L}}, {{L}})
        case_simple({{S}}, 'a', {{L}}, {{S}}, 2{{;, 3}})
        strlen({{S}})
        strpos({{S}}, {{S}}{{;, 1}})
        parse_long({{S}}{{;, 16}})
        timestamp_extract({{T}}, {UNIT}{{;, 'Europe/Berlin'}})
        array_length({{A}})
        {{array_offset_of;array_ordinal_of}}({{A}}, {{S}})
        {{array_offset;array_ordinal}}({{I}}, {{0;1;2}})
        fold((x, sum) -> sum + strlen(x), {{A}}, 0)
        fold((x, sum) -> sum + x, {{I}}, {{L}})
        {{B}}""",
    "D": """
        ({D} {+;-;*;/;%} {N})
        ({N} {+;-;*} {D})
        ({D} ^ {2;0.5})
        (-{D})
        {abs;ceil;floor;rint;round;signum;sqrt;cbrt;log;log10;log1p;sin;cos;atan;tanh;todegrees}({D})
        {ceil;floor;sqrt;signum;toradians}({L})
        round({D}, {1;2;-1})
        {max;min;greatest;least;nvl;safe_divide;hypot;atan2;copysign;remainder}({D}, {N})
        pow({N}, {2;3;-1})
        cast({L}, 'DOUBLE')
        cast({S}, 'DOUBLE')
        if({B}, {D}, {D})
        case_searched({B}, {D}, {B}, {D}{;, 0.5})""",
    "S": f"""
        concat({{S}}, {{S}})
        concat({{S}}, '-', {{N}})
        ({{S}} + {{S}})
        {{lower;upper;reverse;trim;ltrim;rtrim}}({{S}})
        {{trim;ltrim;rtrim}}({{S}}, 'ai1')
        {{left;right;repeat}}({{S}}, {{0;1;2}})
        {{lpad;rpad}}({{S}}, {{2;5}}, {{'*';'xy'}})
        substring({{S}}, {{0;1;3}}, {{-1;1;2}})
        replace({{S}}, {{'a';'1';'em'}}, {{'';'zz'}})
        regexp_extract({{S}}, {REGEX})
        regexp_extract({{S}}, '([a-z])([a-z0-9])', {{1;2}})
        regexp_replace({{S}}, {REGEX}, {{'';'<$0>'}})
        format('%s:%s', {{S}}, {{N}})
        format({{'%05d';'%x';'%,d'}}, {{L}})
        {{nvl;coalesce;greatest;least}}({{S}}, {{S}})
        cast({{N}}, 'STRING')
        if({{B}}, {{S}}, {{S}})
        case_searched({{B}}, {{S}}{{;, 'else'}})
        lookup({{S}}, '{data.LOOKUP}'{{;, 'missing'}})
        timestamp_format({{T}})
        timestamp_format({{T}}, {PATTERN}, {ZONE})
        {{human_readable_binary_byte_format;human_readable_decimal_format}}({{L}})
        array_to_string({{A}}, ',')
        array_to_string({{I}}, '/')
        {{array_offset;array_ordinal}}({{A}}, {{0;1;2}})""",
    "B": f"""
        ({{N}} {{<;<=;>;>=;==;!=}} {{N}})
        ({{S}} {{<;>=;==;!=}} {{S}})
        ({{S}} {{<;==}} {{N}})
        ({{T}} {{<;>=}} {{T}})
        ({{B}} {{&&;||}} {{B}})
        (!{{B}})
        {{isnull;notnull}}({{S}})
        {{isnull;notnull}}({{N}})
        like({{S}}, {{'a%';'%1%';'_';'%'}})
        regexp_like({{S}}, {REGEX})
        {{contains_string;icontains_string}}({{S}}, {{'a';'E';''}})
        array_contains({{A}}, {{'red';'a';['red', 'blue']}})
        array_overlap({{A}}, {{A}})
        scalar_in_array({{S}}, ['a', '1', 'item2'])
        scalar_in_array({{L}}, [1, 2, 10])
        {{any;all}}((x) -> x > 'b', {{A}})""",
    "T": f"""
        {{timestamp_floor;timestamp_ceil}}({{T}}, {PERIOD})
        {{timestamp_floor;timestamp_ceil}}({{T}}, {PERIOD}, null, {ZONE})
        timestamp_shift({{T}}, {PERIOD}, {{-2;1;13}}, {ZONE})
        timestamp_parse(day{{;, 'yyyy-MM-dd'}})
        timestamp_parse(day, 'yyyy-MM-dd', {ZONE})
        ({{T}} + 3600000)""",
    "A": """
        array({S}, {S})
        string_to_array({S}, {'[.]';'-';' '})
        {array_append;array_set_add}({A}, {S})
        array_prepend({S}, {A})
        {array_concat;array_set_add_all}({A}, {A})
        array_slice({A}, {0;1}{;, 2})
        map((x) -> {upper(x);concat(x, '!');nvl(x, '?')}, {A})
        filter((x) -> {x != 'red';strlen(x) > 1}, {A})
        cartesian_map((x, y) -> concat(x, y), {A}, ['1', '2'])""",
    "I": """
        array({L}, {L})
        array_append({I}, {L})
        map((x) -> x * 2, {I})
        map((x) -> strlen(x), {A})""",
}
SLOT = re.compile(r"\{([^{}]*)\}")


def expression(dice: Dice, scope: Scope, kind: str, depth: int | None = None) -> Json:
    depth = dice.pick(1, 1, 2, 2, 3) if depth is None else depth
    kind = dice.pick("L", "D") if kind == "N" else kind
    if depth <= 0 and kind != "B":
        return {"form": leaf(dice, scope, kind), "of": [], "kind": kind}
    parts: list[Json] = []

    def fill(slot: re.Match[str]) -> str:
        if ";" in slot[1]:
            return dice.choice(str(slot[1]).split(";"))
        parts.append(expression(dice, scope, slot[1], depth - dice.pick(1, 1, 2)))
        return "{}"

    form = SLOT.sub(fill, dice.choice(FORMS[kind].strip().splitlines()).strip())
    return {"form": form, "of": parts, "kind": kind}


def leaf(dice: Dice, scope: Scope, kind: str) -> str:
    leaves: dict[str, tuple[list[str], str]] = {
        "L": (scope.longs, f"({dice.choice(data.LONGS)})"),
        "D": (scope.doubles + scope.floats, f"({dice.choice(data.FRACTIONS)})"),
        "S": (scope.strings + scope.lists[:1] * dice.chance(0.3), f"'{data.text_for(dice, '')}'"),
        "T": (["__time"] * scope.has_time, str(times.millis(dice))),
        "A": (scope.lists, "['a', 'red']"),
        "I": ([], "[1, 2, 3]"),
    }
    columns, constant = leaves[kind]
    return dice.choice(columns) if columns and dice.chance(0.8) else constant


def is_expression(node: Json) -> bool:
    return isinstance(node, dict) and "form" in node


def spell(tree: Json) -> str:
    return str(tree["form"]).format(*map(spell, tree["of"]))
