-- Drops old log entries, then tombstones and expired keys.
CREATE OR REPLACE FUNCTION causalmesh_trim(
    expected_id bigint, log_age bigint, max_log_bytes bigint, grace bigint, step bigint,
    OUT log_entries bigint, OUT tombstones bigint, OUT more boolean
) LANGUAGE plpgsql AS $$
DECLARE
    state causalmesh_state := causalmesh_lock(expected_id);
    now bigint := causalmesh_now();
    budget bigint := step;
    own causalmesh_slots;
    entry record;
    trim_point bigint;
BEGIN
    log_entries := 0; tombstones := 0; more := false;
    FOR own IN SELECT * FROM causalmesh_slots WHERE head > trimmed LOOP
        trim_point := own.trimmed;
        -- Starting at the trim point skips the dead rows that wait for a vacuum.
        FOR entry IN
            SELECT last_seq, appended_at, length(payload) FROM causalmesh_log
            WHERE slot = own.slot AND last_seq > own.trimmed ORDER BY last_seq
        LOOP
            EXIT WHEN entry.appended_at + log_age > now AND own.log_bytes <= max_log_bytes;
            more := budget = 0;
            EXIT WHEN more;
            trim_point := entry.last_seq;
            own.log_bytes := own.log_bytes - entry.length;
            budget := budget - 1;
        END LOOP;
        CONTINUE WHEN trim_point = own.trimmed;
        DELETE FROM causalmesh_log WHERE slot = own.slot AND last_seq > own.trimmed AND last_seq <= trim_point;
        UPDATE causalmesh_slots SET trimmed = trim_point, log_bytes = own.log_bytes WHERE slot = own.slot;
        log_entries := log_entries + trim_point - own.trimmed;
    END LOOP;

    FOR entry IN
        SELECT id, stamp, value IS NULL AS is_tombstone,
            CASE WHEN expires_at <= due THEN greatest(expires_at, 0) END AS expired_at
        FROM causalmesh_entries
        WHERE due <= now - grace AND seq <= (SELECT trimmed FROM causalmesh_slots WHERE slot = stamp % 64)
        ORDER BY due LIMIT step + 1 FOR UPDATE SKIP LOCKED
    LOOP
        IF tombstones = step THEN more := true; EXIT; END IF;
        IF entry.is_tombstone OR entry.expired_at IS NOT NULL THEN
            DELETE FROM causalmesh_entries WHERE id = entry.id;
        ELSE
            -- A row that another program has revived loses only our record.
            UPDATE causalmesh_entries SET stamp = 0, seq = 0, due = NULL WHERE id = entry.id;
        END IF;
        state.horizon := greatest(state.horizon, entry.stamp, entry.expired_at * 64 + 63);
        tombstones := tombstones + 1;
    END LOOP;
    IF tombstones > 0 THEN
        UPDATE causalmesh_state SET horizon = state.horizon, highest = greatest(highest, state.horizon) WHERE singleton;
    END IF;
END $$;
