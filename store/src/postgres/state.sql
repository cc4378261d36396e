-- The identity, the lease and the slots. The connection's search_path names the schema.
--
-- A STABLE function sees the snapshot of the statement that calls it, which makes a read atomic.

CREATE OR REPLACE FUNCTION causalmesh_now() RETURNS bigint LANGUAGE sql AS $$
    SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint
$$;

CREATE OR REPLACE FUNCTION causalmesh_check(state causalmesh_state, expected_id bigint)
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF state.format <> 1 THEN RAISE 'CMFORMAT %', state.format; END IF;
    IF state.id IS DISTINCT FROM expected_id THEN RAISE 'CMIDENTITY'; END IF;
END $$;

CREATE OR REPLACE FUNCTION causalmesh_lock(expected_id bigint) RETURNS causalmesh_state LANGUAGE plpgsql AS $$
DECLARE
    state causalmesh_state;
BEGIN
    SELECT * INTO state FROM causalmesh_state WHERE singleton FOR UPDATE;
    PERFORM causalmesh_check(state, expected_id);
    RETURN state;
END $$;

-- `slots` has four numbers for each slot: the slot, its head, its last stamp and its trim point.
CREATE OR REPLACE FUNCTION causalmesh_heads(
    expected_id bigint, OUT horizon bigint, OUT highest bigint, OUT now bigint, OUT slots bigint[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    state causalmesh_state;
BEGIN
    SELECT * INTO state FROM causalmesh_state WHERE singleton;
    PERFORM causalmesh_check(state, expected_id);
    horizon := state.horizon;
    highest := state.highest;
    now := causalmesh_now();
    slots := ARRAY(SELECT unnest(ARRAY[slot, head, last_stamp, trimmed]) FROM causalmesh_slots ORDER BY slot);
END $$;

CREATE OR REPLACE FUNCTION causalmesh_take_lease(taker bytea, duration bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    now bigint := causalmesh_now();
    lease causalmesh_lease;
BEGIN
    INSERT INTO causalmesh_lease AS held (cluster, ends_at) VALUES (taker, now + duration)
    ON CONFLICT (singleton) DO UPDATE SET cluster = taker, ends_at = now + duration
    WHERE held.cluster = taker OR held.ends_at <= now;
    IF NOT FOUND THEN
        SELECT * INTO lease FROM causalmesh_lease WHERE singleton;
        RAISE 'CMLEASED %:%', least(lease.ends_at - now, duration), encode(lease.cluster, 'hex');
    END IF;
END $$;

-- See `Opening` in identity.rs.
CREATE OR REPLACE FUNCTION causalmesh_open(
    fresh_id bigint, fresh_generation bigint, fresh_key bytea, replaced_id bigint, taker bytea, lease bigint
) RETURNS causalmesh_state LANGUAGE plpgsql AS $$
DECLARE
    state causalmesh_state;
BEGIN
    UPDATE causalmesh_state
    SET id = fresh_id, generation = greatest(generation + 1, fresh_generation), token_key = fresh_key
    WHERE singleton AND id = replaced_id;
    SELECT * INTO state FROM causalmesh_state WHERE singleton;
    PERFORM causalmesh_check(state, coalesce(state.id, fresh_id));
    IF taker IS NOT NULL THEN PERFORM causalmesh_take_lease(taker, lease); END IF;
    RETURN state;
END $$;

CREATE OR REPLACE FUNCTION causalmesh_claim(
    expected_id bigint, claimed_slot bigint, claimant bigint,
    OUT number bigint, OUT highest bigint, OUT now bigint, OUT slots bigint[]
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM causalmesh_lock(expected_id);
    INSERT INTO causalmesh_slots AS held (slot, claims, holder) VALUES (claimed_slot, 1, claimant)
    ON CONFLICT (slot) DO UPDATE SET claims = held.claims + (held.holder <> claimant)::int, holder = claimant
    RETURNING claims INTO number;
    SELECT heads.highest, heads.now, heads.slots INTO highest, now, slots FROM causalmesh_heads(expected_id) heads;
END $$;

CREATE OR REPLACE FUNCTION causalmesh_poll(
    expected_id bigint, taker bytea, lease bigint, OUT highest bigint, OUT now bigint, OUT slots bigint[]
) LANGUAGE plpgsql AS $$
BEGIN
    SELECT heads.highest, heads.now, heads.slots INTO highest, now, slots FROM causalmesh_heads(expected_id) heads;
    -- An extension that a crash loses is made again by the next poll.
    PERFORM set_config('synchronous_commit', 'off', true);
    PERFORM causalmesh_take_lease(taker, lease);
END $$;
