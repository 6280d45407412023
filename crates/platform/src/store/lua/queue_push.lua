-- The keys are those of each queue. If there is a source to copy from, it comes first. Weights and values follow in turn.
local flow, note, max_count, max_weight = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local low, high, lifetime = ARGV[5], ARGV[6], ARGV[7]
local source = ARGV[8] == '1' and queue_at(1)

local function is_next(queue, value)
  local tag = redis.call('HGET', source.tags, value)
  local before = tag and redis.call('ZRANGE', source.index, '(' .. string.sub(tag, 1, 36), '[' .. flow, 'BYLEX', 'REV', 'LIMIT', 0, 1)[1]
  return not before or redis.call('ZSCORE', queue.values, string.sub(before, 37))
end

if source then
  find_head(source, flow)
end
local results = {}
for first = source and 1 + KEYS_PER_QUEUE or 1, #KEYS, KEYS_PER_QUEUE do
  local queue, floor = queue_at(first), floor_of(flow)
  drop_index_if_empty(queue)
  find_head(queue, flow)
  local last = redis.call('ZRANGE', queue.values, digits(floor + SPAN - 1), digits(floor), 'BYSCORE', 'REV', 'LIMIT', 0, 1, 'WITHSCORES')
  local score, count, weight, added = tonumber(last[2] or floor), flow_count(queue, flow), flow_weight(queue, flow), 0
  local outcomes = {}
  for i = 9, #ARGV, 2 do
    local own_weight, value, outcome = tonumber(ARGV[i]), ARGV[i + 1]
    if redis.call('ZSCORE', queue.values, value) then
      outcome = 'there'
    elseif source and not redis.call('ZSCORE', source.values, value) then
      outcome = 'absent'
    elseif count > 0 and (count >= max_count or weight + added + own_weight > max_weight) then
      outcome = 'full'
    elseif source and not is_next(queue, value) then
      outcome = 'absent'
    else
      untag(queue, value)
      score, count, added = score + 1, count + 1, added + own_weight
      redis.call('ZADD', queue.values, digits(score), value)
      redis.call('ZADD', queue.index, 0, flow .. digits(score) .. value)
      redis.call('HSET', queue.tags, value, flow .. digits(score) .. digits(own_weight) .. note)
      outcome = count == 1 and 'first' or 'behind'
    end
    table.insert(outcomes, outcome)
  end
  add_weight(queue, flow, added)
  find_head(queue, flow)
  -- The index lasts as long as the values, though its keys come and go with their contents.
  local longest = math.max(redis.call('PTTL', queue.values), tonumber(lifetime))
  for i = first, first + KEYS_PER_QUEUE - 1 do
    redis.call('PEXPIRE', KEYS[i], string.format('%.0f', longest))
  end
  table.insert(results, { outcomes, size_of(queue, low, high) })
end
return results
