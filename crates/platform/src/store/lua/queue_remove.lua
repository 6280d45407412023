local queue, removed, flows = queue_at(1), 0, {}

for _, value in ipairs(ARGV) do
  removed = removed + redis.call('ZREM', queue.values, value)
  local flow = untag(queue, value)
  if flow then
    flows[flow] = true
  end
end
for flow in pairs(flows) do
  find_head(queue, flow)
end
drop_index_if_empty(queue)
return removed
