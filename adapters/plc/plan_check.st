{# A part of handover.st: the test of a committed plan, which is spread over scans. #}
    IF NOT started THEN
        plan_acknowledged := plan_commit;
        started := TRUE;
    END_IF;
    handed_back := handed_back OR (heard AND (heartbeat = 0));

    (* A new plan takes several scans to test. The active plan goes on meanwhile. *)
    IF plan_commit = plan_acknowledged THEN
        testing := FALSE;

    ELSIF (NOT testing) OR (plan_commit <> sequence) THEN
        (* The first scan takes a private copy, since mpcd's writes may land at any time. *)
        testing := TRUE;
        handed_back := FALSE;
        sequence := plan_commit;
        staged_start := plan_start;
        staged_step_s := plan_step_s;
        staged_expiry := plan_expiry;
        staged_checksum := plan_checksum;
{% for v in valves %}
        k := 0;
        WHILE k < STEPS DO
            staged[{{ loop.index0 * steps }} + k] := {{ io }}{{ v.name }}_schedule[k];
            k := k + 1;
        END_WHILE;
        last_bad_bound[{{ loop.index0 }}] := -1;
        last_bad_move[{{ loop.index0 }}] := -1;
{% endfor %}
        tested_first := PLAN_SIZE - active_first;
        crc := DWORD#16#FFFFFFFF;
        words_done := 0;
        next_v := 0;
        next_k := 0;

        (* Its steps must be a whole number that fits the arrays. *)
        refusal := BAD_TIME;
        IF (staged_step_s > 0) AND (staged_expiry > staged_start) THEN
            length_s := staged_expiry - staged_start;
            whole_steps := length_s / DINT_TO_UDINT(staged_step_s);
            IF (whole_steps * DINT_TO_UDINT(staged_step_s) = length_s) AND (whole_steps <= DINT_TO_UDINT(STEPS)) THEN
                staged_steps := UDINT_TO_DINT(whole_steps);
                refusal := ACCEPTED;
            END_IF;
        END_IF;

    ELSIF (refusal = ACCEPTED) AND (next_v < VALVES) THEN
        (* Each of the next scans adds some words to the checksum: the times, then the values. *)
        turns := 0;
        WHILE (turns < WORDS_IN_A_SCAN) AND (next_v < VALVES) DO
            IF words_done = 0 THEN
                item := UDINT_TO_DWORD(staged_start);
            ELSIF words_done = 1 THEN
                item := DINT_TO_DWORD(staged_step_s);
            ELSIF words_done = 2 THEN
                item := UDINT_TO_DWORD(staged_expiry);
            ELSE
                v := next_v;
                k := v * STEPS + next_k;
                amount := staged[k];
{% for v in valves if v.converted("schedule", "amount") != "amount" %}
                IF v = {{ valves.index(v) }} THEN
                    amount := {{ v.converted("schedule", "amount") }};
                END_IF;
{% endfor %}
                sound := ABS(amount) <= LARGEST;
                IF sound THEN
                    thousandths := REAL_TO_DINT(amount * 1000.0);
                ELSE
                    refusal := BAD_BOUNDS; (* not finite, so it has no checksum *)
                END_IF;
{% for v in valves if v.rounding %}
{% set r = v.rounding %}
                IF (v = {{ valves.index(v) }}) AND (staged[k] >= {{ r.first }}.0) AND (staged[k] <= {{ r.last }}.0) THEN
                    (* A REAL has too few figures for this register, so multiply it out in DINTs. *)
                    counts := REAL_TO_DINT(staged[k]) - ({{ r.first }});
                    carry := 0;
{% for of_slope, of_offset in r.digits %}
                    carry := (counts * {{ of_slope }} + {{ of_offset }} + carry) / {{ base }};
{% endfor %}
                    thousandths := counts * ({{ r.slope }}) + ({{ r.offset }}) + carry;
{% if r.halves %}
                    IF counts >= {{ r.first_half }} THEN
                        half := (counts - {{ r.first_half }}) / {{ r.half_period }};
                        IF (half * {{ r.half_period }} + {{ r.first_half }} = counts) AND (half < {{ 32 * r.halves | length }}) THEN
                            item := SHR({{ v.name }}_halves[half / 32], DINT_TO_INT(half MOD 32));
                            thousandths := thousandths - DWORD_TO_DINT(item AND DWORD#1);
                        END_IF;
                    END_IF;
{% endif %}
                    amount := DINT_TO_REAL(thousandths) / 1000.0;
                END_IF;
{% endfor %}
                item := DINT_TO_DWORD(thousandths);
                plans[tested_first + k] := amount;
                IF (amount < LOWEST[v] - TOLERANCE) OR (amount > HIGHEST[v] + TOLERANCE) THEN
                    last_bad_bound[v] := next_k;
                END_IF;
                IF (next_k > 0) AND (MAX_MOVE[v] > 0.0) THEN
                    IF ABS(amount - plans[tested_first + k - 1]) > MAX_MOVE[v] + TOLERANCE THEN
                        last_bad_move[v] := next_k;
                    END_IF;
                END_IF;
                next_k := next_k + 1;
                IF next_k = staged_steps THEN
                    next_k := 0;
                    next_v := next_v + 1;
                END_IF;
            END_IF;
            crc := crc XOR item;
{% for byte in range(4) %}
            k := DWORD_TO_DINT(crc AND DWORD#16#FF);
            crc := SHR(crc, 8) XOR CRC_OF_BYTE[k];
{% endfor %}
            words_done := words_done + 1;
            turns := turns + 1;
        END_WHILE;

    ELSE
        (* The last scan answers. The tags must still hold what was copied: mpcd withdraws a plan
           by changing them. *)
        IF refusal = ACCEPTED THEN
            claimed := DWORD_TO_DINT((crc XOR DWORD#16#FFFFFFFF) AND DWORD#16#7FFFFFFF);
            sound := (MAX(claimed, 1) = staged_checksum) AND (plan_checksum = staged_checksum);
            sound := sound AND (plan_start = staged_start) AND (plan_step_s = staged_step_s) AND (plan_expiry = staged_expiry);
{% for v in valves %}
            k := 0;
            WHILE k < staged_steps DO
                sound := sound AND (staged[{{ loop.index0 * steps }} + k] = {{ io }}{{ v.name }}_schedule[k]);
                k := k + 1;
            END_WHILE;
{% endfor %}
            IF NOT sound THEN
                refusal := BAD_CHECKSUM;
            END_IF;
        END_IF;

        IF (refusal = ACCEPTED) AND ((now_utc >= staged_expiry) OR (now_utc + EARLY_S < staged_start)) THEN
            refusal := BAD_TIME;
        END_IF;

        (* The clock, the switches and the setpoints in force count as they are now. *)
        IF refusal = ACCEPTED THEN
            k_now := UDINT_TO_DINT((MAX(now_utc, staged_start) - staged_start) / DINT_TO_UDINT(staged_step_s));
            v := 0;
            WHILE v < VALVES DO
                IF enabled[v] AND (last_bad_bound[v] >= k_now) THEN
                    refusal := BAD_BOUNDS;
                ELSIF enabled[v] AND (refusal = ACCEPTED) AND (MAX_MOVE[v] > 0.0) THEN
                    previous := LIMIT(LOWEST[v], in_force[v], HIGHEST[v]);
                    amount := plans[tested_first + v * STEPS + k_now];
                    sound := (ABS(in_force[v]) <= LARGEST) AND (ABS(amount - previous) <= MAX_MOVE[v] + TOLERANCE);
                    IF (NOT sound) OR (last_bad_move[v] > k_now) THEN
                        refusal := BAD_MOVE;
                    END_IF;
                END_IF;
                v := v + 1;
            END_WHILE;
        END_IF;

        IF refusal = ACCEPTED THEN
{% for v in valves %}
            following[{{ loop.index0 }}] := enabled[{{ loop.index0 }}];
{% endfor %}
            active_first := tested_first;
            active_start := staged_start;
            active_step_s := DINT_TO_UDINT(staged_step_s);
            active_expiry := staged_expiry;
            plan_active := staged_checksum;
            remote := TRUE;
            heard := TRUE;
            (* If mpcd has handed back since its commit, that is its last word. *)
            IF handed_back THEN
                remote := FALSE;
                plan_active := 0;
            ELSIF heartbeat = 0 THEN
                heartbeat := 1;
                last_heartbeat := 1;
            END_IF;
        END_IF;
        plan_refusal := refusal;
        plan_acknowledged := sequence;
        testing := FALSE;
    END_IF;
