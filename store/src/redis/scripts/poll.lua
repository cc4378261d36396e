-- Returns the state.
local cluster, lease = ARGV[3], ARGV[4]

local state, fields = checked_state()
take_lease(state, cluster, lease)
return fields
