#!lua flags=allow-oom
-- A record that was written some other way may have holders that are not listed, so it is left to expire.
local record, holders = KEYS[1], KEYS[2]

for _, holder in ipairs(ARGV) do
  redis.call('HDEL', holders, holder)
end
local left = redis.call('HLEN', holders) - 1
if left == 0 then
  if redis.call('HGET', holders, '') == redis.call('GETRANGE', record, 0, 7) then
    redis.call('DEL', record)
  end
  redis.call('DEL', holders)
end
return math.max(left, 0)
