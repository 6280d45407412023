-- The flows to skip follow the limit.
local queue, low, high, per_flow, limit = queue_at(1), ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local skipped = {}
for i = 5, #ARGV do
  skipped[ARGV[i]] = true
end

drop_index_if_empty(queue)
local items = {}
for _, flow in ipairs(redis.call('ZRANGE', queue.heads, low, high, 'BYSCORE', 'LIMIT', 0, limit + #ARGV - 4)) do
  if #items < limit and not skipped[flow] then
    find_head(queue, flow)
    local most = math.min(per_flow, limit - #items)
    for _, member in ipairs(redis.call('ZRANGE', queue.index, '[' .. flow, '(' .. flow .. '~', 'BYLEX', 'LIMIT', 0, most)) do
      local value = string.sub(member, 37)
      if redis.call('ZSCORE', queue.values, value) then
        table.insert(items, item(queue, value, flow))
      else
        untag(queue, value)
      end
    end
  end
end

-- Some values have no flow. Their order with any flow's must be kept, so each priority counts as one flow.
if redis.call('ZCARD', queue.values) > redis.call('ZCARD', queue.index) then
  items = {}
  local from = low
  while #items < limit do
    local score = redis.call('ZRANGE', queue.values, from, high, 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')[2]
    if not score then
      break
    end
    local flow = string.format('%04x', math.floor(tonumber(score) / SPAN)) .. string.rep('0', 16)
    local ceiling, most = digits(floor_of(flow) + SPAN - 1), skipped[flow] and 0 or math.min(per_flow, limit - #items)
    for _, value in ipairs(redis.call('ZRANGE', queue.values, from, ceiling, 'BYSCORE', 'LIMIT', 0, most)) do
      table.insert(items, item(queue, value, flow))
    end
    from = '(' .. ceiling
  end
end
local count, weight = size_of(queue, low, high)
return { items, count, weight, redis.call('ZCOUNT', queue.values, '-inf', '(' .. low) }
