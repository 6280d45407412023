-- After the lifetime come names and values in turn.
local map, lifetime = KEYS[1], ARGV[1]

for i = 2, #ARGV, 2 do
  redis.call('HSET', map, ARGV[i], ARGV[i + 1])
end
if lifetime ~= '0' and redis.call('PTTL', map) < tonumber(lifetime) then
  redis.call('PEXPIRE', map, lifetime)
end
return redis.call('HLEN', map)
