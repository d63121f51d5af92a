-- Questions to the daemon, and the options that say where it is.

local parse_url = require "socket.url".parse;
local new_pool = module:require "roomkey/pool".new;
local wire = module:require "roomkey/wire";
local can_wait = require "util.async".ready;

local unavailable = "The token service (roomkey) is unavailable";

---@class Answer
---@field allowed? boolean
---@field code? string
---@field reason? string
---@field hint? string
---@field condition? string
---@field undecided? boolean nobody has judged the token
---@field status? integer unless it is 200

---@class Daemon
---@field name string its address, without any credentials
---@field address string roomkey_url
---@field pool? Pool absent if the options are unusable
---@field watch_pool? Pool so that no storm of logins holds up a revocation
---@field cannot_watch? Answer why sessions cannot be watched
---@field is_worth_asking? boolean whether one question can show that this is over
---@field head? string
---@field path? string
local daemon = {};
daemon.__index = daemon;

---@type table<string, Daemon>
local daemons = {};

---@param hint string
---@param status integer?
---@return Answer
function daemon:no_answer(hint, status)
	return { undecided = true, status = status, code = "daemon_unavailable", reason = unavailable, hint = self.name .. ": " .. hint };
end

--- Waits for the answer without blocking Prosody, so it needs an async context.
---@param route string
---@param question table
---@return Answer|table
function daemon:ask(route, question)
	if not self.pool then return self:no_answer("roomkey_url or roomkey_api_token is not valid"); end
	if not can_wait() then return self:no_answer("cannot wait for it here"); end
	local body, content_type = wire.encode(question);
	local request = (route == "watch" and self.watch_pool or self.pool):exchange(
		"POST " .. self.path .. route .. self.head .. content_type .. "\r\nContent-Length: " .. #body .. "\r\n\r\n" .. body);
	local code = request.code;
	if not code then return self:no_answer(request.problem); end
	local answer = wire.decode(request.body, request.content_type);
	if type(answer) ~= "table" or (code ~= 200 and type(answer.reason) ~= "string") then
		return self:no_answer(("its answer, with status %d, is not roomkey's"):format(code), code);
	elseif code == 400 or code == 404 or answer.code == "api_token_required" then
		return self:no_answer(("%s: %s"):format(answer.reason, tostring(answer.hint)), code);
	elseif code ~= 200 then
		answer.allowed, answer.undecided, answer.status = false, code >= 500, code;
	end
	return answer;
end

--- What a login gets while its session could not be watched. It asks first, as an outage may have just ended.
---@return Answer?
function daemon:refuse_unwatched()
	local failure = self.cannot_watch;
	if failure and self.is_worth_asking then
		failure = self:ask("watch", {});
		if failure.generation then failure, self.cannot_watch = nil, nil; end
	end
	if not failure then return nil; end
	return { undecided = true, reason = unavailable, hint = "sessions cannot be watched: " .. tostring(failure.hint) };
end

--- The daemon and the realm of a VirtualHost. Hosts with the same options share their connections.
---@param context table the host's module API
---@return Daemon daemon
---@return string realm
local function of(context)
	local address = context:get_option_string("roomkey_url", "http://127.0.0.1:8017");
	local api_token = context:get_option_string("roomkey_api_token", "");
	local timeout = math.max(context:get_option_number("roomkey_timeout", 5) or 5, 0.01);
	local key = table.concat({ address, api_token, timeout }, "\n");
	if not daemons[key] then
		local url = parse_url(address) or {};
		local self = setmetatable({ name = "roomkey", address = address }, daemon);
		if (url.scheme == "http" or url.scheme == "https") and url.host and not (address .. api_token):find("%c") then
			local authority = url.authority:gsub("^.*@", "");
			local authorization = api_token ~= "" and ("Authorization: Bearer " .. api_token .. "\r\n") or "";
			self.name, self.pool, self.watch_pool = url.scheme .. "://" .. authority, new_pool(url, timeout), new_pool(url, timeout);
			self.path = (url.path or ""):gsub("/+$", "") .. "/v1/session/";
			self.head = " HTTP/1.1\r\nHost: " .. authority .. "\r\n" .. authorization .. "Accept: " .. wire.outlined_type
				.. "\r\nContent-Type: ";
		end
		daemons[key] = self;
	end
	return daemons[key], context:get_option_string("roomkey_realm", context.host);
end

return { of = of };
