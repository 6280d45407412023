local log, at, value, oldest, lifetime = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4]

redis.call('ZREMRANGEBYSCORE', log, '-inf', '(' .. oldest)
redis.call('ZADD', log, 'NX', at, value)
if redis.call('PTTL', log) < tonumber(lifetime) then
  redis.call('PEXPIRE', log, lifetime)
end
