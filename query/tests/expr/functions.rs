//! What each function gives.

use crate::check;

#[test]
fn general() {
    check(
        "
        cast(-d, 'LONG') => -2
        cast('9007199254740993', 'long') => 9007199254740993
        cast('1.9', 'LONG') => 1
        cast(s, 'DOUBLE') => null
        cast(d * 4e6, 'STRING') => '1.0E7'
        cast(n, 'ARRAY<STRING>') => ['7']
        cast(longs, 'DOUBLE_ARRAY') => [3.0, null, 1.0]
        cast(absent, 'ARRAY<LONG>') => null
        cast(n, 'COMPLEX<json>') => refused: not a supported type
        cast(n, s) => refused: argument 2 must be a constant
        if(absent, 1, 2) => 2
        if(zero, n / zero, 2) => 2
        case_searched(zero, 'a', n, 'b', 'c') => 'b'
        case_searched(zero, 'a') => null
        case_simple(n, 1, 'a', '7', 'b') => 'b'
        case_simple(absent, null, 'a', 'b') => 'b'
        nvl('', 'x') => ''
        coalesce(absent, null, n, n / zero) => 7
        isnull(absent) + notnull('') => 2
        greatest(n, null, d) => 7.0
        greatest(n, digits) => '7'
        least(n, absent, 9) => 7
        least(n, NaN, 0) => NaN
        least() => null
    ",
    );
}

#[test]
fn strings() {
    check(
        "
        concat(s, n, d, '-', s) => 'Hello72.5-Hello'
        concat(s, absent) => null
        upper('ßé') + lower(s) => 'SSÉhello'
        reverse(wide) => 'z🙂é'
        strlen(wide) => 4
        substring(s, 1, 3) => 'ell'
        substring(s, 3, -1) => 'lo'
        substring(s, 5, 1) => null
        substring(wide, 1, 2) => '🙂'
        substring(s, -1, 1) => failed: negative
        left(wide, 2) => 'é?'
        left(s, 9) + right(s, 2) + right(s, 0) => 'Hellolo'
        strpos(s, 'l') => 2
        strpos(s, 'l', 3) => 3
        strpos(s, 'H', 9) => -1
        strpos(wide, 'z', -4) => 3
        contains_string(s, 'hell') => 0
        icontains_string(s, 'hELL') => 1
        replace(s, 'l', '.*') => 'He.*.*o'
        trim('  a\\t ') + ltrim(s, 'eH') + rtrim(s, 'ol') == 'a\\tlloHe' => 1
        trim(s, repeat('Ho', 40)) => 'ell'
        trim('aa', 'a') => ''
        lpad(n, 4, 'ab') => 'aba7'
        rpad(s, 2, '*') + rpad(s, 9, '') + rpad(wide, 5, '!') => 'HeHelloé🙂z!'
        lpad(s, 0, '*') => null
        repeat(n, 3) => '777'
        repeat(s, 0) => null
        parse_long(digits) => 12
        parse_long('0x1F', 16) => 31
        parse_long(d) => null
        parse_long(digits, 99) => null
    ",
    );
}

#[test]
fn format() {
    check(
        "
        format('%s|%-6s|%6.2S|%s|%b|100%%', d, s, s, absent, absent) => '2.5|Hello |    HE|null|false|100%'
        format('%2$04d %1$+d %3$,d %3$X %1$o', 8, -n, 1234567) => '-007 +8 1,234,567 12D687 10'
        format('%,d %,d', 123, 123456) => '123 123,456'
        format('%.2f %.0f %f %.3f %.1f', 2.675, d, n, 0.0005, 99.96) => '2.68 3 7.000000 0.001 100.0'
        format('%,.1f %08.2f %.1f %f', 1e6, -d, 0.0, NaN) => '1,000,000.0 -0002.50 0.0 NaN'
        format('%.2e %.1E %e', 12345.0, 0.0996, 0.0) => '1.23e+04 1.0E-01 0.000000e+00'
        format('%d', d) => failed: %d cannot spell 2.5
        format('%tY', t) => refused: \"%t\" is not a supported conversion
        format('%.2d', n) => refused: not a supported conversion
        format('50%') => refused: not a supported conversion
        format('%s %s', s) => refused: more conversions
    ",
    );
}

