-- The start of every script. ARGV[1] is the prefix of our own keys, and KEYS are users' keys.
--
-- Lua's numbers hold 53 bits, so a stamp is packed as its time and its slot, and ids and holders
-- are compared as text. A script that fails is not rolled back, so each one checks all that can
-- go wrong before its first write.

local FORMAT = '1'
-- STATE has the fields format, id, generation, token_key, horizon, highest, position (the last in
-- LOG), lease_cluster and lease_end. For each slot it has claims:, holder:, head:, last_stamp:,
-- trimmed: and bytes: (of its log), each followed by the slot's number.
local STATE, VERSIONS, DUE, LOG = ARGV[1] .. 'state', ARGV[1] .. 'versions', ARGV[1] .. 'due', ARGV[1] .. 'log'
local INDEX = ARGV[1] .. 'index:'
local LAST_SLOT = 63

local STAMP, STAMP_BYTES, NO_STAMP = '>I8B', 9, '\0\0\0\0\0\0\0\0\0'
-- A record in VERSIONS: stamp and sequence number; then an expiry, or zero for a tombstone, or nothing.
local RECORD, RECORD_BYTES = '>I8BI8', 17
-- A member of a slot's INDEX: position in LOG, time of the append, size, then outcomes. Its score
-- is its last sequence number.
local ENTRY, ENTRY_BYTES = '>I8I8I8', 24

local call, pack, unpack_from = redis.call, struct.pack, struct.unpack

local function refuse(code, detail)
  error(redis.error_reply(code .. ' ' .. (detail or '-')))
end

-- Lua would write a large number with an exponent.
local function digits(number)
  return string.format('%d', number)
end

local function clock_time()
  local time = call('TIME')
  return time[1] * 1000000 + time[2]
end

local function is_above(time, slot, other_time, other_slot)
  return time > other_time or (time == other_time and slot > other_slot)
end

-- Nil for a key that never expires, and zero for a tombstone.
local function end_of(record)
  return record and #record > RECORD_BYTES and unpack_from('>I8', record, RECORD_BYTES + 1) or nil
end

-- As `due_time` in layout.rs.
local function due_time(record)
  local ends = end_of(record)
  return ends and math.max(ends, (unpack_from(STAMP, record)))
end

-- Calls a command with a list of any length, though `unpack` takes only about 8,000 items, and
-- joins the replies that are lists.
local function call_with(command, key, list)
  local joined
  for first = 1, #list, 4000 do
    local last, reply = math.min(first + 3999, #list), nil
    if key then
      reply = call(command, key, unpack(list, first, last))
    else
      reply = call(command, unpack(list, first, last))
    end
    if first == 1 then
      joined = reply
    elseif type(reply) == 'table' then
      for index = 1, #reply do joined[first + index - 1] = reply[index] end
    end
  end
  return joined or {}
end

local function check_format(format)
  if format and format ~= FORMAT then refuse('CMFORMAT', digits(tonumber(format) or 0)) end
end

local function check_identity(format, id)
  check_format(format)
  if id ~= ARGV[2] then refuse('CMIDENTITY') end
end

-- Returns STATE as a table, and as the list that replies carry, with the time added.
local function load_state()
  local state, fields = {}, call('HGETALL', STATE)
  for index = 1, #fields, 2 do state[fields[index]] = fields[index + 1] end
  state.now = clock_time()
  table.insert(fields, 'now')
  table.insert(fields, digits(state.now))
  return state, fields
end

-- For the scripts whose ARGV[2] is the id that the caller expects.
local function checked_state()
  local state, fields = load_state()
  check_identity(state.format, state.id)
  return state, fields
end

local function take_lease(state, cluster, length)
  local remaining = (state.lease_end or 0) - state.now
  if remaining > 0 and state.lease_cluster ~= cluster then
    local hex = string.gsub(state.lease_cluster, '.', function(char) return string.format('%02x', char:byte()) end)
    refuse('CMLEASED', digits(remaining) .. ':' .. hex)
  end
  call('HSET', STATE, 'lease_cluster', cluster, 'lease_end', digits(state.now + length))
end
