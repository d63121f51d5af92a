-- Token login for Jitsi Meet, verified by the roomkey daemon. Stands in for Jitsi's module of the same name.

local formdecode = require "util.http".formdecode;
local sasl = require "util.sasl";
local new_uuid = require "util.uuid".generate;
local events, find, type = prosody.events, string.find, type;

local roomkey = module:depends("roomkey");
local sessions, printable = roomkey.sessions, roomkey.sessions.printable;
local site = roomkey.attach(module, module.host);

local counters = {};
for _, name in ipairs { "success", "verify_fail", "pre_fetch_fail", "post_auth_fail", "ban" } do
	counters[name] = module:measure(name, "counter");
end

---@class Failure
---@field error string the SASL condition
---@field reason? string
---@field hint? string
---@field undecided? boolean

--- A token is long and has nothing to decode, so plain searches get through it much sooner than patterns do.
---@param text string
---@return table<string, string>
local function read_query(text)
	local query, start = {}, 1;
	while start <= #text do
		local stop = text:find("&", start, true) or #text + 1;
		local name, value_start = text:match("^([^=&]*)=()", start);
		if name then
			local value = text:sub(value_start, stop - 1);
			local is_encoded = value:find("%", 1, true) or value:find("+", 1, true);
			query[name] = is_encoded and formdecode("v=" .. value).v or value;
		end
		start = stop + 1;
	end
	return query;
end

--- Does the job of Jitsi's mod_jitsi_session where that is not installed. Nothing here is verified yet.
---@param event table
local function read_url(event)
	local session, request = event.session, event.request;
	local query = read_query(request.url.query or "");
	session.auth_token = query.token or (request.headers.authorization or ""):match("^[Bb]earer +(.+)");
	session.previd, session.customusername = query.previd, query.customusername;
	session.jitsi_web_query_room, session.jitsi_web_query_prefix = query.room, query.prefix or "";
	session.user_agent_header = request.headers.user_agent;
end

if require "core.modulemanager".loader:load_resource("jitsi_session") then
	module:depends("jitsi_session");
else
	module:hook_global("bosh-session", read_url, 1);
	module:hook_global("websocket-session", read_url, 1);
end

--- The room that the URL announces, spelt as the client will spell it. A wrong guess costs one more round trip.
---@param session table
---@return string?
local function announced_room(session)
	local room, prefix = session.jitsi_web_query_room, session.jitsi_web_query_prefix or "";
	if type(room) ~= "string" or room == "" then return nil; end
	if prefix == "" and not find(room, "[^a-z0-9]") then return room; end -- the usual name needs no rewriting
	room = room:gsub("[^%w%%%-_.!~*'()]", function (char) return ("%%%02x"):format(char:byte()); end);
	return (prefix == "" and room or "[" .. prefix .. "]" .. room):lower();
end

---@param session table
---@param earlier table? the session that this one is to resume
---@return Failure?
local function verify(session, earlier)
	local token, public_key = session.auth_token, session.public_key;
	if token == nil then
		return not site.allow_empty_token and { error = "not-allowed", reason = "token required" } or nil;
	end
	-- A session and the connections that resume it are one use of a single-use token.
	local use = earlier and earlier.roomkey_use or sessions.new_use();
	if earlier then earlier.roomkey_use = use; end
	session.roomkey_use, session.roomkey_resuming = use, earlier and true;
	local is_spent = earlier and earlier.roomkey and earlier.roomkey.token == token;

	local daemon, realm, room = site.daemon, site.realm, announced_room(session);
	local answer = daemon:ask("login", {
		realm = realm; token = token; public_key = public_key; session = not is_spent and use or nil;
		room = room; prefix = session.jitsi_web_query_prefix;
	});
	if session.destroyed then
		session.base_type = "c2s"; -- mod_saslauth reads this even from a session that is gone
		return { error = "not-allowed", reason = "Connection closed", undecided = true };
	elseif answer.allowed ~= true or type(answer.claims) ~= "table" then
		return { error = answer.condition or "not-allowed", reason = answer.reason, hint = answer.hint, undecided = answer.undecided };
	end

	local claims = answer.claims;
	sessions.admit(session, { token = token, public_key = public_key, admissions = {} }, daemon, realm, answer, room);
	sessions.set_claims(session, claims, answer.room_claim or claims.room);
	events.fire_event("jitsi-authentication-token-verified", { session = session, claims = claims });
	if session.contextRequired and claims.context == nil then
		return { error = "not-allowed", reason = "jwt missing required context claim" };
	end
