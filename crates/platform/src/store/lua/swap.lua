-- An empty version stands for an absent record, and an empty value deletes.
local record, expected, value, lifetime = KEYS[1], ARGV[1], ARGV[2], ARGV[3]

if redis.call('GETRANGE', record, 0, 7) ~= expected then
  return 0
end
if value == '' then
  redis.call('DEL', record)
elseif lifetime == '0' then
  redis.call('SET', record, value)
else
  redis.call('SET', record, value, 'PX', lifetime)
end
return 1
