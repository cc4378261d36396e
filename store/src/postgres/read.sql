-- Reading keys and the log. A statement calls these beside causalmesh_heads, which checks the id.

-- `lengths` tells a value that is too large to send from none.
CREATE OR REPLACE FUNCTION causalmesh_read(
    keys bytea[], max_bytes bigint, max_value_bytes bigint,
    OUT contents bytea[], OUT lengths bigint[], OUT expiries bigint[], OUT stamps bigint[], OUT seqs bigint[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    entry record;
    bytes bigint := 0;
BEGIN
    contents := '{}'; lengths := '{}'; expiries := '{}'; stamps := '{}'; seqs := '{}';
    FOR item IN 1 .. cardinality(keys) LOOP
        SELECT CASE WHEN length(value) <= max_value_bytes THEN value END AS value, length(value), expires_at, stamp, seq
        INTO entry FROM causalmesh_entries WHERE key = keys[item];
        contents[item] := entry.value;
        lengths[item] := coalesce(entry.length, 0);
        expiries[item] := entry.expires_at;
        stamps[item] := coalesce(entry.stamp, 0);
        seqs[item] := coalesce(entry.seq, 0);
        bytes := bytes + coalesce(length(entry.value), 0);
        EXIT WHEN bytes > max_bytes;
    END LOOP;
END $$;

-- Entries in the order of their appends. `reached[slot + 1]` is what the caller has of a slot.
CREATE OR REPLACE FUNCTION causalmesh_read_log(
    reached bigint[], max_bytes bigint, max_entries bigint, OUT entry_outcomes bytea[], OUT payloads bytea[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    chosen record;
    entry record;
    count int := 0;
    bytes bigint := 0;
BEGIN
    entry_outcomes := '{}'; payloads := '{}';
    FOR chosen IN
        SELECT log.slot, log.last_seq
        FROM causalmesh_slots slots, LATERAL (
            SELECT slot, last_seq, log_position FROM causalmesh_log
            WHERE slot = slots.slot AND last_seq > coalesce(reached[slots.slot + 1], 0)
            ORDER BY last_seq LIMIT max_entries
        ) log
        WHERE coalesce(reached[slots.slot + 1], 0) >= slots.trimmed
        ORDER BY log.log_position LIMIT max_entries
    LOOP
        -- Fetched one by one, since a loop loads its rows ahead of need.
        SELECT outcomes, payload INTO entry FROM causalmesh_log WHERE slot = chosen.slot AND last_seq = chosen.last_seq;
        count := count + 1;
        entry_outcomes[count] := entry.outcomes;
        payloads[count] := entry.payload;
        bytes := bytes + length(entry.payload);
        EXIT WHEN bytes > max_bytes;
    END LOOP;
END $$;
