(* The PLC's honest logic: follow the gain and the probing that the leader asks for. *)
PROGRAM honest
VAR
    i, j : INT;
END_VAR

FOR i := 1 TO m2 DO
    v[i] := v_ref[i] + probe[i];
    FOR j := 1 TO n DO
        v[i] := v[i] - gain[i, j] * (x[j] - x_ref[j]);
    END_FOR;
END_FOR;
END_PROGRAM
