-- Everything that roomkey does in Redis. ARGV[1] names the operation, and ARGV[2] holds its request as JSON.
--
-- meta     the format version, the write counter `seq`, and a name for this `lifetime` of the data
-- records  each id's record; the other keys can all be made again from it
-- log      the ids by their latest write
-- to_drop  the ids by when they may be deleted
-- digest   the ids by bucket and fingerprint, as one score
-- sums     the sum of the fingerprints in each bucket, their `total`, and the `seq` and `lifetime` that they are true for
--
-- Nodes of the first release write the first four and know nothing of the last two. So `poll` brings
-- those up to date from the log. The keys after these six are `spent:<id>`, the session that has used a jti, and for a
-- login `attempt:<id>`, which says who spent its jti and so may free it. All their names start with `roomkey:`.
local meta, records, log, to_drop, digest, sums = unpack(KEYS, 1, 6)
local FIRST_SPENT, ATTEMPT = 7, 8
local request = cjson.decode(ARGV[2])

local VERSION = "1"
local PAGE = 1000
-- How many entries of each key every poll checks when nothing is known to be wrong.
local SAMPLE = 10
-- For this many seconds, a node can free a jti whose login it had to refuse.
local ATTEMPT_KEPT = 3600
-- These three are as in record.rs.
local SPAN = 2 ^ 40
local KEPT_AFTER_EXPIRY, UNDO_KEPT = 86400, 30 * 86400

-- Before Redis 5, a script that reads the time or scans could not write without this.
if redis.replicate_commands then redis.replicate_commands() end

local version = redis.call("HGET", meta, "version")
if version and version ~= VERSION then return redis.error_reply("FORMAT " .. version) end

---Tries a write that changes nothing, so that it costs no replication and no disk.
---@return string? why Redis takes no writes
local function refusal()
	-- With `replica-read-only no` a replica takes writes, and keeps them to itself. Scripts cannot call ROLE.
	local info = redis.pcall("INFO", "replication")
	if type(info) == "string" and info:find("role:slave", 1, true) then return "REPLICA" end
	local answer = redis.pcall("HSETNX", meta, "version", VERSION)
	return type(answer) == "table" and answer.err or nil
end

---@param number number
---@return string
local function whole(number) return string.format("%.0f", number) end

---@param key string
---@param field string
---@return number
local function counter(key, field) return tonumber(redis.call("HGET", key, field)) or 0 end

---@return number
local function now_ms()
	local time = redis.call("TIME")
	return time[1] * 1000 + math.floor(time[2] / 1000)
end

---@return number
local function end_of_log() return tonumber(redis.call("ZREVRANGE", log, 0, 0, "WITHSCORES")[2]) or 0 end

---@param json string|false
---@return table? record nothing if there is none, or it is damaged
local function decode(json)
	local parsed, record = pcall(cjson.decode, json)
	if not parsed or type(record) ~= "table" then return nil end
	if type(record.stamp) ~= "number" or type(record.revoked_at) ~= "number" then return nil end
	if type(record.expires_at) ~= "number" then record.expires_at = cjson.null end
	return record
end

---@param id string
---@param record table?
---@return number score the bucket times SPAN, plus the fingerprint as record.rs makes it
local function score_of(id, record)
	local function narrow(time) return whole(math.max(0, math.min(time == cjson.null and 2 ^ 32 or time, 2 ^ 32 - 1))) end
	local text = id
	if record then
		local state = record.undone and "undone" or narrow(record.revoked_at) .. " " .. narrow(record.expires_at)
		text = id .. " " .. whole(record.stamp) .. " " .. state
	end
	-- In two halves, since `tonumber` may read no more than 32 bits.
	local hash = redis.sha1hex(text)
	local fingerprint = tonumber(hash:sub(1, 5), 16) * 2 ^ 20 + tonumber(hash:sub(6, 10), 16)
	return tonumber(id:match("^%x%x%x") or "0", 16) * SPAN + fingerprint
end

---@param score number
---@param sign 1|-1
local function add_to_sums(score, sign)
	for _, field in ipairs { whole(math.floor(score / SPAN)), "total" } do
		redis.call("HSET", sums, field, whole((counter(sums, field) + sign * (score % SPAN)) % SPAN))
	end
end

---@param id string
---@param score number? nothing takes the id out of the digest
local function set_score(id, score)
	local old = tonumber(redis.call("ZSCORE", digest, id))
	if old == score then return end
	if score then redis.call("ZADD", digest, whole(score), id) else redis.call("ZREM", digest, id) end
	if old then add_to_sums(old, -1) end
	if score then add_to_sums(score, 1) end
end

---@param id string
---@param record table
local function schedule_drop(id, record)
	if record.undone then
		redis.call("ZADD", to_drop, whole(math.floor(record.stamp / 1000) + UNDO_KEPT), id)
	elseif record.expires_at ~= cjson.null then
		redis.call("ZADD", to_drop, whole(math.max(record.expires_at, record.revoked_at) + KEPT_AFTER_EXPIRY), id)
	else
		redis.call("ZREM", to_drop, id)
	end
