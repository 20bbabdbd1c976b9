//! Syntax, types, operators and nulls.

use crate::check;

#[test]
fn reads_literals_and_names() {
    check(
        r#"
        -9223372036854775808 => -9223372036854775808
        1. => 1.0
        15e-1 => 1.5
        -Infinity => -Infinity
        'a\'\"\\\u00e9\ud83d\ude42' => 'a'"\é🙂'
        "two words" + "n" => 14
        "null" => null
        absent_$1 => null
        [1, -2.5, null] => [1.0, -2.5, null]
        <STRING>[1] => ['1']
        ARRAY<LONG>[] => []
        UPPER(s) => 'HELLO'
    "#,
    );
}

#[test]
fn operators_bind_as_in_druid() {
    check(
        "
        1 + n * 2 => 15
        (1 + n) * 2 => 16
        n - 2 - 1 => 4
        n-1 => 6
        2 ^ 3 ^ 2 => 512
        -n ^ 2 => 49
        - -n => 7
        !zero + 1 => 2
        1 + 1 == 2 => 1
        n || zero && zero => 0
        n < 8 < 2 => 1
    ",
    );
}

#[test]
fn arithmetic_follows_the_types_of_its_values() {
    check(
        "
        n / 2 => 3
        -n / 2 => -3
        -n % 4 => -3
        n / 2.0 => 3.5
        d % 2 => 0.5
        d / zero => Infinity
        9223372036854775807 + n => -9223372036854775802
        -9223372036854775808 / -1 => -9223372036854775808
        digits + 1 => 13.0
        digits + digits => '1212'
        s * 2 => null
        n / zero => failed: the operator /: a long is divided by zero
        n % zero => failed: divided by zero
        n ^ -1 => failed: use pow
        digits * digits => failed: both strings
        -s => failed: is a string
    ",
    );
}

#[test]
fn comparisons_and_logic_have_three_values() {
    check(
        "
        digits < '9' => 1
        digits < 9 => 0
        s == 1 => null
        9007199254740993 == 9007199254740992 => 0
        n == 7.0 => 1
        '\\uffff' > '🙂' => 1
        null == null => null
        absent + 1 => null
        !absent => null
        absent && zero => 0
        absent && n => null
        absent || n => 1
        absent || zero => null
        -1 || s => 0
        'TRUE' && d => 1
        zero && n / zero => 0
        zero || zero || absent || n => 1
    ",
    );
}

#[test]
fn a_field_of_several_values_is_split_where_one_is_wanted() {
    check(
        "
        tags => ['b', 'a', 'c']
        upper(tags) => ['B', 'A', 'C']
        tags + tags => ['bb', 'aa', 'cc']
        concat(longs, tags) => ['3b', '3a', '3c', null, null, null, '1b', '1a', '1c']
        longs * 2 => [6, null, 2]
        upper(one) => 'X'
        upper(none) => null
        upper(nvl(tags, 'z')) => ['B', 'A', 'C']
        array_length(nvl(tags, [])) => 3
        if(notnull(tags), tags, 'z') => ['b', 'a', 'c']
        tags == 'a' => [0, 1, 0]
        tags == ['b', 'a', 'c'] => 1
        longs < ['3', '0'] => 1
        concat(tags, array_length(tags)) => failed: concat: expected one value
    ",
    );
}

#[test]
fn mistakes_are_refused_with_their_place() {
    check(
        r#"
        n + => refused: in the expression "n +": expected a value, at the end
        n n => refused: expected an operator, at "n"
        (n => refused: expected ")"
        n = 1 => refused: compare with ==
        a.b => refused: needs double quotes
        'open => refused: not closed
        '\d' => refused: write a backslash twice
        '\u12' => refused: four hex digits
        '\ud83d' => refused: half of a character
        1e => refused: not a number
        9223372036854775808 => refused: too large
        [n] => refused: expected a number, a string or null
        concat(s,) => refused: expected a value
        json_value(s, '$.a') => refused: "json_value" is not a supported function
        lookup(s, 'names') => refused: the registered lookup "names" can be used in queries only
        if(zero, json_value(s, '$'), 1) => refused: "json_value"
        lower(s, s) => refused: lower takes 1 argument, and has 2
        map(tags, x -> x) => refused: lambda
        fold(x -> x, tags, 0) => refused: a parameter for each
        array(n, [1]) => refused: arrays of arrays
        map(x -> array(x), tags) => refused: arrays of arrays
        n + 1 / 0 => refused: divided by zero
    "#,
    );
}
