-- The holders' map also has the version of the record that it counts for, under an empty name.
local record, holders, value, lifetime = KEYS[1], KEYS[2], ARGV[1], ARGV[2]

if redis.call('SET', record, value, 'NX') then
  redis.call('HSET', holders, '', string.sub(value, 1, 8))
else
  redis.call('HSETNX', holders, '', '')
end
for i = 3, #ARGV do
  redis.call('HSET', holders, ARGV[i], '')
end
for _, key in ipairs(KEYS) do
  if redis.call('PTTL', key) < tonumber(lifetime) then
    redis.call('PEXPIRE', key, lifetime)
  end
end
return redis.call('HLEN', holders) - 1
