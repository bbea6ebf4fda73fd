import pytest

from tests.st.harness import outputs

COUNTERS = "VAR i, j : INT; b : USINT; w : WORD; END_VAR "


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("FOR i := 1 TO n DO v[1] := v[1] + x[i]; END_FOR v[2] := i;", [6, 4]),
        ("FOR i := 10 TO 1 BY -4 DO v[1] := v[1] + i; END_FOR; v[2] := i;", [18, -2]),
        ("FOR i := 5 TO 1 DO v[1] := 1; END_FOR; v[2] := i;", [0, 5]),
        ("FOR b := 0 TO 255 DO v[1] := v[1] + 1; END_FOR; v[2] := b;", [256, 0]),
        ("j := 3; FOR i := 1 TO j DO j := 9; v[1] := i; END_FOR;", [3, 0]),
        ("FOR i := 1 TO 9 DO v[1] := v[1] + i; i := i + 3; END_FOR;", [15, 0]),
        ("FOR i := 1 TO 9 DO IF i MOD 2 = 0 THEN CONTINUE; END_IF v[1] := v[1] + i; END_FOR", [25, 0]),
        ("FOR i := 1 TO 3 DO FOR j := 1 TO 9 DO EXIT; END_FOR v[1] := v[1] + j; END_FOR", [3, 0]),
        ("FOR i := 1 TO 3 DO WHILE TRUE DO v[1] := i; RETURN; END_WHILE END_FOR v[2] := 1;", [1, 0]),
        ("WHILE i < 5 DO i := i + 2; END_WHILE v[1] := i; WHILE FALSE DO v[2] := 1; END_WHILE", [6, 0]),
        ("REPEAT v[1] := v[1] + 1; UNTIL TRUE END_REPEAT;", [1, 0]),
        ("REPEAT i := i + 1; CONTINUE; v[2] := 1; UNTIL i = 4; END_REPEAT v[1] := i;", [4, 0]),
        ("REPEAT CASE i OF 3: EXIT; END_CASE i := i + 1; UNTIL FALSE END_REPEAT v[1] := i;", [3, 0]),
        ("IF x[1] > 1 THEN v[1] := 1; ELSIF x[2] > 1 THEN v[1] := 2; ELSE v[1] := 3; END_IF", [2, 0]),
        ("IF x[1] > 1 THEN ELSE v[1] := 3; END_IF;;", [3, 0]),
        ("IF n >= 4 THEN v[1] := x[4]; ELSE v[1] := x[3]; END_IF", [3, 0]),
        ("w.3 := TRUE; w.0 := TRUE; w.3 := FALSE; i.15 := TRUE; v[1] := w; v[2] := i;", [1, -32768]),
    ],
)
def test_statement(source, expected):
    assert outputs(COUNTERS + source) == expected


@pytest.mark.parametrize(("selector", "arm"), [(-3, 9), (-2, 1), (0, 1), (1, 9), (3, 2), (6, 2), (7, 3), (8, 9)])
def test_case(selector, arm):
    source = f"""
        VAR i : INT := {selector}; END_VAR
        VAR CONSTANT IDLE : INT := 7; END_VAR
        CASE i OF
            -2..0: v[1] := 1;
            n, n + 2..6: v[2] := 5; v[1] := 2;
            IDLE: IF FALSE THEN ; ELSE v[1] := 3; END_IF
            20:
        ELSE v[1] := 9;
        END_CASE
    """
    assert outputs(source)[0] == arm


def test_200_branches():
    branches = " ELSIF ".join(f"x[3] * 50 = {k} THEN v[1] := {k};" for k in range(200))
    assert outputs(f"IF {branches} END_IF") == [150, 0]
