-- Returns the claim's number and the state.
local slot, holder = ARGV[3], ARGV[4]

local state, fields = checked_state()
local number = tonumber(state['claims:' .. slot] or 0)
if state['holder:' .. slot] ~= holder then
  number = number + 1
  call('HSET', STATE, 'claims:' .. slot, digits(number), 'holder:' .. slot, holder)
end
return { number, fields }
