-- One script, so that a timer which moves between the two sets is not missed.
local names = {}
for _, set in ipairs(KEYS) do
  for _, name in ipairs(redis.call('ZRANGE', set, 0, ARGV[1])) do
    table.insert(names, name)
  end
end
return names
