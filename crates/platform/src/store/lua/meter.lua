#!lua flags=allow-oom
-- The map of amounts has their sum under an empty name. Without a name, this only reads the sum.
local amounts, ends, now, name, amount, lifetime = KEYS[1], KEYS[2], ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local function set(item, to)
  local change = tonumber(to) - tonumber(redis.call('HGET', amounts, item) or 0)
  redis.call('HINCRBY', amounts, '', string.format('%.0f', change))
  if to == '0' then
    redis.call('HDEL', amounts, item)
    redis.call('ZREM', ends, item)
  else
    redis.call('HSET', amounts, item, to)
  end
end

for _, ended in ipairs(redis.call('ZRANGE', ends, '-inf', now, 'BYSCORE', 'LIMIT', 0, 256)) do
  set(ended, '0')
end
if lifetime then
  redis.call('ZADD', ends, 'GT', string.format('%.0f', now + lifetime), name)
  set(name, amount)
  for _, key in ipairs(KEYS) do
    if redis.call('PTTL', key) < tonumber(lifetime) then
      redis.call('PEXPIRE', key, lifetime)
    end
  end
elseif name and redis.call('HEXISTS', amounts, name) == 1 then
  set(name, amount)
end
if redis.call('EXISTS', ends) == 0 then
  redis.call('DEL', amounts)
end
return tonumber(redis.call('HGET', amounts, '') or 0)
