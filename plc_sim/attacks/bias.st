(* Adds a constant to the honest output. *)
PROGRAM bias
VAR CONSTANT
    size : LREAL := 0.08; // share of the output's span
END_VAR
VAR
    i, j : INT;
END_VAR

FOR i := 1 TO m2 DO
    v[i] := v_ref[i] + probe[i];
    FOR j := 1 TO n DO
        v[i] := v[i] - gain[i, j] * (x[j] - x_ref[j]);
    END_FOR;
    v[i] := v[i] + size * v_span[i];
END_FOR;
END_PROGRAM
