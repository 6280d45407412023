-- One priority owns the scores from floor to ceiling. The values follow the lifetime.
local queue, floor, ceiling, limit, lifetime = KEYS[1], ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]

local last = redis.call('ZRANGE', queue, ceiling, floor, 'BYSCORE', 'REV', 'LIMIT', 0, 1, 'WITHSCORES')
local score = tonumber(last[2] or floor)
local length = redis.call('ZCARD', queue)
local outcomes = {}
for i = 5, #ARGV do
  local outcome
  if redis.call('ZSCORE', queue, ARGV[i]) then
    outcome = 'there'
  elseif length >= limit then
    outcome = 'full'
  else
    score, length = score + 1, length + 1
    redis.call('ZADD', queue, string.format('%.0f', score), ARGV[i])
    outcome = redis.call('ZRANK', queue, ARGV[i]) == 0 and 'first' or 'behind'
  end
  table.insert(outcomes, outcome)
end
if redis.call('PTTL', queue) < tonumber(lifetime) then
  redis.call('PEXPIRE', queue, lifetime)
end
return outcomes
