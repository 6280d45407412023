-- After the lifetime come names and values in turn.
local map, lifetime = KEYS[1], ARGV[1]

-- The time that a value starts with, as stamp.rs writes it.
local function stamp(value)
  return value and string.sub(value, 1, 3) == '\250\127\020' and tonumber(string.sub(value, 4, 23))
end

for i = 2, #ARGV, 2 do
  local at = stamp(ARGV[i + 1])
  if not at or at >= (stamp(redis.call('HGET', map, ARGV[i])) or 0) then
    redis.call('HSET', map, ARGV[i], ARGV[i + 1])
  end
end
if lifetime ~= '0' and redis.call('PTTL', map) < tonumber(lifetime) then
  redis.call('PEXPIRE', map, lifetime)
end
return redis.call('HLEN', map)
