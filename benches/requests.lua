-- For wrk: sends the URL's path with each token of a file in turn.

local requests, position = {}, 0;

---@param arguments string[] the file of tokens
function init(arguments)
	for token in io.lines(arguments[1]) do
		table.insert(requests, wrk.format(nil, nil, { ["Authorization"] = "Bearer " .. token, ["X-Original-URI"] = "/alpha" }));
		if wrk.path == "/v1/verify" then
			requests[#requests] = wrk.format("POST", nil, {}, ('{"token":"%s","room":"alpha"}'):format(token));
		end
	end
	if not requests[1] then requests[1] = wrk.format(); end
end

---@return string
function request()
	position = position % #requests + 1;
	return requests[position];
end

---@param summary table
---@param latency table
function done(summary, latency)
	local errors = summary.errors;
	local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout;
	print(("%d %d %d %d"):format(summary.requests, summary.duration, failed, latency:percentile(99)));
end
