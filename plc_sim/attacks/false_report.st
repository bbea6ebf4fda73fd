
// False reporting: the registers show what an honest program would have answered.
false_report := TRUE;
FOR i := 1 TO m2 DO
    report[i] := v_ref[i] + probe[i];
    FOR j := 1 TO n DO
        report[i] := report[i] - gain[i, j] * (x[j] - x_ref[j]);
    END_FOR;
END_FOR;
