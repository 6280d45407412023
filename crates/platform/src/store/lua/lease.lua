#!lua flags=allow-oom
local due, leased, now, lease_end, limit = KEYS[1], KEYS[2], ARGV[1], ARGV[2], tonumber(ARGV[3])

local lapsed = redis.call('ZRANGE', leased, '-inf', now, 'BYSCORE', 'LIMIT', 0, limit, 'WITHSCORES')
for i = 1, #lapsed, 2 do
  redis.call('ZREM', leased, lapsed[i])
  redis.call('ZADD', due, 'LT', lapsed[i + 1], lapsed[i])
end

-- A timer that was set again during its lease must wait, so look past as many as there are leases.
local taken = {}
local reach = limit + redis.call('ZCARD', leased)
local fallen_due = redis.call('ZRANGE', due, '-inf', now, 'BYSCORE', 'LIMIT', 0, reach, 'WITHSCORES')
for i = 1, #fallen_due, 2 do
  local name = fallen_due[i]
  if #taken == limit then
    break
  end
  if redis.call('ZADD', leased, 'NX', lease_end, name) == 1 then
    redis.call('ZREM', due, name)
    table.insert(taken, { name, fallen_due[i + 1] })
  end
end
return taken
