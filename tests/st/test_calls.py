import pytest

from tests.st.harness import build, outputs

LIBRARY = """
    FUNCTION Twice : LREAL VAR_INPUT x : LREAL; END_VAR Twice := Affine(x, 2); END_FUNCTION
    FUNCTION Affine : LREAL
        VAR_INPUT x : LREAL; slope : LREAL := 10; END_VAR
        VAR_OUTPUT negative : BOOL; END_VAR
        VAR v : LREAL; END_VAR
        v := v + x * slope;
        Affine := v;
        IF v >= 0 THEN RETURN; END_IF
        negative := TRUE;
    END_FUNCTION
    FUNCTION Swap VAR_IN_OUT a, b : LREAL; END_VAR VAR t : LREAL; END_VAR t := a; a := b; b := t; END_FUNCTION
    FUNCTION Ends : ARRAY[1..2] OF LREAL
        VAR_IN_OUT a : ARRAY[1..n] OF LREAL; END_VAR
        Ends[1] := a[1]; Ends[2] := a[n];
    END_FUNCTION
    FUNCTION Tally : LREAL shared(amount := 1); Tally := shared.total; END_FUNCTION
    FUNCTION_BLOCK Sum
        VAR_INPUT amount : LREAL; END_VAR
        VAR_OUTPUT total : LREAL; END_VAR
        VAR_TEMP once : INT; END_VAR
        once := once + 1;
        total := total + amount * once;
    END_FUNCTION_BLOCK
    FUNCTION_BLOCK SumOfSums
        VAR_IN_OUT result : LREAL; END_VAR
        VAR inner, outer : Sum; END_VAR
        inner(amount := 1);
        outer(amount := inner.total, total => result);
    END_FUNCTION_BLOCK
    VAR_GLOBAL shared : Sum; END_VAR
    VAR i : INT; a : Sum; b : Sum := (amount := 5); many : ARRAY[1..2] OF Sum; nested : SumOfSums; END_VAR
"""


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("v[1] := Twice(x[3]); v[2] := Affine(x := 2);", [6, 20]),
        ("v[1] := Affine(2, Affine(3, 4));", [24, 0]),
        ("Affine(slope := -1, x := 1, negative => lamp); v[1] := BOOL_TO_INT(lamp);", [1, 0]),
        ("v[1] := 1; v[2] := 2; i := 1; Swap(v[i], v[i + 1]);", [2, 1]),
        ("v := Ends(x);", [1, 3]),
        ("v[1] := Tally() + Tally();", [5 + 6, 0]),
        ("a(amount := 2); a(); b(); v[1] := a.total; v[2] := b.total;", [12, 15]),
        ("a.amount := 4; a(total => v[2], amount := );", [0, 12]),
        ("FOR i := 1 TO 2 DO many[i](amount := i, total => v[i]); END_FOR", [3, 6]),
        ("nested(result := v[1]);", [1 + 2 + 3, 0]),
    ],
)
def test_user_units_after_three_scans(source, expected):
    assert outputs(LIBRARY + source, scans=3) == expected


def test_a_user_function_may_take_a_standard_name():
    assert outputs("FUNCTION Limit : INT Limit := 4; END_FUNCTION v[1] := LIMIT();") == [4, 0]


def test_a_variable_may_take_a_standard_name():
    assert outputs("VAR max : INT := 4; ton : TON; END_VAR ton(); v[1] := MAX(max, 2);") == [4, 0]


def _trace(block, call, switch):
    """Scans once a second, once for each character of `switch`."""
    program = build(f"VAR b : {block}; END_VAR {call}")
    lamp = whole = ""
    for second, state in enumerate(switch):
        program.io["switch"][0], program.io["cycle"][0] = state == "#", second
        program.scan(5000 + 1000 * second)
        lamp += "#" if program.io["lamp"][0] else "_"
        whole += str(program.io["whole"][0])
    return lamp, whole


@pytest.mark.parametrize(
    ("block", "switch", "q", "elapsed"),
    [
        ("TON", "_##_####_", "______##_", "001001220"),
        ("TOF", "_#_#____#", "_#####__#", "000001220"),
        ("TP", "_#___####_", "_##__##___", "0010001220"),
    ],
)
def test_timer(block, switch, q, elapsed):
    call = "b(IN := switch, PT := T#2s, Q => lamp); whole := TIME_TO_LINT(b.ET) / 1000;"
    assert _trace(block, call, switch) == (q, elapsed)


@pytest.mark.parametrize(
    ("block", "call", "q"),
    [
        ("R_TRIG", "b(CLK := switch, Q => lamp);", "_#__#_#_"),
        ("F_TRIG", "b(switch); lamp := b.Q;", "___#_#_#"),
        ("SR", "b(S1 := switch, R := cycle >= 4, Q1 => lamp);", "_####_#_"),
        ("RS", "b(SET := switch, RESET1 := cycle = 4, Q1 => lamp);", "_###__##"),
    ],
)
def test_edges_and_latches(block, call, q):
    assert _trace(block, call, "_##_#_#_")[0] == q


@pytest.mark.parametrize(
    ("block", "inputs", "q", "count"),
    [
        ("CTU", "CU := switch, R := cycle = 7, Q => lamp", "____###_", "01112230"),
        ("CTD", "CD := switch, LD := cycle MOD 6 = 0, Q => lamp", "____##__", "21110022"),
        ("CTUD", "CU := switch, CD := cycle = 5, QU => lamp", "____#_##", "01112122"),
    ],
)
def test_counter(block, inputs, q, count):
    assert _trace(block, f"b(PV := 2, CV => whole, {inputs});", "_##_#_#_") == (q, count)


def test_the_clock_can_be_read():
    program = build("whole := TO_LINT(TIME());")
    program.scan(1234)
    assert program.io["whole"] == [1234]
