#!lua flags=allow-oom
local due, leased, name, lease_end, next_time = KEYS[1], KEYS[2], ARGV[1], ARGV[2], ARGV[3]

if tonumber(redis.call('ZSCORE', leased, name)) == tonumber(lease_end) then
  redis.call('ZREM', leased, name)
end
if next_time then
  redis.call('ZADD', due, 'LT', next_time, name)
end