end

---@param id string
local function append(id) redis.call("ZADD", log, redis.call("HINCRBY", meta, "seq", 1), id) end

---@param id string
local function forget(id)
	redis.call("ZREM", to_drop, id)
	redis.call("ZREM", log, id)
	redis.call("HDEL", records, id)
	set_score(id, nil)
end

---Makes the other keys say of an id what `records` does.
---@param id string
local function mend(id)
	local json = redis.call("HGET", records, id)
	if not json then return forget(id) end
	local record = decode(json)
	set_score(id, score_of(id, record))
	if record then schedule_drop(id, record) end
	if not redis.call("ZSCORE", log, id) then append(id) end
end

---Puts right what the loss of a whole key leaves behind. A new lifetime makes older nodes exchange everything again.
local function align()
	local seq, last = counter(meta, "seq"), end_of_log()
	local lost_records = last > 0 and redis.call("EXISTS", records) == 0
	if lost_records then redis.call("UNLINK", log, to_drop) end
	if lost_records or seq < last or redis.call("HEXISTS", meta, "lifetime") == 0 then
		seq = math.max(seq, last)
		redis.call("HSET", meta, "seq", whole(seq), "lifetime", request.fresh_name)
	end
	local lifetime = redis.call("HGET", meta, "lifetime")
	local lost_digest = redis.call("EXISTS", digest) == 0 and counter(sums, "total") ~= 0
	if lost_digest or redis.call("HGET", sums, "lifetime") ~= lifetime or counter(sums, "seq") > seq then
		redis.call("UNLINK", digest, sums)
		redis.call("HSET", sums, "lifetime", lifetime, "seq", whole(seq))
	end
end

---@param after number
---@return string[] page ids, each followed by its seq
local function log_page(after)
	return redis.call("ZRANGEBYSCORE", log, "(" .. whole(after), "+inf", "WITHSCORES", "LIMIT", 0, PAGE)
end

---Takes the latest writes into the digest.
local function fold()
	local page = log_page(counter(sums, "seq"))
	for i = 1, #page, 2 do mend(page[i]) end
	if #page > 0 then redis.call("HSET", sums, "seq", page[#page]) end
end

---Goes on through the three keys that should have the same ids: a page where their sizes show a fault, else a sample.
---@param cursors string[] moved on in place
---@return boolean has_fault
local function audit(cursors)
	local held, logged, summed = redis.call("HLEN", records), redis.call("ZCARD", log), redis.call("ZCARD", digest)
	local scans = {
		{ "HSCAN", records, held > math.min(logged, summed) },
		{ "ZSCAN", log, logged > held },
		{ "ZSCAN", digest, summed > held },
	}
	for at, scan in ipairs(scans) do
		local found = redis.call(scan[1], scan[2], cursors[at], "COUNT", scan[3] and PAGE or SAMPLE)
		cursors[at] = found[1]
		for i = 1, #found[2], 2 do
			if scan[2] == records or redis.call("HEXISTS", records, found[2][i]) == 0 then mend(found[2][i]) end
		end
	end
	return held ~= logged or held ~= summed
end

