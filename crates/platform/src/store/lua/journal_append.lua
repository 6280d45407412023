-- The number also leads the member, so that equal values stay apart.
local journal, value, keep = KEYS[1], ARGV[1], tonumber(ARGV[2])

local last = redis.call('ZRANGE', journal, -1, -1, 'WITHSCORES')
local number = string.format('%.0f', tonumber(last[2] or 0) + 1)
redis.call('ZADD', journal, number, number .. ' ' .. value)
redis.call('ZREMRANGEBYRANK', journal, 0, -keep - 1)
