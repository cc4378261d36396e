-- Returns an outcome byte for each write. append.rs builds the arguments. The conditions and the
-- mutations of all writes are in one list each, and each write says where its own end.
CREATE OR REPLACE FUNCTION causalmesh_append(
    expected_id bigint, own_slot bigint, claim_number bigint, claimant bigint, first_seq bigint,
    clock bigint[], payload bytea, max_clock_lead bigint, max_stamp_step bigint,
    stamps bigint[], previous_stamps bigint[], condition_ends bigint[], mutation_ends bigint[],
    condition_keys bytea[], condition_stamps bigint[], condition_values bytea[],
    keys bytea[], value_starts bigint[], value_lengths bigint[], expiries bigint[], dues bigint[]
) RETURNS bytea LANGUAGE plpgsql AS $$
DECLARE
    state causalmesh_state := causalmesh_lock(expected_id);
    now bigint := causalmesh_now();
    count int := cardinality(stamps);
    own causalmesh_slots;
    resent int;
    answer bytea := convert_to(repeat('f', count), 'UTF8');
    entry record;
    outcome text;
    new_stamp bigint;
    new_value bytea;
    found_stamp bigint;
    is_same_value boolean;
BEGIN
    SELECT * INTO own FROM causalmesh_slots WHERE slot = own_slot;
    IF own.claims > claim_number THEN RAISE 'CMFENCED'; END IF;
    IF NOT FOUND OR own.claims <> claim_number OR own.holder <> claimant THEN RAISE 'CMBACKWARDS'; END IF;
    IF first_seq > own.head + 1 THEN RAISE 'CMSEQUENCE'; END IF;
    resent := least(own.head + 1 - first_seq, count);
    IF resent < count AND previous_stamps[resent + 1] <> own.last_stamp OR EXISTS (
        SELECT FROM unnest(clock) WITH ORDINALITY AS needed (seq, place)
        WHERE place - 1 <> own_slot AND seq > coalesce((SELECT head FROM causalmesh_slots WHERE slot = place - 1), 0)
    ) THEN
        RAISE 'CMBACKWARDS';
    END IF;

    IF resent > 0 THEN
        FOR entry IN
            SELECT last_seq, outcomes FROM causalmesh_log
            WHERE slot = own_slot AND last_seq >= first_seq ORDER BY last_seq
        LOOP
            FOR place IN greatest(entry.last_seq - length(entry.outcomes) + 1 - first_seq, 0)
                    .. least(entry.last_seq - first_seq, resent - 1) LOOP
                answer := set_byte(answer, place,
                    get_byte(entry.outcomes, (length(entry.outcomes) - 1 - (entry.last_seq - first_seq - place))::int));
            END LOOP;
            EXIT WHEN entry.last_seq - first_seq >= resent - 1;
        END LOOP;
        IF resent = count THEN RETURN answer; END IF;
    END IF;

    FOR write IN resent + 1 .. count LOOP
        new_stamp := stamps[write];
        outcome := 'a';
        -- A stamp too large for a bigint is negative here, and so refused as it should be.
        IF new_stamp <= state.horizon
            OR new_stamp >> 6 > greatest(now + max_clock_lead, (state.highest >> 6) + max_stamp_step) THEN
            outcome := 's';
        ELSE
            FOR item IN coalesce(condition_ends[write - 1], 0) + 1 .. condition_ends[write] LOOP
                SELECT CASE WHEN seq > 0 THEN stamp END, value IS NOT DISTINCT FROM condition_values[item]
                INTO found_stamp, is_same_value FROM causalmesh_entries WHERE key = condition_keys[item] FOR UPDATE;
                IF coalesce(found_stamp, state.horizon) <> condition_stamps[item]
                    OR NOT coalesce(is_same_value, condition_values[item] IS NULL) THEN
                    outcome := 'c';
                    EXIT;
                END IF;
            END LOOP;
        END IF;
        answer := set_byte(answer, write - 1, ascii(outcome));
        CONTINUE WHEN outcome <> 'a';

        state.highest := greatest(state.highest, new_stamp);
        FOR item IN coalesce(mutation_ends[write - 1], 0) + 1 .. mutation_ends[write] LOOP
            new_value := substr(payload, value_starts[item]::int + 1, value_lengths[item]::int);
            UPDATE causalmesh_entries
            SET stamp = new_stamp, seq = first_seq + write - 1, due = dues[item],
                expires_at = expiries[item], value = new_value
            WHERE key = keys[item] AND stamp < new_stamp;
            IF NOT FOUND THEN
                INSERT INTO causalmesh_entries (stamp, seq, due, expires_at, key, value)
                VALUES (new_stamp, first_seq + write - 1, dues[item], expiries[item], keys[item], new_value)
                ON CONFLICT DO NOTHING;
            END IF;
        END LOOP;
    END LOOP;

    INSERT INTO causalmesh_log (slot, last_seq, log_position, appended_at, outcomes, payload)
    VALUES (own_slot, first_seq + count - 1, state.log_position + 1, now, substr(answer, resent + 1), payload);
    UPDATE causalmesh_slots
    SET head = first_seq + count - 1, last_stamp = stamps[count], log_bytes = log_bytes + length(payload)
    WHERE slot = own_slot;
    UPDATE causalmesh_state SET highest = state.highest, log_position = log_position + 1 WHERE singleton;
    RETURN answer;
END $$;
