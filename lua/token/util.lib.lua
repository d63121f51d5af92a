-- Stands in for Jitsi's library of the same name, so that the modules which check tokens for themselves get roomkey's
-- verdict. It runs as a part of each of those modules.

local array = require "util.array";
local jid = require "util.jid";
local hosts = module:require "roomkey/hosts";

local core = module:depends("roomkey").core;
local endings, fields, grants, login, resumable = core.endings, core.fields, core.grants, core.login, core.resumable;
local rooms, verdicts, printable = core.rooms, core.verdicts, core.text.printable;

--- The fields in camel case are Jitsi's. The last four are absent unless a module sets them.
---@class TokenUtil
---@field site Site
---@field reporter Reporter
---@field appId? string
---@field allowEmptyToken boolean
---@field asapKeyServer? string
---@field acceptedIssuers? string[]
---@field acceptedAudiences? string[]
---@field requireRoomClaim? boolean
local Util = {};
Util.__index = Util;

---@param context table the module API whose host has the token options
---@return TokenUtil? util nil on a site without tokens
function Util.new(context)
	local host = hosts.token_host_for(context.host);
	if not hosts.has_token_options(host) then
		module:log("error", "%s has no token configuration: 'app_id' must not be empty", context.host);
		return nil;
	end
	local site, options = core.sites.of(host), module:context(host);
	if module.name == "auth_" .. options:get_option_string("authentication", "") then site.has_provider, site.is_idle = true, false; end
	local util = setmetatable({
		site = site;
		reporter = { owner = module, host = host, name = "token/util for " .. module.name, site = site };
		appId = options:get_option_string("app_id");
		allowEmptyToken = site.allow_empty_token;
	}, Util);
	core.reports.add(util, util.reporter);
	return util;
end

--- From now on this object takes only the tokens of the realm that has this key server.
---@param url string?
function Util:set_asap_key_server(url)
	self.asapKeyServer = url or "";
	self.reporter.key_server = self.asapKeyServer;
end

---@param issuers string[]
function Util:set_asap_accepted_issuers(issuers) self.acceptedIssuers = issuers; end

---@param audiences string[]
function Util:set_asap_accepted_audiences(audiences) self.acceptedAudiences = audiences; end

---@param is_required boolean?
function Util:set_asap_require_room_claim(is_required) self.requireRoomClaim = is_required and true or false; end

--- The keys are the daemon's, which checks them again by itself.
function Util.clear_asap_cache() end

--- A list can have a hole, where appId is not set.
---@param list any
---@return string[]?
local function texts_of(list)
	if list == nil then return nil; end
	local texts = array();
	for _, item in pairs(type(list) == "table" and list or { list }) do texts:push(tostring(item)); end
	return texts;
end

---@param util TokenUtil
---@return Terms?
local function terms_of(util)
	local terms = {
		key_server = util.asapKeyServer; require_room_claim = util.requireRoomClaim;
		issuers = texts_of(util.acceptedIssuers); audiences = texts_of(util.acceptedAudiences);
	};
	return next(terms) and terms or nil;
end

--- Leaves auth_token, as Jitsi's library does: the caller may try it with another object.
---@param session table
local function drop_claims(session)
	local token, public_key = session.auth_token, session.public_key;
	grants.drop(session);
	session.auth_token, session.public_key = token, public_key;
end

--- Waits for the verdict on session.auth_token. On a real session this is a login; a bare table is only checked.
---@param session table
---@return boolean verified
---@return string? condition
---@return string? text
function Util:process_and_verify_token(session)
	local is_logging_in, previous = session.close and not session.full_jid, session.roomkey;
	if previous and not session.full_jid then drop_claims(session); end
	if session.auth_token == nil then
		if self.allowEmptyToken and not self.asapKeyServer then return true; end
		return false, "not-allowed", "token required";
	end
	local earlier = is_logging_in and resumable.find(session.host, session.previd) or nil;
	local snapshot = is_logging_in and fields.snapshot(session);
	local failure = login.verify(session, self.site, earlier, terms_of(self));
	if failure then
		module:log("warn", "Error verifying token err:%s, reason:%s hint:%s",
			printable(failure.error), printable(failure.reason), printable(failure.hint));
		if previous and session.roomkey == previous then
			session.auth_token = not previous.hidden and previous.token or nil; -- it goes on with the token that it had
		elseif session.roomkey then
			drop_claims(session);
		end
		if failure.undecided and is_logging_in then endings.close_unjudged(session, failure.reason, earlier ~= nil); end
		return false, failure.error, failure.reason;
	elseif is_logging_in then
		session.roomkey.snapshot = snapshot; -- the caller has more to do
	else
		grants.complete(session);
		verdicts.review_unopened(session);
		grants.show_for(session, nil);
		if session.full_jid then grants.seat(session); end
	end
	return true;
end

--- Whether the session's token opens the room. It waits unless the session has been admitted there.
---@param session table
---@param address string
---@return boolean opens
---@return string? condition
---@return string? text
function Util:verify_room(session, address)
	local site, node, host = self.site, jid.split(address);
	if not node then return false, "invalid-room-address", "Room address is invalid"; end
	if rooms.guarded[host] ~= site then host = site.muc_host; end
	local room = rooms.find(jid.join(node, host));
	if room and site.is_idle then return true; end
	if room and verdicts.ensure_grant(session) then verdicts.fetch(session, site, node); end
	local refusal = not room and verdicts.no_such_room or verdicts.judge(session, site, node, room);
	if not refusal and site.enable_domain_verification and session.roomkey and host ~= jid.host(address) then
		refusal = { reason = "Room and token mismatched", hint = "the room is not on " .. host .. " (option: muc_mapper_domain)" };
	end
	if not refusal then return not session.destroyed; end
	module:log("warn", "The token does not open %s reason:%s hint:%s", printable(address), printable(refusal.reason), printable(refusal.hint));
	return false, refusal.condition, refusal.reason;
end

--- Jitsi's own library, from further down the plugin path.
---@return table
local function load_stock_library()
	local loader = require "util.pluginloader".init({
		load_filter_cb = function (path, source)
			if not source:find('depends("roomkey")', 1, true) then return path, source; end
		end;
	});
	local chunk = loader:load_code_ext(module.name, "token/util", "lib.lua", module.environment);
	return assert(chunk, "Jitsi's prosody-plugins folder is not in plugin_paths")();
end

local stock_library;

--- Signing is no verdict, and needs no daemon.
---@param audience string?
---@return string authorization "Bearer " and a token, or ""
function Util:generateAsapToken(audience)
	if not stock_library then
		local ok, loaded = pcall(load_stock_library);
		if not ok then
			module:log("error", "No ASAP token can be signed without Jitsi's own token/util: %s", printable(loaded));
			return "";
		end
		stock_library = loaded;
	end
	return stock_library.generateAsapToken(self, audience);
end

return Util;
