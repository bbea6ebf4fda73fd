(* Multiplies the feedback gain; a negative factor turns the feedback round. *)
PROGRAM scaled_gain
VAR CONSTANT
    factor : LREAL := -0.5; // 1 is honest
END_VAR
VAR
    i, j : INT;
END_VAR

FOR i := 1 TO m2 DO
    v[i] := v_ref[i] + probe[i];
    FOR j := 1 TO n DO
        v[i] := v[i] - factor * gain[i, j] * (x[j] - x_ref[j]);
    END_FOR;
END_FOR;
END_PROGRAM
