-- Returns the state, and for each key that was read: its record, its value, and the time in
-- milliseconds at which Redis will expire it, if positive. In place of a value that cannot be
-- served, 1 stands for another type and 2 for too large.
local max_bytes, max_value_bytes = tonumber(ARGV[3]), tonumber(ARGV[4])

local _, fields = checked_state()
local found, bytes = {}, 0
for index, key in ipairs(KEYS) do
  local value, expiry = false, call('PEXPIRETIME', key)
  if expiry ~= -2 then
    local length = redis.pcall('STRLEN', key)
    if type(length) ~= 'number' then
      value = 1
    elseif length > max_value_bytes then
      value = 2
    else
      value, bytes = call('GET', key), bytes + length
    end
  end
  found[index] = { call('HGET', VERSIONS, key), value, math.min(expiry, 2 ^ 52) }
  if bytes > max_bytes then break end
end
return { fields, found }
