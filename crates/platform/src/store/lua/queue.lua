-- What the queue scripts share. A queue is a sorted set of values, and five keys that index it by flow.
--
-- A score is the inverted priority times SPAN, plus a count. A flow's name is the inverted priority in 4 hex digits,
-- and then its ID in 16. A writer of format v1 changes only the sorted set, so the index may lack values or have too many.
local SPAN, KEYS_PER_QUEUE = 2 ^ 36, 6

local function queue_at(first)
  return {
    values = KEYS[first],
    -- Flow, score and value, in lexical order.
    index = KEYS[first + 1],
    -- Each flow, by the score of its first value.
    heads = KEYS[first + 2],
    -- Each flow, by its priority and then its weight.
    sizes = KEYS[first + 3],
    -- For each value: flow, score, weight and note.
    tags = KEYS[first + 4],
    -- The weight of each priority.
    weights = KEYS[first + 5],
  }
end

local function digits(number)
  return string.format('%016.0f', number)
end

local function floor_of(flow)
  return tonumber(string.sub(flow, 1, 4), 16) * SPAN
end

local function flow_count(queue, flow)
  return redis.call('ZLEXCOUNT', queue.index, '[' .. flow, '(' .. flow .. '~')
end

local function flow_weight(queue, flow)
  return (tonumber(redis.call('ZSCORE', queue.sizes, flow)) or floor_of(flow)) - floor_of(flow)
end

local function add_weight(queue, flow, weight)
  redis.call('ZADD', queue.sizes, digits(floor_of(flow) + flow_weight(queue, flow) + weight), flow)
  if redis.call('HINCRBY', queue.weights, string.sub(flow, 1, 4), string.format('%.0f', weight)) <= 0 then
    redis.call('HDEL', queue.weights, string.sub(flow, 1, 4))
  end
end

-- Takes a value out of the index, and returns its flow.
local function untag(queue, value)
  local tag = redis.call('HGET', queue.tags, value)
  if tag then
    local flow = string.sub(tag, 1, 20)
    redis.call('HDEL', queue.tags, value)
    redis.call('ZREM', queue.index, string.sub(tag, 1, 36) .. value)
    add_weight(queue, flow, 0 - tonumber(string.sub(tag, 37, 52)))
    return flow
  end
end

-- Brings a flow's entry in `heads` up to date, and drops from its front what is no longer in the queue.
local function find_head(queue, flow)
  while true do
    local first = redis.call('ZRANGE', queue.index, '[' .. flow, '(' .. flow .. '~', 'BYLEX', 'LIMIT', 0, 1)[1]
    if not first then
      redis.call('ZREM', queue.heads, flow)
      redis.call('ZREM', queue.sizes, flow)
      return
    end
    local value = string.sub(first, 37)
    if redis.call('ZSCORE', queue.values, value) then
      redis.call('ZADD', queue.heads, string.sub(first, 21, 36), flow)
      return
    end
    untag(queue, value)
    redis.call('ZREM', queue.index, first)
  end
end

local function drop_index_if_empty(queue)
  if redis.call('EXISTS', queue.values) == 0 then
    redis.call('UNLINK', queue.index, queue.heads, queue.sizes, queue.tags, queue.weights)
  end
end

-- The count and the weight of the values whose scores are from `low` to `high`.
local function size_of(queue, low, high)
  local weight, weights = 0, redis.call('HGETALL', queue.weights)
  for i = 1, #weights, 2 do
    if floor_of(weights[i]) >= tonumber(low) and floor_of(weights[i]) <= tonumber(high) then
      weight = weight + tonumber(weights[i + 1])
    end
  end
  return redis.call('ZCOUNT', queue.values, low, high), weight
end

-- A value as the scripts return it: the value, its flow and its note.
local function item(queue, value, flow)
  return { value, flow, string.sub(redis.call('HGET', queue.tags, value) or '', 53) }
end