#[test]
fn patterns() {
    check(
        r"
        like(s, 'H_l%') => 1
        like('5%', '5!%', '!') + like('55', '5!%', '!') => 1
        like(absent, '%') => null
        regexp_like(s, 'l+o$') => 1
        regexp_like(s, null) => null
        regexp_extract(s, 'l+') => 'll'
        regexp_extract(s, '(x)?(e)', 2) => 'e'
        regexp_extract(s, '(x)?(e)', 1) => null
        regexp_extract(s, '\\d') => null
        regexp_replace(s, '(?<v>[eo])', '${v}$10\\$') => 'Hee0$lloo0$'
        regexp_replace(wide, '', '-') => '-é-🙂-z-'
        string_to_array(',a,,b,,', ',') => ['', 'a', '', 'b']
        string_to_array('a|b', '\\|') => ['a', 'b']
        string_to_array(wide, '') => ['é', '🙂', 'z']
        string_to_array('', ',') => ['']
        regexp_like(s, s) => refused: regexp_like: argument 2 must be a constant
        regexp_like(s, 'a(?=b)') => refused: look-around
        regexp_extract(s, '(a)', 2) => refused: no group 2
        regexp_replace(s, 'a', '$1') => refused: names no group
    ",
    );
}

#[test]
fn times() {
    check(
        r"
        timestamp('2021-03-14T16:09:26.535+01:00') == t => 1
        unix_timestamp('14.3.2021', 'd.M.yyyy') => 1615680000
        timestamp(s) => failed: is not a time
        timestamp_parse(s) => null
        timestamp_parse('2021-03-15 00:09:26.535', null, 'Asia/Tokyo') == t => 1
        timestamp_format(t, null, '-03:30') => '2021-03-14T11:39:26.535-03:30'
        timestamp_format(t, 'EEEE E d MMMM MMM yy, hh:mm a') => 'Sunday Sun 14 March Mar 21, 03:09 PM'
        timestamp_format(t, 'xxxx-\'W\'ww-e DDD k K s.S SSSS Z ZZ ZZZ', 'Asia/Tokyo') => '2021-W11-1 074 24 0 26.5 5350 +0900 +09:00 Asia/Tokyo'
        timestamp_format(timestamp_floor(t, 'P1W')) => '2021-03-08T00:00:00.000Z'
        timestamp_format(timestamp_floor(t, 'P1D', null, zone)) => '2021-03-14T15:00:00.000Z'
        timestamp_format(timestamp_floor(t, 'PT1H', '2000-01-01T00:20')) => '2021-03-14T14:20:00.000Z'
        timestamp_format(timestamp_ceil(t, 'P3M')) => '2021-04-01T00:00:00.000Z'
        timestamp_ceil(zero, 'P1D') => 0
        timestamp_format(timestamp_shift(t, 'P1M', -n)) => '2020-08-14T15:09:26.535Z'
        (t - timestamp_shift(t, 'P1D', -1, 'America/New_York')) / 3600000 => 23
        map(unit -> timestamp_extract(t, unit), ['EPOCH', 'MILLISECOND', 'second', 'MINUTE', 'HOUR', 'DAY']) => [1615734566, 535, 26, 9, 15, 14]
        map(unit -> timestamp_extract(t, unit), ['DOW', 'DOY', 'WEEK', 'MONTH', 'QUARTER', 'YEAR', 'DECADE', 'CENTURY']) => [7, 73, 10, 3, 1, 2021, 202, 21]
        timestamp_extract(timestamp('2021-01-01'), 'ISOYEAR') => 2020
        timestamp_extract(t, 'HOUR', zone) => 0
        timestamp_floor(absent, 'P1D') => null
        timestamp_extract(t, 'HOUR', s) => failed: not a time zone
        timestamp_extract(t * 1000, 'YEAR') => failed: outside the years
        timestamp_shift(t, 'P1Y', 9223372036854775807) => failed: too far off
        timestamp_extract(t, 'FORTNIGHT', zone) => refused: not a supported unit
        timestamp_floor(t, 'day') => refused: not an ISO 8601 period
        timestamp_format(t, 'G C z \'at', 'Europe/Berlin') => 'AD 20 CET at'
        timestamp_format(t * 200, 'yyyy') => '12210'
        timestamp_format(t, 'Q') => refused: the letter Q
        timestamp_parse(s, 'yyyy-mm-dd') => refused: no month
    ",
    );
}

