-- Returns an outcome byte for each write. append.rs builds the arguments, and describes them.
local slot_name, claim_number, holder, first_seq, lowest_time, limits, clock, plan, slices = unpack(ARGV, 3, 11)
local keys, arguments, payload = KEYS, ARGV, ARGV[#ARGV]
local RECORDS, VALUES = 11, 11 + #keys
local PLAN, PLAN_BYTES, PREVIOUS_OFFSET = '>I8BI4I4', 26, 17
local MAX_CLOCK_LEAD, MAX_STAMP_STEP, MAX_VALUE_BYTES = unpack_from('>I8I8I8', limits)
first_seq = tonumber(first_seq)
local last_seq = first_seq + #plan / PLAN_BYTES - 1
local index_key = INDEX .. slot_name

local head_field, stamp_field, bytes_field = 'head:' .. slot_name, 'last_stamp:' .. slot_name, 'bytes:' .. slot_name
local fields = {
  'format', 'id', 'horizon', 'highest', 'position', 'claims:' .. slot_name, 'holder:' .. slot_name,
  head_field, stamp_field, 'trimmed:' .. slot_name, bytes_field,
}
local needed = {}
for at = 1, #clock, 9 do
  local other, seq = unpack_from('>BI8', clock, at)
  fields[#fields + 1] = 'head:' .. other
  needed[#fields] = seq
end
local state = call('HMGET', STATE, unpack(fields))
local format, id, horizon, highest, position, claims, claimant, head, last_stamp, trimmed, log_bytes = unpack(state)
head = tonumber(head or 0)

check_identity(format, id)
if tonumber(claims or 0) > tonumber(claim_number) then refuse('CMFENCED') end
if claims ~= claim_number or claimant ~= holder then refuse('CMBACKWARDS') end
if first_seq > head + 1 then refuse('CMSEQUENCE') end
if last_seq > head then
  local at = (head + 1 - first_seq) * PLAN_BYTES + PREVIOUS_OFFSET
  if string.sub(plan, at + 1, at + STAMP_BYTES) ~= (last_stamp or NO_STAMP) then refuse('CMBACKWARDS') end
end
for field, seq in pairs(needed) do
  if seq > tonumber(state[field] or 0) then refuse('CMBACKWARDS') end
end

-- The outcomes of the writes that were sent before.
local logged = ''
if first_seq <= head then
  local last_logged = math.min(head, last_seq)
  local seq = math.max(first_seq, math.min(tonumber(trimmed or 0), last_logged) + 1)
  logged = string.rep('f', seq - first_seq)
  while seq <= last_logged do
    local entry = call('ZRANGE', index_key, digits(seq), '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
    if not entry[1] or entry[2] - seq >= #entry[1] - ENTRY_BYTES then refuse('CMLOG') end
    local from = #entry[1] - (entry[2] - seq)
    logged = logged .. string.sub(entry[1], from, from + last_logged - seq)
    seq = entry[2] + 1
  end
  if last_seq <= head then return logged end
end

for at = 1, #slices, 12 do
  local item, start, length = unpack_from('>I4I4I4', slices, at)
  arguments[VALUES + item] = string.sub(payload, start + 1, start + length)
end

local horizon_time, horizon_slot = unpack_from(STAMP, horizon)
local highest_time, highest_slot = unpack_from(STAMP, highest)
local now = clock_time()
-- A write above the highest stamp wins every key, unseen.
local stored = tonumber(lowest_time) > highest_time and {} or call_with('HMGET', VERSIONS, keys)
-- For each key that has changed so far, the item that it has taken.
local winners, changed, changed_count = {}, {}, 0

local function holds(item)
  local key = keys[item]
  local winner = winners[key]
  local record = winner and arguments[RECORDS + winner] or stored[item] or horizon
  local expected = arguments[RECORDS + item]
  if string.sub(record, 1, STAMP_BYTES) ~= string.sub(expected, 1, STAMP_BYTES) then return false end
  local value
  if winner then
    value = end_of(record) ~= 0 and arguments[VALUES + winner]
  else
    local length = redis.pcall('STRLEN', key)
    if type(length) ~= 'number' or length > MAX_VALUE_BYTES then return false end
    value = call('GET', key)
  end
  return value == (end_of(expected) ~= 0 and arguments[VALUES + item])
end

local outcomes, item = {}, 0
for seq = first_seq, last_seq do
  local time, slot, conditions, mutations = unpack_from(PLAN, plan, (seq - first_seq) * PLAN_BYTES + 1)
  if seq > head then
    local outcome = 'a'
    if not is_above(time, slot, horizon_time, horizon_slot)
      or (time > now + MAX_CLOCK_LEAD and time > highest_time + MAX_STAMP_STEP) then
      outcome = 's'
    else
      for condition = item + 1, item + conditions do
        if not holds(condition) then outcome = 'c' break end
      end
    end
    if outcome == 'a' then
      if is_above(time, slot, highest_time, highest_slot) then highest_time, highest_slot = time, slot end
      for mutation = item + conditions + 1, item + conditions + mutations do
        local key = keys[mutation]
        local winner = winners[key]
        local record = winner and arguments[RECORDS + winner] or stored[mutation]
        if not record or is_above(time, slot, unpack_from(STAMP, record)) then
          winners[key] = mutation
          if not winner then
            changed_count = changed_count + 1
            changed[changed_count] = key
          end
        end
      end
    end
    outcomes[seq - head] = outcome
  end
  item = item + conditions + mutations
end
outcomes = table.concat(outcomes)

local records, sets, set_count, deletes, dues = {}, {}, 0, {}, {}
for index = 1, changed_count do
  local key = changed[index]
  local winner = winners[key]
  local record = arguments[RECORDS + winner]
  records[2 * index - 1], records[2 * index] = key, record
  local is_plain = #record == RECORD_BYTES
  if is_plain or end_of(record) > 0 then
    sets[set_count + 1], sets[set_count + 2], set_count = key, arguments[VALUES + winner], set_count + 2
  else
    deletes[#deletes + 1] = key
  end
  -- A key that is no longer due keeps its member of DUE, which trimming checks against the record.
  if not is_plain then
    dues[#dues + 1] = digits(due_time(record))
    dues[#dues + 1] = key
  end
end

-- These fail if another program has put something of another type there. MSET and UNLINK cannot.
call('HLEN', VERSIONS)
call('ZCARD', index_key)
if #dues > 0 then call('ZCARD', DUE) end
position = position + 1
call('HSET', LOG, digits(position), payload)
call('ZADD', index_key, digits(last_seq), pack(ENTRY, position, now, #payload) .. outcomes)
call_with('MSET', nil, sets)
call_with('UNLINK', nil, deletes)
call_with('HSET', VERSIONS, records)
call_with('ZADD', DUE, dues)
call('HSET', STATE, 'position', digits(position), 'highest', pack(STAMP, highest_time, highest_slot),
  head_field, digits(last_seq), stamp_field, string.sub(plan, -PLAN_BYTES, -PLAN_BYTES + STAMP_BYTES - 1),
  bytes_field, digits((log_bytes or 0) + #payload))
return logged .. outcomes
