-- Token login for Jitsi Meet, verified by the roomkey daemon. Stands in for Jitsi's module of the same name.

local formdecode = require "util.http".formdecode;
local sasl = require "util.sasl";
local new_uuid = require "util.uuid".generate;
local events = prosody.events;

local core = module:depends("roomkey").core;
local endings, fields, grants, login, resumable = core.endings, core.fields, core.grants, core.login, core.resumable;
local printable = core.text.printable;
local site = core.sites.of(module.host);
core.reports.add(module, { owner = module, host = module.host, name = module.name, site = site });

local counters = {};
for _, name in ipairs { "success", "verify_fail", "pre_fetch_fail", "post_auth_fail", "ban" } do
	counters[name] = module:measure(name, "counter");
end

--- Does the job of Jitsi's mod_jitsi_session where that is not installed. Nothing here is verified yet.
---@param event table
local function read_url(event)
	local session, request = event.session, event.request;
	local query = formdecode(request.url.query or "");
	if type(query) ~= "table" then query = {}; end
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

local banned = { error = "not-allowed", reason = "user is banned", hint = "a module refused it in jitsi-access-ban-check" };
local login_events = {
	"pre-jitsi-authentication-fetch-key"; "jitsi-authentication-token-verified"; "jitsi-access-ban-check";
	"pre-jitsi-authentication"; "post-jitsi-authentication";
};

--- Whether any module takes part in a login, and so may set fields of its own.
---@return boolean
local function has_listeners()
	for _, name in ipairs(login_events) do
		if events.get_handlers(name) then return true; end
	end
	return false;
end

---@param event_name string
---@param session table
---@return Failure?
local function veto(event_name, session)
	local result = events.fire_event(event_name, session);
	if type(result) == "table" and result.res == false then
		return { error = result.error or "not-allowed", reason = result.reason, hint = "a module refused it in " .. event_name };
	end
end

---@param session table
---@param counter string
---@param failure Failure
---@return Failure
local function refuse(session, counter, failure)
	module:log("warn", "Error verifying token err:%s, reason:%s tenant:%s room:%s hint:%s",
		printable(failure.error), printable(failure.reason), printable(session.jitsi_web_query_prefix),
		printable(session.jitsi_web_query_room), printable(failure.hint));
	grants.drop(session);
	counters[counter](1);
	return failure;
end

--- The whole login, with the events of Jitsi's module in their order.
---@param session table
---@param earlier table? the session that this one is to resume
---@return Failure? failure
---@return string? username if a module chose one
local function authenticate(session, earlier)
	local snapshot = has_listeners() and fields.snapshot(session);
	local failure = veto("pre-jitsi-authentication-fetch-key", session);
	if failure then return refuse(session, "pre_fetch_fail", failure); end

	failure = login.verify(session, site, earlier);
	if failure then return refuse(session, "verify_fail", failure); end

	if events.fire_event("jitsi-access-ban-check", session) == false then
		return refuse(session, "ban", banned);
	end
	local username = events.fire_event("pre-jitsi-authentication", session);

	failure = veto("post-jitsi-authentication", session);
	if failure then return refuse(session, "post_auth_fail", failure); end

	session._jitsi_auth_done = true;
	grants.complete(session, snapshot);
	return nil, username or nil;
end

site.authenticate = authenticate;
function module.unload() site.authenticate = nil; end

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
		local earlier = resumable.find(module.host, session.previd);
		local earlier_name = earlier and earlier.username;
		local failure, username = authenticate(session, earlier);
		if failure and failure.undecided then endings.close_unjudged(session, failure.reason, earlier ~= nil); end
		if session.destroyed then session.base_type = "c2s"; end -- mod_saslauth reads this even from a session that is gone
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
