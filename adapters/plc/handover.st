{# A Jinja template, which structured_text.py fills in. plcopen.py reads its declarations.
   Compilers differ, so it keeps to WHILE, arrays of one dimension from 0, NOT before a plain
   variable, and types of 32 bits. #}
{% set last_valve = valves | length - 1 %}
{% macro valve_inputs() %}
{% for v in valves %}
    {{ v.name }}_enabled : BOOL; (* {{ v.about("enabled") }} *)
{% if v.holds %}
    {{ v.name }}_in_force : REAL; (* {{ v.about("in_force") }} *)
{% endif %}
{% endfor %}
{% endmacro %}
{% macro valve_values() %}
{% for v in valves %}
{% if scalar %}
    {{ v.name }}_setpoint : REAL; (* {{ v.about("setpoint") }}. Reset to NO_SETPOINT on fallback. *)
{% else %}
    {{ v.name }}_schedule : ARRAY[0..{{ steps - 1 }}] OF REAL; (* {{ v.about("schedule") }} *)
{% endif %}
{% endfor %}
{% endmacro %}
{% macro valve_outputs() %}
    (* While a valve is not driven, a PCV takes its own profile and an AFV shuts. *)
{% for v in valves %}
    {{ v.name }}_driven : BOOL;
    {{ v.name }}_command : REAL; (* in {{ v.actuator.kind.unit }} *)
{% endfor %}
{% endmacro %}
(* The PLC's side of mpcd's {{ site.control.handover }} handover, for the site {{ site.name | comment }}.
   Written by `mpcd check --plc`. Write it again when the valves, their limits or their tags change.
   IEC 61131-3 Structured Text. Call MPCD_HANDOVER once in every scan, and retain nothing of it.
   No scan takes more than {{ load.most_turns }} turns of its loops.{{ "" if scalar else " It answers a plan within %d scans." % load.scans }} *)
{% if io %}

TYPE MPCD_VALVES :
STRUCT
{{ valve_inputs() }}{{ valve_values() }}{{ valve_outputs() }}END_STRUCT;
END_TYPE
{% endif %}

FUNCTION_BLOCK MPCD_HANDOVER
VAR_INPUT
{% if not scalar %}
    now_utc : UDINT; (* seconds since 1970 in UTC *)
{% endif %}
{% if not io %}
{{ valve_inputs() }}{{ "" if scalar else valve_values() }}{% endif %}
{% if scalar %}
    heartbeat : DINT;
{% else %}
    plan_start : UDINT;
    plan_step_s : DINT;
    plan_expiry : UDINT;
    plan_checksum : DINT;
    plan_commit : DINT;
{% endif %}
END_VAR
VAR_IN_OUT
{% if io %}
    io : MPCD_VALVES;
{% elif scalar %}
{{ valve_values() }}{% endif %}
{% if not scalar %}
    heartbeat : DINT; (* from mpcd. The block turns 0 into 1 when it takes a plan. *)
{% endif %}
END_VAR
VAR_OUTPUT
{% if not scalar %}
    plan_acknowledged : DINT;
    plan_refusal : DINT;
    plan_active : DINT;
{% endif %}
    remote : BOOL; (* mpcd is in control *)
{{ "" if io else valve_outputs() }}END_VAR
VAR CONSTANT
    VALVES : DINT := {{ valves | length }};
{% if scalar %}
    NO_SETPOINT : REAL := -9999.0;
{% else %}
    STEPS : DINT := {{ steps }};
    PLAN_SIZE : DINT := {{ valves | length * steps }};
    WORDS_IN_A_SCAN : DINT := {{ load.words_in_a_scan }}; (* of the checksum *)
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
    LOWEST : ARRAY[0..{{ last_valve }}] OF REAL := [{{ valves | map(attribute="actuator.travel.lowest") | map("real") | join(", ") }}]; (* in m or L/s, for {{ valves | map(attribute="name") | join(", ") }} *)
    HIGHEST : ARRAY[0..{{ last_valve }}] OF REAL := [{{ valves | map(attribute="actuator.travel.highest") | map("real") | join(", ") }}];
    MAX_MOVE : ARRAY[0..{{ last_valve }}] OF REAL := [{{ valves | map(attribute="max_move") | map("real") | join(", ") }}]; (* 0.0 for no limit *)
    HOLDS : ARRAY[0..{{ last_valve }}] OF BOOL := [{{ valves | map(attribute="holds") | map("upper") | join(", ") }}]; (* holds when disabled, or else shuts *)
{% if not scalar %}
    CRC_OF_BYTE : ARRAY[0..255] OF DWORD := [{{ crc_table | words }}]; (* the CRC-32 of zlib and Ethernet *)
{% for v in valves if v.rounding and v.rounding.halves %}
    {{ v.name }}_halves : ARRAY[0..{{ v.rounding.halves | length - 1 }}] OF DWORD := [{{ v.rounding.halves | words }}]; (* which counts that end in half a thousandth round down *)
{% endfor %}
{% endif %}
END_VAR
VAR
    enabled : ARRAY[0..{{ last_valve }}] OF BOOL;
    in_force : ARRAY[0..{{ last_valve }}] OF REAL;
    following : ARRAY[0..{{ last_valve }}] OF BOOL; (* enabled ever since its values were accepted *)
    driven : ARRAY[0..{{ last_valve }}] OF BOOL;
    command : ARRAY[0..{{ last_valve }}] OF REAL;
{% if scalar %}
    was_enabled : ARRAY[0..{{ last_valve }}] OF BOOL;
    written : ARRAY[0..{{ last_valve }}] OF REAL; (* in the tag's unit *)
    last_written : ARRAY[0..{{ last_valve }}] OF REAL;
    offered : ARRAY[0..{{ last_valve }}] OF REAL;
    setpoint : ARRAY[0..{{ last_valve }}] OF REAL;
    any_following : BOOL;
    all_following : BOOL;
    waiting : BOOL;
{% else %}
    staged : ARRAY[0..{{ valves | length * steps - 1 }}] OF REAL; (* the private copy, valve after valve, in the tags' units *)
    staged_start : UDINT;
    staged_step_s : DINT;
    staged_expiry : UDINT;
    staged_checksum : DINT;
    staged_steps : DINT;
    sequence : DINT;
    plans : ARRAY[0..{{ 2 * valves | length * steps - 1 }}] OF REAL; (* the active plan and the one under test, in m or L/s *)
    active_first : DINT; (* where each of the two begins *)
    tested_first : DINT;
    active_start : UDINT;
    active_step_s : UDINT;
    active_expiry : UDINT;
    testing : BOOL;
    handed_back : BOOL; (* since the commit *)
    words_done : DINT;
    next_v : DINT;
    next_k : DINT;
    last_bad_bound : ARRAY[0..{{ last_valve }}] OF DINT; (* a step, or -1 *)
    last_bad_move : ARRAY[0..{{ last_valve }}] OF DINT;
    refusal : DINT;
    length_s : UDINT;
    whole_steps : UDINT;
    k_now : DINT;
    k : DINT;
    turns : DINT;
    amount : REAL;
    thousandths : DINT;
{% if valves | selectattr("rounding") | first is defined %}
    counts : DINT;
    carry : DINT;
    half : DINT;
{% endif %}
    item : DWORD;
    crc : DWORD;
    claimed : DINT;
{% endif %}
    started : BOOL;
    fall_back : BOOL;
    heard : BOOL;
    last_heartbeat : DINT;
    silence : TON;
    previous : REAL;
    sound : BOOL; (* Each test is written so that a NaN fails it. *)
    v : DINT;
END_VAR
{% for v in valves %}
    enabled[{{ loop.index0 }}] := {{ io }}{{ v.name }}_enabled;
{% if v.holds %}
    in_force[{{ loop.index0 }}] := {{ v.converted("in_force", io ~ v.name ~ "_in_force") }};
{% endif %}
{% if scalar %}
    written[{{ loop.index0 }}] := {{ io }}{{ v.name }}_setpoint;
    offered[{{ loop.index0 }}] := {{ v.converted("setpoint", io ~ v.name ~ "_setpoint") }};
{% endif %}
{% endfor %}
    heard := heartbeat <> last_heartbeat;
    last_heartbeat := heartbeat;
{% if scalar %}
    fall_back := (NOT started) OR (heard AND (heartbeat = 0));
    started := TRUE;

    (* Test each new setpoint. One that is refused ends remote control, so that no valve is left
       a step behind the others. *)
    any_following := FALSE;
    all_following := TRUE;
    v := 0;
    WHILE v < VALVES DO
        IF NOT enabled[v] THEN
            following[v] := FALSE;
        ELSIF NOT was_enabled[v] THEN
            written[v] := NO_SETPOINT;
        ELSE
            sound := written[v] = last_written[v];
            IF NOT sound THEN
                sound := (offered[v] >= LOWEST[v] - TOLERANCE) AND (offered[v] <= HIGHEST[v] + TOLERANCE);
                IF sound AND (MAX_MOVE[v] > 0.0) THEN
                    previous := LIMIT(LOWEST[v], in_force[v], HIGHEST[v]);
                    sound := (ABS(in_force[v]) <= LARGEST) AND (ABS(offered[v] - previous) <= MAX_MOVE[v] + TOLERANCE);
                END_IF;
                fall_back := fall_back OR (NOT sound);
                setpoint[v] := offered[v];
                following[v] := TRUE;
            END_IF;
        END_IF;
        was_enabled[v] := enabled[v];
        any_following := any_following OR following[v];
        all_following := all_following AND (following[v] OR (NOT enabled[v]));
        v := v + 1;
    END_WHILE;
    remote := remote OR (heard AND all_following);

    (* Setpoints that wait for a first heartbeat time out too. *)
    waiting := (remote AND (NOT heard)) OR (any_following AND (NOT remote));
    silence(IN := waiting, PT := HEARTBEAT_TIMEOUT);
    IF fall_back OR silence.Q THEN
        remote := FALSE;
        v := 0;
        WHILE v < VALVES DO
            following[v] := FALSE;
            written[v] := NO_SETPOINT;
            v := v + 1;
        END_WHILE;
    END_IF;
{% else %}
{% include "plan_check.st" %}

    (* Fall back. Only a new commit resumes remote control. *)
    silence(IN := remote AND (NOT heard), PT := HEARTBEAT_TIMEOUT);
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
    v := 0;
    WHILE v < VALVES DO
{% if scalar %}
        last_written[v] := written[v];
{% else %}
        following[v] := following[v] AND enabled[v] AND remote;
{% endif %}
        IF remote AND following[v] THEN
            driven[v] := TRUE;
            command[v] := {{ "setpoint[v]" if scalar else "plans[active_first + v * STEPS + k_now]" }};
        ELSIF (NOT HOLDS[v]) OR (enabled[v] AND (NOT remote)) THEN
            driven[v] := FALSE;
        END_IF;
        IF (NOT driven[v]) AND (NOT HOLDS[v]) THEN
            command[v] := 0.0;
        END_IF;
        v := v + 1;
    END_WHILE;
{% for v in valves %}
    {{ io }}{{ v.name }}_driven := driven[{{ loop.index0 }}];
    {{ io }}{{ v.name }}_command := command[{{ loop.index0 }}];
{% if scalar %}
    IF written[{{ loop.index0 }}] = NO_SETPOINT THEN
        {{ io }}{{ v.name }}_setpoint := NO_SETPOINT;
    END_IF;
{% endif %}
{% endfor %}
END_FUNCTION_BLOCK
