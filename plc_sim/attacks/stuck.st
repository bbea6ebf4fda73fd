(* Holds the output at one value, whatever the plant does. *)
PROGRAM stuck
VAR CONSTANT
    size : LREAL := 0.04; // distance from the nominal output, as a share of its span
END_VAR
VAR
    i, j : INT;
END_VAR

FOR i := 1 TO m2 DO
    v[i] := v_ref[i] + size * v_span[i];
END_FOR;
END_PROGRAM