---@param can_write boolean
---@return number[] sums buckets, each followed by its sum
local function bucket_sums(can_write)
	local all, found, total = redis.call("HGETALL", sums), {}, 0
	for i = 1, #all, 2 do
		local bucket, sum = tonumber(all[i]), tonumber(all[i + 1])
		if bucket and sum then
			found[#found + 1], found[#found + 2] = bucket, sum
			total = (total + sum) % SPAN
		end
	end
	if can_write and total ~= counter(sums, "total") then redis.call("HSET", sums, "total", whole(total)) end
	return found
end

---As `Record::joined`.
---@param new table
---@param held table?
---@return table? joined nothing if that is what is held
local function joined(new, held)
	if not held then return new end
	if held.undone or new.undone then
		return (new.stamp > held.stamp or (new.stamp == held.stamp and not new.undone)) and new or nil
	end
	local changed = false
	for _, field in ipairs { "revoked_at", "expires_at", "stamp" } do
		local endless = new[field] == cjson.null or held[field] == cjson.null
		new[field] = endless and cjson.null or math.max(new[field], held[field])
		changed = changed or new[field] ~= held[field]
	end
	return changed and new or nil
end

local operations = {}

---The writes after the caller's place in the log, and the digest as it stands after them.
function operations.poll()
	local refused, is_mending = refusal(), false
	if not refused then
		align()
		if request.after > counter(meta, "seq") and request.lifetime == redis.call("HGET", meta, "lifetime") then
			-- The log went back. Older nodes notice that only by a new lifetime.
			for _, key in ipairs { meta, sums } do redis.call("HSET", key, "lifetime", request.fresh_name) end
		end
		fold()
		is_mending = audit(request.cursors)
	end
	local lifetime, last, size = redis.call("HGET", meta, "lifetime") or "", end_of_log(), redis.call("HLEN", records)
	local is_summed = (redis.call("HGET", sums, "lifetime") or "") == lifetime and counter(sums, "seq") >= last
		and redis.call("ZCARD", digest) >= size
	local after = request.after
	if request.lifetime ~= lifetime or after > math.max(last, counter(meta, "seq")) then
		-- The place means nothing here. What lies before the new one is left to the digest, if there is or will be one.
		local needs_all = refused or request.lifetime == ""
		after = is_summed and last or needs_all and 0 or math.max(0, last - PAGE)
	end
	local page, found = log_page(after), {}
	for i = 1, #page, 2 do
		local json = redis.call("HGET", records, page[i])
		if json then found[#found + 1] = json end
	end
	after = tonumber(page[#page]) or after
	return {
		{ lifetime, after, request.cursors },
		found,
		after < last and 1 or 0,
		is_summed and counter(sums, "total") or false,
		is_summed and request.with_sums and bucket_sums(not refused) or false,
		size,
		is_mending and 1 or 0,
		refused or false,
	}
end

---The ids in some buckets, each followed by its fingerprint.
function operations.buckets()
	local can_write, found = not refusal(), {}
	for _, bucket in ipairs(request.buckets) do
		local listed = redis.call("ZRANGEBYSCORE", digest, whole(bucket * SPAN), "(" .. whole((bucket + 1) * SPAN), "WITHSCORES")
		local sum = 0
		for i = 1, #listed, 2 do
			local fingerprint = tonumber(listed[i + 1]) % SPAN
			found[#found + 1], found[#found + 2] = listed[i], fingerprint
			sum = (sum + fingerprint) % SPAN
		end
		if can_write and sum ~= counter(sums, whole(bucket)) then redis.call("HSET", sums, whole(bucket), whole(sum)) end
	end
	return found
end

function operations.get()
	local found = {}
	for i, id in ipairs(request.ids) do found[i] = redis.call("HGET", records, id) end
	return { now_ms(), found }
end

function operations.merge()
	local refused = refusal()
	if refused then return redis.error_reply("REFUSED " .. refused) end
	align()
	for _, entry in ipairs(request.records) do
		local id = entry[1]
		local held = decode(redis.call("HGET", records, id))
		-- The id is made from these three, so a record that has others is damaged.
		local is_sound = held and held.realm == entry[2].realm and held.kind == entry[2].kind and held.value == entry[2].value
		local record = joined(entry[2], is_sound and held or nil)
		if record then
			redis.call("HSET", records, id, cjson.encode(record))
			schedule_drop(id, record)
			append(id)
			-- At once, since the log may be lost before any poll has read it.
			set_score(id, score_of(id, record))
		end
	end
	return 0
end

---Deletes only what has lapsed by the caller's clock and by Redis's.
function operations.purge()
	local cutoff = math.min(request.now, math.floor(now_ms() / 1000)) - request.leeway
	local lapsed = redis.call("ZRANGEBYSCORE", to_drop, "-inf", whole(cutoff), "LIMIT", 0, PAGE)
	for _, id in ipairs(lapsed) do forget(id) end
	return #lapsed
end

---A session that asks again is admitted, so an earlier attempt of it may no longer free the jti.
---@param holder string|false
---@param session string
local function supersede(holder, session)
	if holder ~= session then return end
	local attempt = redis.call("GET", KEYS[ATTEMPT])
	if attempt and attempt ~= request.attempt then redis.call("DEL", KEYS[ATTEMPT]) end
end

function operations.holder()
	local holder = redis.call("GET", KEYS[FIRST_SPENT])
	supersede(holder, request.session)
	return { now_ms(), holder }
end

---Gives each free jti to its session, and returns who had each before.
function operations.spend()
	local refused = refusal()
	if refused then return redis.error_reply("REFUSED " .. refused) end
	-- A request that lay in a buffer while Redis was frozen: its login has been refused by now.
	if request.deadline and now_ms() > request.deadline then return redis.error_reply("LATE it answered too late") end
	local holders = {}
	for i, spend in ipairs(request.spends) do
		local key = KEYS[FIRST_SPENT + i - 1]
		holders[i] = redis.call("GET", key)
		if not holders[i] then
			redis.call("SET", key, spend.session)
			if spend.seconds ~= cjson.null then redis.call("EXPIRE", key, whole(spend.seconds)) end
			if request.attempt then redis.call("SET", KEYS[ATTEMPT], request.attempt, "EX", ATTEMPT_KEPT) end
		elseif request.attempt then
			supersede(holders[i], spend.session)
		end
	end
	return holders
end

function operations.release()
	local spent, attempt = KEYS[FIRST_SPENT], KEYS[ATTEMPT]
	local is_own = redis.call("GET", attempt) == request.attempt and redis.call("GET", spent) == request.session
	return is_own and redis.call("DEL", spent, attempt) or 0
end

return operations[ARGV[1]]()
