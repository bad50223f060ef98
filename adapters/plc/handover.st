{# A Jinja template, which structured_text.py fills in. #}
(* The PLC's side of mpcd's {{ site.control.handover }} handover, for the site {{ site.name | comment }}.
   Written by `mpcd check --plc`. Write it again when the valves, their limits or their tags change.
   IEC 61131-3 Structured Text. Call MPCD_HANDOVER once in every scan, and retain nothing of it. *)
{% if not scalar %}

(* Add one 32-bit word to the CRC-32 of zlib and Ethernet. *)
FUNCTION MPCD_CRC : DWORD
VAR_INPUT
    crc : DWORD;
    item : DWORD;
END_VAR
VAR
    rest : DWORD;
    turn : INT;
END_VAR
    rest := crc XOR item;
    FOR turn := 1 TO 32 DO
        IF (rest AND DWORD#1) = DWORD#1 THEN
            rest := SHR(rest, 1) XOR DWORD#16#EDB88320;
        ELSE
            rest := SHR(rest, 1);
        END_IF;
    END_FOR;
    MPCD_CRC := rest;
END_FUNCTION
{% if valves | selectattr("needs_lreal") | first is defined %}

(* Round a register's value as mpcd does for the checksum. A REAL has too few figures for it. *)
FUNCTION MPCD_THOUSANDTHS : REAL
VAR_INPUT
    exact : LREAL;
END_VAR
    IF ABS(exact) <= LREAL#{{ largest | real }} THEN
        MPCD_THOUSANDTHS := DINT_TO_REAL(LREAL_TO_DINT(exact * LREAL#1000.0)) / 1000.0;
    ELSE
        MPCD_THOUSANDTHS := LREAL_TO_REAL(exact);
    END_IF;
END_FUNCTION
{% endif %}
{% endif %}

FUNCTION_BLOCK MPCD_HANDOVER
VAR_INPUT
    (* From the plant. *)
{% if not scalar %}
    now_utc : UDINT; (* seconds since 1970 in UTC *)
{% endif %}
{% for v in valves %}
    {{ v.name }}_enabled : BOOL; (* {{ v.about("enabled") }} *)
{% if v.holds %}
    {{ v.name }}_in_force : REAL; (* {{ v.about("in_force") }} *)
{% endif %}
{% endfor %}
    (* From mpcd. *)
{% if scalar %}
    heartbeat : DINT;
END_VAR
VAR_IN_OUT
    (* From mpcd. The block resets them to NO_SETPOINT when it falls back. *)
{% for v in valves %}
    {{ v.name }}_setpoint : REAL; (* {{ v.about("setpoint") }} *)
{% endfor %}
{% else %}
{% for v in valves %}
    {{ v.name }}_schedule : ARRAY[0..{{ last_step }}] OF REAL; (* {{ v.about("schedule") }} *)
{% endfor %}
    plan_start : UDINT;
    plan_step_s : DINT;
    plan_expiry : UDINT;
    plan_checksum : DINT;
    plan_commit : DINT;
END_VAR
VAR_IN_OUT
    heartbeat : DINT; (* from mpcd; the block turns 0 into 1 when it takes a plan *)
{% endif %}
END_VAR
VAR_OUTPUT
{% if not scalar %}
    (* To mpcd. *)
    plan_acknowledged : DINT;
    plan_refusal : DINT;
    plan_active : DINT;
{% endif %}
    (* To the valves. While a valve is not driven, a PCV takes its own profile and an AFV shuts. *)
    remote : BOOL; (* mpcd is in control *)
{% for v in valves %}
    {{ v.name }}_driven : BOOL;
    {{ v.name }}_command : REAL; (* in {{ v.actuator.kind.unit }} *)
{% endfor %}
END_VAR
VAR CONSTANT
    VALVES : DINT := {{ valves | length }};
{% if scalar %}
    NO_SETPOINT : REAL := -9999.0;
{% else %}
    MOST_STEPS : UDINT := {{ last_step + 1 }};
    EARLY_S : UDINT := {{ early_s }}; (* how far ahead of this clock a plan may start *)
    ACCEPTED : DINT := 0;
    BAD_CHECKSUM : DINT := 1;
    BAD_TIME : DINT := 2;
    BAD_BOUNDS : DINT := 3;
    BAD_MOVE : DINT := 4;
{% endif %}
    HEARTBEAT_TIMEOUT : TIME := T#{{ timeout_ms }}ms;
    TOLERANCE : REAL := {{ tolerance | real }}; (* m or L/s, for rounding *)
    LARGEST : REAL := {{ largest | real }}; (* its thousandths still fit a DINT *)
    (* One entry for each valve, in m or L/s: {{ valves | map(attribute="name") | join(", ") }}. *)
    LOWEST : ARRAY[1..{{ valves | length }}] OF REAL := [{{ valves | map(attribute="actuator.travel.lowest") | map("real") | join(", ") }}];
    HIGHEST : ARRAY[1..{{ valves | length }}] OF REAL := [{{ valves | map(attribute="actuator.travel.highest") | map("real") | join(", ") }}];
    MAX_MOVE : ARRAY[1..{{ valves | length }}] OF REAL := [{{ valves | map(attribute="max_move") | map("real") | join(", ") }}]; (* 0.0 for no limit *)
    HOLDS : ARRAY[1..{{ valves | length }}] OF BOOL := [{{ valves | map(attribute="holds") | map("upper") | join(", ") }}]; (* holds when disabled, or else shuts *)
END_VAR
VAR
    enabled : ARRAY[1..{{ valves | length }}] OF BOOL;
    in_force : ARRAY[1..{{ valves | length }}] OF REAL;
    following : ARRAY[1..{{ valves | length }}] OF BOOL; (* enabled ever since its values were accepted *)
    driven : ARRAY[1..{{ valves | length }}] OF BOOL;
    command : ARRAY[1..{{ valves | length }}] OF REAL;
{% if scalar %}
    was_enabled : ARRAY[1..{{ valves | length }}] OF BOOL;
    written : ARRAY[1..{{ valves | length }}] OF REAL; (* in the tag's unit *)
    last_written : ARRAY[1..{{ valves | length }}] OF REAL;
    offered : ARRAY[1..{{ valves | length }}] OF REAL;
    setpoint : ARRAY[1..{{ valves | length }}] OF REAL;
    any_following : BOOL;
    all_following : BOOL;
{% else %}
    staged : ARRAY[1..{{ valves | length }}, 0..{{ last_step }}] OF REAL;
    staged_start : UDINT;
    staged_step_s : DINT;
    staged_expiry : UDINT;
    staged_checksum : DINT;
    sequence : DINT;
    active : ARRAY[1..{{ valves | length }}, 0..{{ last_step }}] OF REAL;
    active_start : UDINT;
    active_step_s : UDINT;
    active_expiry : UDINT;
    refusal : DINT;
    length_s : UDINT;
    last_k : DINT;
    k_now : DINT;
    k : DINT;
    crc : DWORD;
{% endif %}
    started : BOOL;
    fall_back : BOOL;
    heard : BOOL;
    last_heartbeat : DINT;
    silence : TON;
    previous : REAL;
    v : DINT;
END_VAR
{% for v in valves %}
    enabled[{{ loop.index }}] := {{ v.name }}_enabled;
{% if v.holds %}
    in_force[{{ loop.index }}] := {{ v.converted("in_force") }};
{% endif %}
{% if scalar %}
    written[{{ loop.index }}] := {{ v.name }}_setpoint;
    offered[{{ loop.index }}] := {{ v.converted("setpoint") }};
{% endif %}
{% endfor %}
    heard := heartbeat <> last_heartbeat;
    last_heartbeat := heartbeat;
{% if scalar %}
    fall_back := NOT started OR (heard AND (heartbeat = 0));
    started := TRUE;

    (* Test each new setpoint. One that is refused ends remote control, so that no valve is left
       a step behind the others. Each test is written so that a NaN fails it. *)
    any_following := FALSE;
    all_following := TRUE;
    FOR v := 1 TO VALVES DO
        IF NOT enabled[v] THEN
            following[v] := FALSE;
        ELSIF NOT was_enabled[v] THEN
            written[v] := NO_SETPOINT;
        ELSIF NOT (written[v] = last_written[v]) THEN
            IF NOT ((offered[v] >= LOWEST[v] - TOLERANCE) AND (offered[v] <= HIGHEST[v] + TOLERANCE)) THEN
                fall_back := TRUE;
            ELSIF MAX_MOVE[v] > 0.0 THEN
                previous := LIMIT(LOWEST[v], in_force[v], HIGHEST[v]);
                IF NOT ((ABS(in_force[v]) <= LARGEST) AND (ABS(offered[v] - previous) <= MAX_MOVE[v] + TOLERANCE)) THEN
                    fall_back := TRUE;
                END_IF;
            END_IF;
            setpoint[v] := offered[v];
            following[v] := TRUE;
        END_IF;
        was_enabled[v] := enabled[v];
        any_following := any_following OR following[v];
        all_following := all_following AND (following[v] OR NOT enabled[v]);
    END_FOR;
    remote := remote OR (heard AND all_following);

    (* Setpoints that wait for a first heartbeat time out too. *)
    silence(IN := (remote AND NOT heard) OR (any_following AND NOT remote), PT := HEARTBEAT_TIMEOUT);
    IF fall_back OR silence.Q THEN
        remote := FALSE;
        FOR v := 1 TO VALVES DO
            following[v] := FALSE;
            written[v] := NO_SETPOINT;
        END_FOR;
    END_IF;
{% else %}
    IF NOT started THEN
        plan_acknowledged := plan_commit;
        started := TRUE;
    END_IF;

    IF plan_commit <> plan_acknowledged THEN
        (* Test a copy, since mpcd's writes may land at any time. *)
        sequence := plan_commit;
        staged_start := plan_start;
        staged_step_s := plan_step_s;
        staged_expiry := plan_expiry;
        staged_checksum := plan_checksum;
        FOR k := 0 TO {{ last_step }} DO
{% for v in valves %}
            staged[{{ loop.index }}, k] := {{ v.converted("schedule", "[k]") }};
{% endfor %}
        END_FOR;

        (* Its steps must be a whole number that fits the arrays. *)
        refusal := BAD_TIME;
        IF (staged_step_s > 0) AND (staged_expiry > staged_start) THEN
            length_s := staged_expiry - staged_start;
            IF (length_s MOD DINT_TO_UDINT(staged_step_s) = 0) AND (length_s / DINT_TO_UDINT(staged_step_s) <= MOST_STEPS) THEN
                last_k := UDINT_TO_DINT(length_s / DINT_TO_UDINT(staged_step_s)) - 1;
                refusal := ACCEPTED;
            END_IF;
        END_IF;

        IF refusal = ACCEPTED THEN
            crc := MPCD_CRC(DWORD#16#FFFFFFFF, UDINT_TO_DWORD(staged_start));
            crc := MPCD_CRC(crc, DINT_TO_DWORD(staged_step_s));
            crc := MPCD_CRC(crc, UDINT_TO_DWORD(staged_expiry));
            FOR v := 1 TO VALVES DO
                FOR k := 0 TO last_k DO
                    IF ABS(staged[v, k]) <= LARGEST THEN
                        crc := MPCD_CRC(crc, DINT_TO_DWORD(REAL_TO_DINT(staged[v, k] * 1000.0)));
                    ELSE
                        refusal := BAD_BOUNDS; (* not finite, so it has no checksum *)
                    END_IF;
                END_FOR;
            END_FOR;
            IF (refusal = ACCEPTED) AND (MAX(DWORD_TO_DINT((NOT crc) AND DWORD#16#7FFFFFFF), 1) <> staged_checksum) THEN
                refusal := BAD_CHECKSUM;
            END_IF;
        END_IF;

        IF (refusal = ACCEPTED) AND ((now_utc >= staged_expiry) OR (now_utc + EARLY_S < staged_start)) THEN
            refusal := BAD_TIME;
        END_IF;

        IF refusal = ACCEPTED THEN
            k_now := UDINT_TO_DINT((MAX(now_utc, staged_start) - staged_start) / DINT_TO_UDINT(staged_step_s));
            FOR v := 1 TO VALVES DO
                IF enabled[v] THEN
                    previous := LIMIT(LOWEST[v], in_force[v], HIGHEST[v]);
                    FOR k := k_now TO last_k DO
                        IF (staged[v, k] < LOWEST[v] - TOLERANCE) OR (staged[v, k] > HIGHEST[v] + TOLERANCE) THEN
                            refusal := BAD_BOUNDS;
                        ELSIF (refusal = ACCEPTED) AND (MAX_MOVE[v] > 0.0) THEN
                            (* Written so that a NaN in force fails. *)
                            IF NOT ((ABS(in_force[v]) <= LARGEST) AND (ABS(staged[v, k] - previous) <= MAX_MOVE[v] + TOLERANCE)) THEN
                                refusal := BAD_MOVE;
                            END_IF;
                        END_IF;
                        previous := staged[v, k];
                    END_FOR;
                END_IF;
            END_FOR;
        END_IF;

        IF refusal = ACCEPTED THEN
            FOR v := 1 TO VALVES DO
                following[v] := enabled[v];
                FOR k := 0 TO last_k DO
                    active[v, k] := staged[v, k];
                END_FOR;
            END_FOR;
            active_start := staged_start;
            active_step_s := DINT_TO_UDINT(staged_step_s);
            active_expiry := staged_expiry;
            plan_active := staged_checksum;
            remote := TRUE;
            heard := TRUE;
            IF heartbeat = 0 THEN
                heartbeat := 1;
                last_heartbeat := 1;
            END_IF;
        END_IF;
        plan_refusal := refusal;
        plan_acknowledged := sequence;
    END_IF;

    (* Fall back. Only a new commit resumes remote control. *)
    silence(IN := remote AND NOT heard, PT := HEARTBEAT_TIMEOUT);
    fall_back := (heartbeat = 0) OR (now_utc >= active_expiry) OR (now_utc + EARLY_S < active_start);
    IF fall_back OR silence.Q THEN
        remote := FALSE;
        plan_active := 0;
    END_IF;
    IF remote THEN
        k_now := UDINT_TO_DINT((MAX(now_utc, active_start) - active_start) / active_step_s);
    END_IF;
{% endif %}

    (* A disabled PCV holds, a disabled AFV shuts, and either rejoins with its next new values. *)
    FOR v := 1 TO VALVES DO
{% if scalar %}
        last_written[v] := written[v];
{% else %}
        following[v] := following[v] AND enabled[v] AND remote;
{% endif %}
        IF remote AND following[v] THEN
            driven[v] := TRUE;
            command[v] := {{ "setpoint[v]" if scalar else "active[v, k_now]" }};
        ELSIF NOT HOLDS[v] OR (enabled[v] AND NOT remote) THEN
            driven[v] := FALSE;
        END_IF;
        IF NOT driven[v] AND NOT HOLDS[v] THEN
            command[v] := 0.0;
        END_IF;
    END_FOR;
{% for v in valves %}
    {{ v.name }}_driven := driven[{{ loop.index }}];
    {{ v.name }}_command := command[{{ loop.index }}];
{% if scalar %}
    IF written[{{ loop.index }}] = NO_SETPOINT THEN
        {{ v.name }}_setpoint := NO_SETPOINT;
    END_IF;
{% endif %}
{% endfor %}
END_FUNCTION_BLOCK
