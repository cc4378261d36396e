-- Returns the next cursor, and the keys that hold a string that has not expired.
local cursor, pattern, count = unpack(ARGV, 2)

check_format(call('HGET', STATE, 'format'))
local next_cursor, keys = unpack(call('SCAN', cursor, 'MATCH', pattern, 'COUNT', count, 'TYPE', 'string'))
local records, now, live = call_with('HMGET', VERSIONS, keys), clock_time(), {}
for index, key in ipairs(keys) do
  local ends = end_of(records[index]) or 0
  if ends == 0 or ends > now or call('PEXPIRETIME', key) > 0 then table.insert(live, key) end
end
return { next_cursor, live }
