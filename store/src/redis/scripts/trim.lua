-- Returns how many writes and keys it dropped, and 1 if there is more to do.
local log_age, max_log_bytes, grace, step = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])

local state = checked_state()
local more = 0
-- These fail if another program has put something of another type there.
call('HLEN', LOG)
call('HLEN', VERSIONS)

local trimmed, writes, budget = {}, 0, step
for slot = 0, LAST_SLOT do
  trimmed[slot] = tonumber(state['trimmed:' .. slot] or 0)
  local bytes, positions, members, at = tonumber(state['bytes:' .. slot] or 0), {}, {}, 1
  while bytes > 0 do
    if at > #members then
      members, at = call('ZRANGE', INDEX .. slot, #positions, #positions + 31, 'WITHSCORES'), 1
      if #members == 0 then break end
    end
    local position, appended_at, size = unpack_from(ENTRY, members[at])
    if appended_at + log_age > state.now and bytes <= max_log_bytes then break end
    if budget == 0 then more = 1 break end
    table.insert(positions, digits(position))
    local last_seq = tonumber(members[at + 1])
    writes, trimmed[slot] = writes + last_seq - trimmed[slot], last_seq
    bytes, budget, at = bytes - size, budget - 1, at + 2
  end
  if #positions > 0 then
    call('HSET', STATE, 'trimmed:' .. slot, digits(trimmed[slot]), 'bytes:' .. slot, digits(bytes))
    call('ZREMRANGEBYRANK', INDEX .. slot, 0, #positions - 1)
    call_with('HDEL', LOG, positions)
  end
end

local cutoff = state.now - grace
local keys = call('ZRANGE', DUE, '-inf', digits(cutoff), 'BYSCORE', 'LIMIT', 0, step + 1)
local records = call_with('HMGET', VERSIONS, keys)
local horizon_time, horizon_slot = unpack_from(STAMP, state.horizon)
local settled, dropped, expired = {}, {}, {}
local function raise_horizon(time, slot)
  if is_above(time, slot, horizon_time, horizon_slot) then horizon_time, horizon_slot = time, slot end
end
for index = 1, math.min(#keys, step) do
  local key, record = keys[index], records[index]
  local ends = end_of(record)
  if not ends then
    table.insert(settled, key)
  else
    local time, slot, seq = unpack_from(RECORD, record)
    if seq <= trimmed[slot] then
      table.insert(settled, key)
      table.insert(dropped, key)
      raise_horizon(time, slot)
      if ends > 0 then
        raise_horizon(ends, LAST_SLOT)
        -- A key that has a TTL or another type is another program's by now.
        if call('PEXPIRETIME', key) == -1 and type(redis.pcall('STRLEN', key)) == 'number' then
          table.insert(expired, key)
        end
      end
    end
  end
end
-- Keys that wait for their log entries can fill a step. Those behind them then wait as long.
if #keys > step and #settled > 0 then more = 1 end

if #dropped > 0 then
  local horizon = pack(STAMP, horizon_time, horizon_slot)
  local is_highest = is_above(horizon_time, horizon_slot, unpack_from(STAMP, state.highest))
  call('HSET', STATE, 'horizon', horizon, 'highest', is_highest and horizon or state.highest)
end
call_with('UNLINK', nil, expired)
call_with('HDEL', VERSIONS, dropped)
call_with('ZREM', DUE, settled)
return { writes, #dropped, more }