end

---@param event_name string
---@param session table
---@return Failure?
local function veto(event_name, session)
	local result = events.fire_event(event_name, session);
	if type(result) == "table" and result.res == false then
		return { error = result.error or "not-allowed", reason = result.reason };
	end
end

---@param session table
---@param counter string
---@param failure Failure
---@return Failure
local function refuse(session, counter, failure)
	module:log("warn", "Error verifying token err:%s, reason:%s tenant:%s room:%s hint:%s",
		printable(failure.error), printable(failure.reason), printable(session.jitsi_web_query_prefix),
		printable(session.jitsi_web_query_room), printable(failure.hint or "none"));
	sessions.clear(session);
	counters[counter](1);
	return failure;
end

--- The whole login, with the events of Jitsi's module in their order.
---@param session table
---@param earlier table? the session that this one is to resume
---@return Failure? failure
---@return string? username if a module chose one
local function authenticate(session, earlier)
	local failure = veto("pre-jitsi-authentication-fetch-key", session);
	if failure then return refuse(session, "pre_fetch_fail", failure); end

	failure = verify(session, earlier);
	if failure then return refuse(session, "verify_fail", failure); end

	if events.fire_event("jitsi-access-ban-check", session) == false then
		return refuse(session, "ban", { error = "not-allowed", reason = "user is banned" });
	end
	local username = events.fire_event("pre-jitsi-authentication", session);

	failure = veto("post-jitsi-authentication", session);
	if failure then return refuse(session, "post_auth_fail", failure); end

	session._jitsi_auth_done = true;
	return nil, username or nil;
end
roomkey.authenticators[module.host] = authenticate;

local provider = {};
function provider.test_password() return nil, "Password based auth not supported"; end
function provider.set_password() return nil, "Set password not supported"; end
function provider.get_password() return nil; end
function provider.user_exists() return nil; end
function provider.create_user() return nil; end
function provider.delete_user() return nil; end

---@param session table
---@return table
function provider.get_sasl_handler(session)
	local function log_in(handler)
		local earlier = sessions.find_resumable(module.host, session.previd);
		local earlier_name = earlier and earlier.username;
		local failure, username = authenticate(session, earlier);
		if failure then return false, failure.error, failure.reason; end
		handler.username = username or earlier_name;
		counters.success(1);
		return true;
	end
	return sasl.new(module.host, { anonymous = log_in });
end

module:provides("auth", provider);

-- Prosody's own ANONYMOUS asks again until it hears "yes". Mechanisms are global, and jitsi-anonymous registers one
-- too, so this keeps to the same terms: whichever loads last serves both, and plain anonymous hosts as well.
sasl.registerMechanism("ANONYMOUS", { "anonymous" }, function (handler)
	local fresh_name = new_uuid();
	local allowed, condition, text = handler.profile.anonymous(handler, fresh_name, handler.realm);
	if allowed ~= true then return "failure", condition, text; end
	handler.username = handler.username or fresh_name;
	return "success";
end);

module:hook("pre-resource-unbind", function (event)
	local session = event.session;
	events.fire_event("jitsi-pre-session-unbind", { jid = session.full_jid, session = session, error = event.error });
end, 11);

if site.allow_empty_token then module:log("warn", "Empty tokens are allowed"); end
module:log("info", "Tokens are verified by roomkey at %s, in the realm %s", site.daemon.name, site.realm);
