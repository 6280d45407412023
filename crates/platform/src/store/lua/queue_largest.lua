local queue, low, high, flows, per_flow = queue_at(1), ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local tails = {}
for _, flow in ipairs(redis.call('ZRANGE', queue.sizes, high, low, 'BYSCORE', 'REV', 'LIMIT', 0, flows)) do
  find_head(queue, flow)
  local items = {}
  for _, member in ipairs(redis.call('ZRANGE', queue.index, '(' .. flow .. '~', '[' .. flow, 'BYLEX', 'REV', 'LIMIT', 0, per_flow)) do
    table.insert(items, item(queue, string.sub(member, 37), flow))
  end
  table.insert(tails, { items, flow_count(queue, flow), flow_weight(queue, flow) })
end
return { tails, size_of(queue, low, high) }