#[test]
fn mathematics() {
    check("
        array(abs(-n), max(n, 9), min(n, 9), div(n, 2), div(7.9, 2), getExponent(d)) => [7, 9, 7, 3, 3, 1]
        array(ceil(d), floor(-d), floor(n), rint(d), signum(-n), signum(zero)) => [3.0, -3.0, 7.0, 2.0, -1.0, 0.0]
        array(sqrt(16), cbrt(-8), pow(2, -1), hypot(3, 4), log10(1000), copysign(n, -d)) => [4.0, -2.0, 0.5, 5.0, 3.0, -7.0]
        map(x -> round(x, 3), array(sin(1), cos(1), tan(1), cot(1), sinh(1), cosh(1), tanh(1))) => [0.841, 0.54, 1.557, 0.642, 1.175, 1.543, 0.762]
        map(x -> round(x, 3), array(asin(1), acos(-1), atan(1), atan2(1, 2), toradians(90))) => [1.571, 3.142, 0.785, 0.464, 1.571]
        map(x -> round(x, 3), array(exp(1), expm1(1), log(2), log1p(2), todegrees(pi()))) => [2.718, 1.718, 0.693, 1.099, 180.0]
        array(remainder(n, 2), remainder(5, 2), remainder(-8, 3), remainder(n, zero)) => [-1.0, 1.0, 1.0, NaN]
        array(scalb(d, 2), scalb(scalb(1, -1000), 1003), scalb(1, 5000)) => [10.0, 8.0, Infinity]
        array(nextUp(1) - 1 == ulp(1), nextafter(1, 0) < 1, nextafter(1, 1) == 1) => [1, 1, 1]
        max(NaN, n) => NaN
        concat(min(0.0, -0.0), min(-0.0, 0.0), ' ', max(0.0, -0.0), max(-0.0, 0.0)) => '-0.0-0.0 0.00.0'
        sqrt(-1) => NaN
        sqrt(digits) => null
        array(round(d), round(-d), round(2.675, 2), round(-0.4), round(950.0, -2), round(NaN)) => [3.0, -3.0, 2.68, 0.0, 1000.0, 0.0]
        array(round(n, 2), round(-15, -1), round(14, -1), round(n, -99)) => [7, -20, 10, 0]
        round(Infinity) => 1.7976931348623157E308
        safe_divide(n, zero) => null
        safe_divide(n, 2) => 3
        array(bitwiseAnd(n, 10), bitwiseOr(n, 8), bitwiseXor(n, d), bitwiseComplement(n)) => [2, 15, 5, -8]
        array(bitwiseShiftLeft(n, 65), bitwiseShiftRight(-n, 1)) => [14, -4]
        bitwiseConvertDoubleToLongBits(2) => 4611686018427387904
        bitwiseConvertLongBitsToDouble(4611686018427387904) => 2.0
    ");
}

#[test]
fn arrays() {
    check("
        array(n, absent, s) => ['7', null, 'Hello']
        array(array_length(tags), array_length(s), array_length(none), array_length(absent)) => [3, 1, 0, null]
        array(array_offset(tags, 1), array_ordinal(tags, 1), array_ordinal(tags, 0), array_offset(tags, 3)) => ['a', 'b', null, null]
        array(array_offset_of(tags, 'c'), array_ordinal_of(longs, null), array_offset_of(longs, 'x')) => [2, 2, null]
        array(array_contains(longs, '3'), array_contains(longs, 3.5), array_contains(longs, null)) => [1, 0, 1]
        array(array_contains(tags, ['c', 'a']), array_contains(tags, ['c', 'z']), array_contains(absent, 1)) => [1, 0, null]
        array(array_overlap(tags, ['z', 'a']), array_overlap(tags, one)) => [1, 0]
        array(array_overlap(longs, [9, 8, 7, 6, 5, 4, 2, 0, 1]), array_overlap(longs, [9, 8, 7, 6, 5, 4, 2, 0, 11])) => [1, 0]
        array(scalar_in_array('a', tags), scalar_in_array(n, longs), scalar_in_array(absent, tags)) => [1, 0, null]
        array_append(longs, digits) => [3, null, 1, 12]
        array_prepend(n, one) => ['7', 'x']
        array_append(absent, 1) => null
        array_concat(one, longs) => ['x', '3', null, '1']
        array_set_add(longs, 3) => [null, 1, 3]
        array_set_add_all(tags, ['d', 'a']) => ['a', 'b', 'c', 'd']
        array_slice(tags, 1) => ['a', 'c']
        array_slice(tags, 2, 4) => ['c', null]
        array_slice(tags, 2, 1) => null
        array_to_string(longs, ', ') => '3, null, 1'
        array_to_string(none, ',') => null
        array_concat(mv_to_array(n), array_to_mv(longs)) => ['7', '3', null, '1']
    ");
}

#[test]
fn lambdas() {
    check("
        map((x) -> x + n, longs) => [10, null, 8]
        map(longs -> nvl(longs, 0), longs) => [3, 0, 1]
        map(x -> fold((y, sum) -> sum + x * y, [1, 2], 0), [1, 10]) => [3, 30]
        map(x -> x, absent) => null
        cartesian_map((x, y) -> concat(x, y), ['a', 'b'], [1, 2]) => ['a1', 'a2', 'b1', 'b2']
        cartesian_map((x, y) -> x, tags, none) => []
        filter(x -> x > 'a', tags) => ['b', 'c']
        fold((x, so_far) -> array_prepend(x, so_far), tags, []) => ['c', 'a', 'b']
        cartesian_fold((x, y, sum) -> sum + x * y, [1, 2], [3, 4], n) => 28
        array(any(x -> x > 2, longs), all(x -> x > 0, longs), all(x -> zero, none), any(x -> 1, absent)) => [1, 0, 1, 0]
    ");
}

#[test]
fn doubles_compare_as_in_java() {
    check(
        "
        array(NaN == NaN, NaN != NaN, NaN >= NaN, NaN > Infinity) => [0, 1, 1, 1]
        array(-0.0 == zero, -0.0 < zero, -0.0 >= zero) => [1, 1, 0]
        array(case_simple(NaN, NaN, 1, 2), case_simple(-0.0, zero, 1, 2)) => [2, 1]
    ",
    );
}

#[test]
fn truths_as_numbers_and_tests_that_are_never_null() {
    check(
        "
        array(cast('True', 'LONG'), cast('false', 'LONG'), 'true' == 1, parse_long('true')) => [1, 0, 1, null]
        array(istrue(absent), isfalse(absent), nottrue(absent), notfalse(absent)) => [0, 0, 1, 1]
        array(istrue(n), isfalse(s), nottrue(zero), notfalse(zero)) => [1, 1, 1, 0]
        array(notdistinctfrom(absent, null), notdistinctfrom(n, '7'), notdistinctfrom(s, n)) => [1, 1, 0]
        array(isdistinctfrom(n, absent), isdistinctfrom(one, ['x']), isdistinctfrom(NaN, NaN)) => [1, 0, 1]
    ",
    );
}

#[test]
fn settings_may_come_from_the_row() {
    check(
        "
        regexp_replace(s, left(s, 2), digits) => '12llo'
        format(concat('%0', digits, 'd'), n) => '000000000007'
        string_to_array(s, substring(s, 1, 1)) => ['H', 'llo']
        regexp_replace(s, concat(s, '('), '') => failed: regexp_replace
        map(x -> regexp_replace(s, s, ''), array_slice(tags, 0, 200)) => failed: more than 32 MiB
    ",
    );
}

#[test]
fn no_array_is_null() {
    check(
        "
        filter(x -> x > 'c', tags) => null
        array_concat(tags, absent) => null
        array_concat(mv_harmonize_nulls(absent), mv_harmonize_nulls(none)) => [null, null]
        mv_harmonize_nulls(longs) => ['3', null, '1']
        array(array_overlap(tags, absent), array_overlap(absent, tags)) => [0, null]
        concat() => null
    ",
    );
}

#[test]
fn addresses() {
    check("
        array(ipv4_parse('192.168.010.01'), ipv4_parse(n), ipv4_parse(4294967296), ipv4_parse(d)) => [3232238081, 7, null, null]
        map(x -> ipv4_parse(x), ['1.2.3', '1.2.3.4.5', '1.2.3.256', '1.2.3.+4', '1.2.3.0004', '7', '']) => [null, null, null, null, null, null, null]
        array(ipv4_stringify(3232235521), ipv4_stringify('1.2.3.04'), ipv4_stringify(s)) => ['192.168.0.1', '1.2.3.04', null]
        map(x -> ipv4_match(x, '10.1.7.7/16'), ['10.1.0.1', '10.2.0.1', 'x', null]) => [1, 0, 0, 0]
        array(ipv4_match(n, '0.0.0.0/0'), ipv4_match(n, '0.0.0.6/32'), ipv4_match(n, '0.0.0.0/255.255.255.248')) => [1, 0, 1]
        ipv4_match(s, '10.0.0.0') => refused: not a subnet
        ipv4_match(s, '10.0.0.0/33') => refused: not a subnet
        ipv4_match(s, '10.0.0.0/255.0.255.0') => refused: not a subnet
        map(x -> ipv6_match(x, 'fe80::5/10'), ['fe80::1%eth0', 'febf::', 'fec0::', '1.2.3.4']) => [1, 1, 0, 0]
        ipv6_match('::ffff:1.2.3.4', '::/0') => 1
        ipv6_match(s, '1.2.3.4/8') => refused: not a subnet
    ");
}

#[test]
fn readable_numbers_and_base64() {
    check("
        map(x -> human_readable_binary_byte_format(x), [1023, 1152, 1048575, -9223372036854775808]) => ['1023 B', '1.13 KiB', '1024.00 KiB', '-8.00 EiB']
        map(x -> human_readable_decimal_byte_format(x), [999, 1005, 999999]) => ['999 B', '1.01 KB', '1000.00 KB']
        array(human_readable_decimal_format(1999999, 3), human_readable_decimal_format(-1500, 0)) => ['1.999 M', '-2 K']
        array(human_readable_decimal_format(zero), human_readable_decimal_format(absent)) => ['0', null]
        human_readable_decimal_format(n, 4) => failed: from 0 to 3
        human_readable_decimal_format(digits) => failed: cast it
        map(x -> decode_base64_utf8(x), ['w6k=', 'w6k', '']) => ['é', 'é', '']
        decode_base64_utf8(wide) => failed: is not base64
        timestamp_extract(t, 'MILLENNIUM') => 3
    ");
}
